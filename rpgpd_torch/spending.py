"""What an episode has spent so far of its budgets on single episodes, as the policy and the learner see it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rpgpd_torch.arrays import Array, beside, cast, library
from rpgpd_torch.constraints import Constraint

# A table tells totals apart in this many even cells between 0 and the bound. Outside, its cells end at these
# distances, in units of the bound.
INNER_CELLS, OUTER_EDGES = 16, (1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
# The unit of a bound of 0 without an episode_range. Its cells then suit a signal that counts.
UNIT_OF_ZERO = 4.0
INPUTS = 3


class Spending:
    """`totals` are `[n, limit]`, in the order of `limits`.

    Attributes:
        limits: The constraints that have a `probability`, without their signals, which a policy must not hold.
        signals: What those are instead: the text that picks one from a step, or None for a function.
        columns: Their positions among the signals, where the reward is 0.
        edges: For each limit, where a table's cells end, in the budget that is left.
        cells, width: How many cells a table has for each state, and how many inputs a network has.
    """

    def __init__(self, constraints: Sequence[Constraint] = ()) -> None:
        self.columns = [at for at, each in enumerate(constraints, start=1) if each.probability is not None]
        self.limits = [replace(constraints[at - 1], signal=None, batched=False) for at in self.columns]
        self.names = [each.name for each in self.limits]
        given = [constraints[at - 1] for at in self.columns]
        self.signals = {each.name: None if callable(each.signal) else each.signal or each.name for each in given}
        self.edges = [_edges(each) for each in self.limits]
        self.cells, self.width = math.prod(len(each) + 2 for each in self.edges), INPUTS * len(self.limits)

    def __bool__(self) -> bool:
        return bool(self.limits)

    def inputs(self, totals: Array) -> Array:
        """Return `[n, width]`: whether each total is beyond its bound, and what is left, on a wide and a fine scale."""
        arrays, columns = library(totals), []
        for index, limit in enumerate(self.limits):
            left = _left(limit, totals[:, index])
            wide = arrays.sign(left) * arrays.log(1 + 2 * abs(left))
            columns += [cast(limit.beyond(totals[:, index]), np.float64), wide, arrays.tanh(8 * left)]
        return cast(arrays.stack(columns, axis=1) if columns else totals, np.float32)

    def states(self, observations: Array, totals: Array) -> Array:
        """Return a table's states: each numbered observation has `cells` of them, side by side."""
        for index, (limit, edges) in enumerate(zip(self.limits, self.edges, strict=True)):
            passed = (_left(limit, totals[:, index, None]) < beside(edges, totals)).sum(1)
            observations = observations * (len(edges) + 2) + passed + limit.beyond(totals[:, index])
        return observations

    def nearest_cells(self, earlier: "Spending") -> list[int | None]:
        """Return, for each cell, the `earlier` one with the same share of each budget left.

        A limit that is gone counts as having all of its budget left.
        """
        lefts = [np.r_[edges, edges.min(initial=0) - 1, 0.0] for edges in self.edges]
        grid = np.array(list(itertools.product(*(np.sort(each)[::-1] for each in lefts))))
        totals = np.zeros((len(grid), len(earlier.limits)))
        for index, limit in enumerate(earlier.limits):
            if limit.name in self.names:
                left = grid[:, self.names.index(limit.name)]
                totals[:, index] = limit.budget + limit.sign * _unit(limit) * np.where(left == 0, 0, left + 1e-9)
        return earlier.states(np.zeros(len(grid), int), totals).tolist()

    def running_totals(self, signals: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the totals before and after each step, from the `signals` `[step, signal]` of whole episodes."""
        ends, spent = lengths.cumsum(), signals[:, self.columns]
        # Each episode is summed apart, so that rounding is as it was when the policy saw it.
        after = np.concatenate([each.cumsum(0) for each in np.split(spent, ends[:-1])])
        before = np.roll(after, 1, axis=0)
        before[ends - lengths] = 0
        return before, after

    def as_misses(self, signals: np.ndarray, lengths: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Replace each limit's signal by 1 where the total goes beyond the bound, and −1 where it comes back.

        An episode's sum is then its miss, and the step that causes the miss is the one that is charged.
        """
        signals, ends = signals.copy(), lengths.cumsum()
        for column, limit, totals in zip(self.columns, self.limits, after.T, strict=True):
            charge = limit.beyond(totals).astype(float)
            signals[:, column] = np.diff(charge, prepend=0.0)
            signals[ends - lengths, column] = charge[ends - lengths]
        return signals

    def describe(self) -> list[dict[str, Any]]:
        """Return each limit's arguments, other than its signal."""
        names = "name", "at_most", "at_least", "probability"
        return [
            {name: getattr(each, name) for name in names}
            | {"episode_range": each.episode_range and [*each.episode_range]}
            for each in self.limits
        ]


def _left(limit: Constraint, totals: Array) -> Array:
    """Return how far totals are within the bound, in units of it."""
    return limit.sign * (totals - limit.budget) / _unit(limit)


def _unit(limit: Constraint) -> float:
    span = limit.episode_range
    return abs(limit.budget) or ((span[1] - span[0]) / 8 if span else UNIT_OF_ZERO)


def _edges(limit: Constraint) -> np.ndarray:
    """The bound itself is an edge too, which `beyond` decides. Edges that no total can pass are left out."""
    start, outer = _left(limit, 0.0), np.array(OUTER_EDGES)
    inner = np.linspace(0, start, INNER_CELLS + 1)
    edges = np.unique(np.r_[inner.min() - outer, inner, inner.max() + outer])
    lowest, highest = sorted(_left(limit, np.array([0, *(limit.episode_range or (-np.inf, np.inf))])))[::2]
    # A total on an edge belongs to the cell with more left, whatever its rounding.
    return edges[(edges != 0) & (edges > lowest) & (edges <= highest)] - 1e-9
