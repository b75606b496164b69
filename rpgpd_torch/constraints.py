"""Budgets on the episode total of a signal, and what an episode has spent of those on single episodes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from rpgpd_torch.arrays import Array, beside, cast, library
from rpgpd_torch.errors import InputError

if TYPE_CHECKING:
    import torch
    from torch import Tensor

# The share of a bound by which a total may pass it and still be within: two roundings of a float32. That must stay
# well under one unit, since a signal may count.
ROUNDING = 2.4e-7
MOST_ROUNDING = 0.25
# The same for a bound of 0, in the signal's units.
ROUNDING_OF_ZERO = 1e-12

# A table tells totals apart in this many even cells between 0 and the bound. Outside, its cells end at these
# distances, in units of the bound.
INNER_CELLS = 16
OUTER_EDGES = 1 / 8, 1 / 4, 1 / 2, 1, 2, 4
# The unit of a bound of 0 without an episode_range. Its cells then suit a signal that counts.
UNIT_OF_ZERO = 4.0
# How many inputs a network has for each budget on single episodes.
INPUTS = 3
# The most groups of one constraint.
MOST_GROUPS = 100


class _Transition(NamedTuple):
    observation: Any
    action: Any
    reward: Any
    next_observation: Any
    terminated: bool
    info: Mapping[str, Any]


class Step(_Transition):
    """One transition, as a signal function sees it. It unpacks into the six fields above.

    Attributes:
        stage: The step's place in its episode, counted from 0.
        truncated: Whether a time limit or the horizon ends the episode here.
    """

    stage: int = 0
    truncated: bool = False

    @property
    def last(self) -> bool:
        """Whether this is the episode's final step, however it ends."""
        return bool(self.terminated or self.truncated)


class BatchedStep(Step):
    """The transitions of many copies, as a batched signal sees them. Each field has a leading axis of copies."""

    @property
    def last(self) -> Any:
        return self.terminated | self.truncated


@dataclass(frozen=True)
class Constraint:
    """A bound on the episode total of a per-step signal: on its mean, unless a `probability` is given.

    Args:
        name: The label in reports, and the `info` key to read when there is no `signal`.
        at_most: Upper bound, in the signal's units. Give this or `at_least`.
        at_least: Lower bound.
        signal: Maps a `Step` to a number. Text picks a value instead: `'speed'` is `info['speed']`, `'cost[1]'`
            an entry of a vector, and `'-reward[0]'` the negated first entry of a reward vector.
        episode_range: The lowest and highest total one episode can have. It makes the certificate exact.
        probability: The least share of episodes whose own total must be within the bound.
        batched: Whether `signal` takes the steps of many copies at once, as arrays, and returns a number for each.
        per: Another signal, which is never negative. The bound is then on a rate: the mean total of `signal` over the
            mean total of `per`.
        by: A column, or a key of `info`. Each of its values is a group, which must keep the budget on its own.
    """

    name: str
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None
    signal: Callable[..., Any] | str | None = None
    episode_range: tuple[float, float] | None = None
    probability: float | None = None
    batched: bool = False
    per: Callable[..., Any] | str | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"a constraint's name must be non-empty text, found {self.name!r}.")
        if (self.at_most is None) == (self.at_least is None):
            self._refuse("give exactly one of at_most and at_least. For both, use two constraints with the same signal")
        object.__setattr__(self, self.side, self._number(self.side, self.budget))
        for role, given in (("signal", self.signal), ("per", self.per)):
            if not (given is None or callable(given) or isinstance(given, str)):
                self._refuse(f"{role} must be a function or a key, found {given!r}")
        if not isinstance(self.by, str | None):
            self._refuse(f"by must name a column or a key of info, found {self.by!r}")
        if self.per is not None and self.probability is not None:
            self._refuse("a rate is over all episodes together, so per takes no probability")
        if self.episode_range is not None:
            ends = self.episode_range if isinstance(self.episode_range, Sequence) else ()
            span = tuple(self._number("episode_range", end) for end in ends)
            if len(span) != 2 or span[0] >= span[1]:
                self._refuse(f"episode_range must be (low, high) with low < high, found {self.episode_range!r}")
            object.__setattr__(self, "episode_range", span)
        if self.probability is not None:
            object.__setattr__(self, "probability", self._number("probability", self.probability))
            if self.probability == 1:
                self._refuse(
                    "probability=1 cannot be certified, since no number of sampled episodes rules out a rarer one. "
                    "Give a share such as 0.999, which takes about 5,000 clean episodes to certify. "
                    "For never, forbid the actions with an action mask, or check a known model with rpgpd solve"
                )
            if not 0 < self.probability < 1:
                self._refuse(f"probability must be between 0 and 1, such as 0.95, found {self.probability:g}")
        if self.batched not in (True, False) or (self.batched and self.signal is None):
            self._refuse("batched is True or False, and is for a signal function")

    def _number(self, field: str, value: Any) -> float:
        try:
            number = math.nan if isinstance(value, str | bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            self._refuse(f"{field} must be a finite number, found {value!r}")
        return number

    def _refuse(self, complaint: str) -> NoReturn:
        raise InputError(f"constraint '{self.name}': {complaint}.")

    def check_totals(self, totals: np.ndarray) -> None:
        """Refuse episode totals outside `episode_range`, which would void the certificate."""
        if self.episode_range is not None:
            low, high = self.episode_range
            rounding = 1e-6 * (high - low)
            for total in totals[(totals < low - rounding) | (totals > high + rounding)][:1]:
                self._refuse(
                    f"an episode's total was {total:g}, outside its episode_range ({low:g}, {high:g}). Widen the range"
                )

    def check_per(self, totals: np.ndarray) -> None:
        if (totals < 0).any():
            self._refuse(f"a total of per was {totals.min():g}. It must not be negative")

    @property
    def side(self) -> str:
        return "at_least" if self.at_most is None else "at_most"

    @property
    def budget(self) -> float:
        """The bound, whichever side it is on."""
        return getattr(self, self.side)

    @property
    def sign(self) -> float:
        """+1 when more of the signal is better (`at_least`), −1 when less is."""
        return 1.0 if self.at_most is None else -1.0

    @property
    def is_plain(self) -> bool:
        """Whether it is neither on a rate nor in groups."""
        return self.per is None and self.by is None

    def beyond(self, totals: Any) -> Any:
        """Return whether each episode total is on the wrong side of the bound, by more than rounding."""
        rounding = min(ROUNDING * abs(self.budget), max(MOST_ROUNDING, 1e-9 * abs(self.budget))) or ROUNDING_OF_ZERO
        return self.sign * (self.budget - totals) > rounding

    def in_group(self, group: object) -> Constraint:
        """Return the budget of one of the groups of `by`."""
        return replace(self, name=f"{self.name}[{group}]")

    def on_the_mean(self) -> Constraint:
        """A budget on single episodes is one on the mean of a miss, which is 1 if the total ends beyond the bound."""
        if self.probability is None:
            return self
        return Constraint(self.name, at_most=round(1 - self.probability, 15), episode_range=(0, 1))


@dataclass(frozen=True)
class Budgets:
    """The constraints as bounds on means, in tensors `[constraint]`."""

    signs: Tensor
    bounds: Tensor

    @classmethod
    def of(cls, constraints: Sequence[Constraint], device: torch.device | str = "cpu") -> Budgets:
        import torch

        constraints = [each.on_the_mean() for each in constraints]
        return cls(
            torch.tensor([each.sign for each in constraints], dtype=torch.float64, device=device),
            torch.tensor([each.budget for each in constraints], dtype=torch.float64, device=device),
        )

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def signal_signs(self) -> Tensor:
        """`signs` with the reward's +1 in front, `[signal]`."""
        return library(self.signs).cat([self.signs.new_ones(1), self.signs])

    def gaps(self, totals: Tensor) -> Tensor:
        """Return how far totals `[..., constraint]` are beyond their bounds: negative when kept."""
        return self.signs * (self.bounds - totals)


@dataclass(frozen=True)
class OutOfReach:
    """Why a budget cannot be kept.

    Attributes:
        best: The exact limit if `proven`, otherwise the best mean that any policy was seen to reach.
        proven: Whether a known model or the stated range shows it, rather than a failed effort to keep it.
        jointly: Whether the budget could be kept alone, but not together with the others.
    """

    best: float
    proven: bool
    jointly: bool = False

    def __str__(self) -> str:
        if self.jointly and self.proven:
            return f"no policy can keep all the budgets together; alone, this one could reach {self.best:.6g}"
        if self.proven:
            return f"no policy can keep this budget: the exact limit is {self.best:.6g}"
        company = " together with the others" if self.jointly else ""
        return (
            f"this budget looks impossible to keep{company}: training gave it full priority, "
            f"and the best value seen is {self.best:.6g}"
        )


class Spending:
    """The budget state: what an episode has spent of its budgets on single episodes, as a policy reads it.

    `totals` are `[n, limit]`, in the order of `limits`.

    Attributes:
        limits: The constraints that have a `probability`, without their signals, which a policy must not hold.
        signals: What those are instead: the text that picks one from a step, or None for a function.
        columns: Their positions among the signals, where the reward is 0.
        edges: For each limit, where a table's cells end, in the budget that is left.
        cells, width: How many cells a table has for each state, and how many inputs a network has.
    """

    def __init__(self, constraints: Sequence[Constraint] = ()) -> None:
        self.columns = [at for at, each in enumerate(constraints, start=1) if each.probability is not None]
        given = [constraints[at - 1] for at in self.columns]
        self.limits = [replace(each, signal=None, batched=False, by=None) for each in given]
        self.names = [each.name for each in given]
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

    def nearest_cells(self, earlier: Spending) -> list[int | None]:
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


def distinct(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    if not isinstance(constraints, Sequence) or not all(isinstance(each, Constraint) for each in constraints):
        raise InputError(f"constraints must be a list of Constraint objects, found {constraints!r}.")
    names = [each.name for each in constraints]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two constraints are named '{name}'. Give each its own name.")
    return tuple(constraints)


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
