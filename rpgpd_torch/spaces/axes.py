"""Actions that are chosen axis by axis, so that their cost grows with the number of axes and not with their product."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from rpgpd_torch.arrays import Array, cast, library, normal_quantile
from rpgpd_torch.spaces.actions import FORBIDDEN, PICKS, Actions, Grid, sample_options, weights_of
from rpgpd_torch.spaces.labels import named
from rpgpd_torch.spaces.masks import read_axis_masks
from rpgpd_torch.spaces.simplex import Simplex, in_half_widths, nearest_shares, with_shares

# A Gaussian axis is measured in half-widths of its interval, from the centre. It starts with about the deviation of a
# uniform distribution, and stays between these two.
FIRST_DEVIATION, DEVIATIONS = 0.6, (1e-3, 1.0)
# A critic values a Gaussian axis at these many deviations from its mean, which weigh as in Gauss-Hermite quadrature.
# Three points fix a quadratic, so a softmax over them moves as a Gaussian does, which is log-linear in a and a².
NODES, NODE_WEIGHTS = (-math.sqrt(3), 0.0, math.sqrt(3)), (1 / 6, 2 / 3, 1 / 6)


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
