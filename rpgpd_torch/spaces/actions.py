"""An action space as a policy's distribution over it: one softmax, or a softmax or a Gaussian for each axis."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.arrays import Array, by_column, cast, library, normal_quantile, with_tensors
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.columns import Labels, named
from rpgpd_torch.spaces.leaves import Leaf, leaves_of, nest
from rpgpd_torch.spaces.masks import read_masks
from rpgpd_torch.spaces.simplex import Simplex, in_half_widths, nearest_shares, with_shares

if TYPE_CHECKING:
    import torch

MASK_KEY = "action_mask"
# The logit of a forbidden action. It is finite, so that differences of logits stay numbers.
FORBIDDEN = -1e4

# A Gaussian axis is measured in half-widths of its interval, from the centre. It starts with about the standard
# deviation of a uniform distribution, and stays between these two.
FIRST_DEVIATION = 0.6
DEVIATIONS = 1e-3, 1.0
# The `options` that a Gaussian axis counts for: three points fix its log-density, which is a quadratic.
GAUSSIAN_OPTIONS = 3

# The most actions in one softmax where each has weights of its own, and where they share those of their features.
MOST_OPTIONS = 1024
MOST_ITEMS = 200_000
# A bound beyond this stands for none, as the largest float does.
LARGEST_BOUND = 1e30

Grid = int | Sequence[int] | None
"""For the floats of a Box, the number of evenly spaced values on each axis, both bounds included."""


def holds_mask(observation_space: Space) -> bool:
    """Whether the observations carry their own mask, as in RLlib and PettingZoo."""
    return isinstance(observation_space, spaces.Dict) and MASK_KEY in observation_space.spaces


class Actions(ABC):
    """A policy has a `distribution`, a `choice` is drawn from it, and that stands for a value that `step` accepts.

    Attributes:
        axes, options: A critic values that many options on each axis.
        counts: The number of values of each entry of the space; 0 for a continuous one.
        continuous: How many of the axes are Gaussian. They come last.
        outputs: The length of a network's output, and of a distribution.
        mask_size: The length of a mask that has been read.
        choice_shape: Of one choice, and of the uniform numbers that pick it.
        shares: The continuous axes of each `Simplex`.
        is_deterministic: Whether `sample` ignores those, and takes the likeliest action that is allowed, or the mean.
    """

    axes: int
    options: int
    counts: list[int]
    continuous: int
    outputs: int
    mask_size: int
    choice_shape: tuple[int, ...]
    shares: Sequence[slice] = ()
    is_deterministic: bool = False

    def __init__(self, space: Space, grid: Grid) -> None:
        self.space, self.grid, self.leaves = space, grid, list(leaves_of(space))

    @abstractmethod
    def distribution(self, outputs: Array) -> Array:
        """Turn a network's outputs `[n, output]` into what `sample` takes."""

    @abstractmethod
    def sample(self, distribution: Array, draws: Array, masks: Array | None = None) -> Array:
        """Return choices `[n, ...]`, by inverting each distribution function at its uniform draw."""

    @abstractmethod
    def certain(self, choice: Any) -> np.ndarray:
        """Return the distribution `[1, output]` that always gives this choice."""

    @abstractmethod
    def entries(self, choices: Array) -> Array:
        """Return the values of the space's entries, `[n, entry]`."""

    @abstractmethod
    def nearest(self, entries: np.ndarray) -> np.ndarray:
        """Return the choices that come nearest to having these `entries`."""

    @abstractmethod
    def read_mask(self, mask: Any) -> np.ndarray:
        """Return `[mask_size]`, true where allowed."""

    @abstractmethod
    def mask_by_entry(self, mask: np.ndarray) -> list[np.ndarray]:
        """Return a mask that has been read as one for each entry that has levels."""

    def uniform(self, count: int) -> np.ndarray:
        """Return that many rows of the distribution that a new policy has."""
        return self.distribution(np.zeros((count, self.outputs)))

    def parts(self, choices: Array) -> list[Array]:
        """Return each leaf's values, `[n, ...]`. They are copies, which an environment may change."""
        entries = self.entries(choices)
        return [cast(leaf.part_of(entries), leaf.space.dtype) for leaf in self.leaves]

    def batch(self, choices: Array) -> Any:
        """Return the actions as a vector environment takes them."""
        return nest(self.space, iter(self.parts(choices)))

    def values(self, choices: np.ndarray) -> list[Any]:
        """Return the actions one by one."""
        columns = [
            named(leaf.space, part.tolist() if isinstance(leaf.space, spaces.Discrete) else part)
            for leaf, part in zip(self.leaves, self.parts(choices), strict=True)
        ]
        if not self.leaves[0].path:
            return columns[0]
        return [nest(self.space, iter(each)) for each in zip(*columns, strict=True)]

    def to(self, device: "torch.device") -> Self:
        """Return a copy that samples tensors on that device."""
        return with_tensors(self, device)

    def deterministic(self) -> Self:
        own = copy.copy(self)
        own.is_deterministic = True
        return own


class JointActions(Actions):
    """One softmax over every combination of the entries' `levels`. The last entry counts fastest."""

    def __init__(self, space: Space, grid: Grid, levels: Sequence[np.ndarray]) -> None:
        super().__init__(space, grid)
        self.counts = [len(each) for each in levels]
        self.options = self.outputs = self.mask_size = math.prod(self.counts)
        self.axes, self.continuous, self.choice_shape = 1, 0, ()
        self.table = np.array(list(itertools.product(*levels)))
        is_plain = isinstance(space, spaces.Discrete) and not isinstance(space, Labels)
        self._numbers = self.table[:, 0] if is_plain else None

    def distribution(self, outputs: Array) -> Array:
        return weights_of(outputs)

    def sample(self, distribution: Array, draws: Array, masks: Array | None = None) -> Array:
        return sample_options(distribution, None if self.is_deterministic else draws, masks)

    def certain(self, choice: Any) -> np.ndarray:
        return (np.arange(self.options) == choice)[None]

    def entries(self, choices: Array) -> Array:
        return self.table[choices]

    def nearest(self, entries: np.ndarray) -> np.ndarray:
        levels = (np.unique(each) for each in self.table.T)
        places = [abs(values[:, None] - each).argmin(1) for values, each in zip(entries.T, levels, strict=True)]
        return np.asarray(np.ravel_multi_index(places, self.counts))

    def values(self, choices: np.ndarray) -> list[Any]:
        return super().values(choices) if self._numbers is None else self._numbers[choices].tolist()

    def read_mask(self, mask: Any) -> np.ndarray:
        return read_masks(mask, self.counts, self.space, joint=True)[0]

    def mask_by_entry(self, mask: np.ndarray) -> list[np.ndarray]:
        joint = mask.reshape(self.counts)
        return [np.moveaxis(joint, at, 0).reshape(count, -1).max(1) for at, count in enumerate(self.counts)]


class Interval(NamedTuple):
    low: float
    high: float


class Axes(Actions):
    """An independent softmax for each entry with levels, and a Gaussian for each interval, clipped to it.

    A network's outputs are the logits `[discrete, levels]`, then the means, then the logs of the standard deviations
    over `FIRST_DEVIATION`. A choice holds the levels' positions, then the Gaussian draws before their clipping.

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
        self.options = max(self.levels, GAUSSIAN_OPTIONS if self.continuous else 0)
        self.mask_size = self.discrete * self.levels
        self.outputs = self.mask_size + 2 * self.continuous
        self.real = np.arange(self.levels) < np.array([len(each) for each in listed], int)[:, None]
        self.table = np.zeros(self.real.shape)
        self.table[self.real] = np.concatenate([[], *listed])
        self.rows = np.arange(self.discrete)
        groups = [self.order[leaf.columns] - self.discrete for leaf in self.leaves if isinstance(leaf.space, Simplex)]
        self.shares = [slice(int(axes[0]), int(axes[-1]) + 1) for axes in groups]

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
        allowed[self.real] = np.concatenate([[], *read_masks(mask, self.counts, self.space)])
        return allowed.ravel()

    def mask_by_entry(self, mask: np.ndarray) -> list[np.ndarray]:
        return [each[real] for each, real in zip(mask.reshape(self.real.shape), self.real, strict=True)]


def weights_of(logits: Array) -> Array:
    """Return probabilities along the last axis, up to a factor."""
    arrays, logits = library(logits), cast(logits, np.float64)
    return arrays.exp(logits - arrays.amax(by_column(logits), axis=-1, keepdims=True))


def sample_options(weights: Array, draws: Array | None, masks: Array | None) -> Array:
    """Pick a position along the last axis of `weights`, probabilities up to a factor. No `draws`: the likeliest."""
    weights = cast(weights, np.float64)
    if masks is not None:
        # An allowed action stays possible even if the policy had ruled it out.
        weights = (weights + 1e-300) * masks
    if draws is None:
        return weights.argmax(-1)
    thresholds = weights.cumsum(-1)
    return (thresholds[..., :-1] <= draws[..., None] * thresholds[..., -1:]).sum(-1)


def deviations_of(scales: Array) -> Array:
    """Return the Gaussians' standard deviations from a network's outputs for them."""
    return (FIRST_DEVIATION * library(scales).exp(scales)).clip(*DEVIATIONS)


def read_actions(space: Space, grid: Grid = None) -> Actions:
    """Return one softmax, which can tie the entries together, if their combinations are few; otherwise `Axes`."""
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
