"""Actions that are chosen axis by axis, and which kind of actions a space gets."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.arrays import Array, cast, library, normal_quantile
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import (
    FORBIDDEN,
    PICKS,
    Actions,
    Grid,
    JointActions,
    read_axis_masks,
    sample_options,
    weights_of,
)
from rpgpd_torch.spaces.columns import named
from rpgpd_torch.spaces.leaves import Leaf, leaves_of
from rpgpd_torch.spaces.simplex import Simplex, in_half_widths, nearest_shares, with_shares

# A Gaussian axis is measured in half-widths of its interval, from the centre. It starts with about the deviation of a
# uniform distribution, and stays between these two.
FIRST_DEVIATION, DEVIATIONS = 0.6, (1e-3, 1.0)
# A critic values a Gaussian axis at these many deviations from its mean, which weigh as in Gauss-Hermite quadrature.
# Three points fix a quadratic, so a softmax over them moves as a Gaussian does, which is log-linear in a and a².
NODES, NODE_WEIGHTS = (-math.sqrt(3), 0.0, math.sqrt(3)), (1 / 6, 2 / 3, 1 / 6)

# The most actions in one softmax where each has weights of its own, and where they share those of their features.
MOST_OPTIONS, MOST_ITEMS = 1024, 200_000
# A bound beyond this stands for none, as the largest float does.
LARGEST_BOUND = 1e30


class Interval(NamedTuple):
    low: float
    high: float


class Axes(Actions):
    """An independent softmax for each entry with levels, and a Gaussian for each interval, clipped to it.

    A network's outputs are the logits `[discrete, levels]`, then the means, then the logs of the deviations over
    `FIRST_DEVIATION`. A choice holds the levels' positions, then the Gaussian draws before their clipping.

    Attributes:
        real: `[discrete, levels]`, false beyond an axis's own levels.
        order: `[entry]`, the axis of each entry of the space.
        shares: Their intervals only set the scale: a draw is projected instead.
        fits_float32: Whether that can tell apart the actions of every interval, down to its least deviation.
    """

    real: Array

    def __init__(self, space: Space, grid: Grid, entries: Sequence[np.ndarray | Interval]) -> None:
        super().__init__(space, grid)
        listed = [each for each in entries if not isinstance(each, Interval)]
        self.low, self.high = np.array([each for each in entries if isinstance(each, Interval)]).reshape(-1, 2).T
        rounding = np.finfo(np.float32).eps * np.maximum(abs(self.low), abs(self.high))
        self.fits_float32 = self.low.dtype == np.float32 or bool((rounding <= 1e-5 * (self.high - self.low)).all())
        self.counts = [0 if isinstance(each, Interval) else len(each) for each in entries]
        self.order = np.argsort([not count for count in self.counts], kind="stable").argsort()
        self.axes, self.discrete, self.continuous = len(entries), len(listed), len(self.low)
        self.levels, self.choice_shape = max(self.counts), (self.axes,)
        self.options = max(self.levels, len(NODES) if self.continuous else 0)
        self.mask_size = self.discrete * self.levels
        self.outputs = self.mask_size + 2 * self.continuous
        self.real = np.arange(self.levels) < np.array([len(each) for each in listed], int)[:, None]
        self.table = np.zeros(self.real.shape)
        self.table[self.real] = np.concatenate([[], *listed])
        self.rows = np.arange(self.discrete)
        ends = zip(self.leaves, np.cumsum([leaf.width for leaf in self.leaves]), strict=True)
        stops = [(int(self.order[end - 1]) + 1 - self.discrete, leaf) for leaf, end in ends]
        self.shares = [slice(stop - leaf.width, stop) for stop, leaf in stops if isinstance(leaf.space, Simplex)]

    def split(self, outputs: Array) -> tuple[Array, Array, Array]:
        """Cut `[n, output]` into `[n, discrete, levels]`, and `[n, continuous]` twice."""
        first, second = self.mask_size, self.mask_size + self.continuous
        by_level = outputs[:, :first].reshape(outputs.shape[0], self.discrete, self.levels)
        return by_level, outputs[:, first:second], outputs[:, second:]

    def distribution(self, outputs: Array) -> Array:
        arrays, (logits, means, scales) = library(outputs), self.split(outputs)
        parts = [means, deviations_of(scales)]
        if self.discrete:
            weights = weights_of(arrays.where(self.real, logits, FORBIDDEN))
            parts.insert(0, weights.reshape(len(outputs), -1))
        return arrays.concatenate(parts, axis=1)

    def sample(self, distribution: Array, draws: Array, masks: Array | None = None) -> Array:
        arrays, (weights, means, deviations) = library(draws), self.split(distribution)
        # A draw of exactly 0 would be infinitely far out.
        choices = means + deviations * normal_quantile(draws[:, self.discrete :] + 1e-17) * (not self.is_deterministic)
        if self.discrete:
            allowed = self.real if masks is None else self.real & masks.reshape(weights.shape)
            levels = sample_options(weights, None if self.is_deterministic else draws[:, : self.discrete], allowed)
            choices = arrays.concatenate([levels, choices], axis=1)
        return cast(choices, np.float32)

    def uniform(self, count: int) -> np.ndarray:
        return self.distribution(np.zeros((count, self.outputs)))

    def certain(self, choice: Any) -> np.ndarray:
        picked = np.arange(self.levels) == choice[: self.discrete, None]
        return np.concatenate([picked.ravel(), choice[self.discrete :], np.zeros(self.continuous)])[None]

    def entries(self, choices: Array) -> Array:
        arrays = library(choices)
        entries = (self.low + self.high + (self.high - self.low) * choices[:, self.discrete :]) / 2
        entries = with_shares(entries, arrays.minimum(arrays.maximum(entries, self.low), self.high), self.shares)
        if self.discrete:
            listed = self.table[self.rows, cast(choices[:, : self.discrete], np.int64)]
            entries = arrays.concatenate([listed, entries], axis=1)[:, self.order]
        return entries

    def nearest(self, entries: np.ndarray) -> np.ndarray:
        listed, numbers = np.split(entries[:, self.order.argsort()], [self.discrete], axis=1)
        misses = np.where(self.real, abs(listed[..., None] - self.table), np.inf)
        means = (2 * numbers - self.low - self.high) / np.where(self.high > self.low, self.high - self.low, np.inf)
        return np.hstack([misses.argmin(2) if self.discrete else listed, self.clip(means)], dtype=np.float32)

    def clip(self, draws: Array) -> Array:
        """Return the nearest `[n, continuous]` that the environment would get, in half-widths too."""
        clipped = draws.clip(-1, 1)
        for group in self.shares:
            clipped[:, group] = in_half_widths(nearest_shares, draws[:, group])
        return clipped

    def read_mask(self, mask: Any) -> np.ndarray:
        allowed = np.zeros_like(self.real)
        allowed[self.real] = np.concatenate([[], *read_axis_masks(mask, self.counts, self.space)])
        return allowed.ravel()

    def mask_by_entry(self, mask: np.ndarray) -> list[np.ndarray]:
        return [each[real] for each, real in zip(mask.reshape(self.real.shape), self.real, strict=True)]

    def facts(self) -> dict[str, Any]:
        names = [
            ".".join(map(str, ("action", *leaf.path))) + (str(list(index)) if index else "")
            for leaf in self.leaves
            for index in np.ndindex(leaf.shape)
        ]
        by_axis = [names[entry] for entry in self.order.argsort()]
        owners = dict(zip(names, (leaf.space for leaf in self.leaves for _ in range(leaf.width)), strict=True))
        listed = zip(by_axis, self.table, self.real, strict=False)
        ends = np.stack([self.low, self.high], axis=1)
        for group in self.shares:
            ends[group] = 0, 1
        intervals = zip(by_axis[self.discrete :], *ends.T.tolist(), strict=True)
        pick = PICKS[self.is_deterministic].lower()
        steps = [
            f"For discrete axis i, {pick} 'probabilities'[i], and take its 'values' at that position.",
            "For continuous axis j, take 'mean'[j] + 'deviation'[j] * a standard normal draw, and clip it to its "
            "'low' and 'high'.",
        ]
        facts: dict[str, Any] = {
            "discrete": [
                {"entry": name, "values": named(owners[name], values[real].tolist())} for name, values, real in listed
            ],
            "continuous": [{"entry": name, "low": low, "high": high} for name, low, high in intervals],
            "sampling": " ".join(["The axes are independent.", *steps[not self.discrete : 1 + bool(self.continuous)]]),
        }
        if self.shares:
            facts["shares"] = [list(range(group.start, group.stop)) for group in self.shares]
            facts["sampling"] += (
                " Before clipping, for each list of continuous axes in 'shares': sort their draws from the greatest, "
                "find the greatest of (the sum of the first k, less 1) / k, and take that off each draw."
            )
        return facts


def deviations_of(scales: Array) -> Array:
    """Return the Gaussians' deviations from a network's outputs for them."""
    return (FIRST_DEVIATION * library(scales).exp(scales)).clip(*DEVIATIONS)


def read_actions(space: Space, grid: Grid = None) -> Actions:
    """Few enough combinations get one softmax, which can tie the entries together. Otherwise each has its own."""
    if isinstance(space, spaces.Discrete) and grid is None:
        if space.n > MOST_ITEMS:
            raise InputError(f"the action space {space} has more values than the limit of {MOST_ITEMS:,}.")
        return JointActions(space, grid, [int(space.start) + np.arange(int(space.n))])
    entries = [each for leaf in leaves_of(space) for each in _entries(leaf)]
    if grid is not None:
        if any(isinstance(leaf.space, Simplex) for leaf in leaves_of(space)):
            raise InputError("action_grid does not apply to a Simplex, since the shares would not sum to one.")
        entries = _on_grid(entries, grid, space)
    levels = [each for each in entries if not isinstance(each, Interval)]
    if len(levels) == len(entries) and math.prod(map(len, levels)) <= MOST_OPTIONS:
        return JointActions(space, grid, levels)
    return Axes(space, grid, entries)


def within_range(space: Space, ends: tuple[Any, Any] | None) -> Space:
    """Return the space with its Boxes of floats cut to these ends, which are numbers or have one for each axis."""
    if ends is None:
        return space
    if not (boxes := boxes_of(space)):
        raise InputError(f"action_range is for a Box of floats, but the action space is {space}. Leave it unset.")
    axes = sum(each.width for each in boxes)
    if any(np.size(each) not in (1, axes) for each in ends):
        raise InputError(f"each end of action_range must be a number, or one for each of {axes} axes.")
    waiting = [np.resize(each, axes).tolist() for each in ends]

    def narrowed(part: Any) -> Space:
        if isinstance(part, spaces.Dict):
            return spaces.Dict([(key, narrowed(each)) for key, each in part.spaces.items()])
        if isinstance(part, spaces.Tuple):
            return spaces.Tuple([narrowed(each) for each in part.spaces])
        if not boxes_of(part):
            return part
        low, high = (np.reshape([end.pop(0) for _ in part.low.flat], part.shape).astype(part.dtype) for end in waiting)
        if not ((part.low <= low) & ((low < high) | (part.low == part.high)) & (high <= part.high)).all():
            raise InputError(f"action_range must be (low, high) with low < high, inside {part}; found {ends}.")
        return spaces.Box(low, high, dtype=low.dtype.type)

    return narrowed(space)


def boxes_of(space: Space) -> list[Leaf]:
    """Return the Boxes of floats."""
    floats = (leaf for leaf in leaves_of(space) if leaf.is_box and leaf.space.dtype.kind == "f")
    return [leaf for leaf in floats if not isinstance(leaf.space, Simplex)]


def is_unbounded(space: Space) -> bool:
    ends = (end for leaf in boxes_of(space) for end in (leaf.space.low, leaf.space.high))
    return any((np.abs(each.astype(float)) > LARGEST_BOUND).any() for each in ends)


def _entries(leaf: Leaf) -> list[np.ndarray | Interval]:
    space = leaf.space
    if leaf.is_text:
        raise InputError(f"the action space holds {space}, but text actions are not supported.")
    if not (leaf.is_box and space.dtype.kind == "f"):
        levels = leaf.levels()
        _require_few(math.inf if levels is None else levels[1].max(), space)
        return [lowest + np.arange(count) for lowest, count in zip(*levels or (), strict=True)]
    if isinstance(space, Simplex):
        return [Interval(*np.array([1 / space.n - 0.5, 1 / space.n + 0.5], np.float32))] * space.n
    # The width of an interval may overflow half precision.
    ends = np.stack([space.low.ravel(), space.high.ravel()], axis=1).astype(np.promote_types(space.dtype, np.float32))
    if is_unbounded(space):
        raise InputError(
            f"the action space {space} has an infinite bound, so there is no scale to explore on. Give it the bounds "
            "that the actuators have, or pass the part of it to use, such as action_range=(-1, 1)."
        )
    return [Interval(*each) for each in ends]


def _on_grid(entries: list[np.ndarray | Interval], grid: Grid, space: Space) -> list[np.ndarray | Interval]:
    floats = sum(isinstance(each, Interval) for each in entries)
    if not floats:
        raise InputError(f"action_grid is for a Box of floats, but the action space is {space}. Leave it unset.")
    counts = [grid] * floats if isinstance(grid, int) else list(grid or ())
    if len(counts) != floats:
        raise InputError(f"action_grid has {len(counts)} entries, but the action space has {floats} axes.")
    _require_few(max(counts), space)
    return [np.linspace(*each, counts.pop(0)) if isinstance(each, Interval) else each for each in entries]


def _require_few(count: float, space: Space) -> None:
    if count > MOST_OPTIONS:
        raise InputError(
            f"an axis of the action space {space} has more values than the limit of {MOST_OPTIONS:,}. Split it into "
            "several axes with MultiDiscrete or, if it is a quantity, use a Box of floats without an action_grid."
        )
