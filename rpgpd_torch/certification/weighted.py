"""Bounds on a policy's mean total from another's episodes, by betting on importance weights.

A *weight* is the product of the policy's probabilities of an episode's actions, over the behaviour policy's. For any
x ≥ 0 the mean of weight · x is at most the policy's mean of x, and it is less if the policy does what the behaviour
policy never could. Weights have no upper limit, so only bounds from below are to be had: one on total − least, and one
on most − total. The idea is from Waudby-Smith et al., *Anytime-valid off-policy inference for contextual bandits*.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from rpgpd_torch.certification.bounds import Interval, one_more_event
from rpgpd_torch.certification.rates import least_ruled_out

# The most of its capital that a gambler stakes on one episode.
MOST_STAKE = 0.95
# The share of the first capital that goes to the gambler who plans its stakes.
PLANNER = 2 / 3
# With fewer effective episodes than this, the logs do not even say how many more would do.
FEWEST = 30
# The risk that sound probabilities are called too small.
FALSE_ALARM = 1e-4

Gap = Callable[..., np.ndarray]
"""From the totals of a signal, and of its `per` if it is a rate's, to their distance from the worst that can be."""


class Samples(NamedTuple):
    """Episodes that may depend on each other count as one sample.

    Attributes:
        positions: `[episode]`, that of its sample.
        largest: The most episodes that one sample can have.
    """

    positions: np.ndarray
    largest: int

    @classmethod
    def of(cls, labels: np.ndarray, largest: int) -> "Samples":
        return cls(np.unique(labels, return_inverse=True)[1], largest)


@dataclass(frozen=True)
class Weighted:
    """Episodes with their weights. One whose totals are not known has the weight 0, which counts against both bounds.

    `risks` are those of a lower bound and of an upper, and a `span` holds every total.
    """

    weights: np.ndarray
    samples: Samples

    @property
    def effective(self) -> float:
        return effective_size(self.weights)

    @property
    def are_too_heavy(self) -> bool:
        """Whether their mean is clearly above 1, which true probabilities rule out."""
        return betting_lower(self.weights, FALSE_ALARM, self.samples) > 1 + 1e-4

    @property
    def are_too_light(self) -> bool:
        """Whether they are worth few episodes, or their mean is clearly below 1."""
        most = self.weights.mean() + 3 * self.weights.std() / math.sqrt(len(self.weights))
        return self.effective < FEWEST or bool(most < 1 - 1e-6)

    def among(self, inside: np.ndarray | slice) -> Self:
        """Return those of one group. The actions must have no bearing on which episodes are in it."""
        samples = Samples.of(self.samples.positions[inside], self.samples.largest)
        return replace(self, weights=self.weights[inside], samples=samples)

    def mean(self, values: np.ndarray) -> float:
        """Return the estimate with the weights scaled to sum to 1; NaN if they are all 0."""
        return float(self.weights @ values / self.weights.sum()) if self.weights.any() else math.nan

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return what each episode adds to the error of `mean`."""
        return self.weights * (values - self.mean(values)) / self.weights.sum() if self.weights.any() else 0 * values

    def error(self, values: np.ndarray, span: tuple[float, float] | None) -> float:
        """Return the standard error of `mean`."""
        if self.effective < 2:
            return math.nan
        spread = float(np.linalg.norm(np.bincount(self.samples.positions, self.residuals(values))))
        samples = self.effective * (self.samples.positions.max() + 1) / len(values)
        return math.hypot(spread, one_more_event(values, span, samples))

    def interval(self, totals: np.ndarray, span: tuple[float, float], risks: tuple[float, float]) -> Interval:
        low, high = span
        above = self._lower(lambda each: each - low, [totals], high - low, risks[0])
        below = self._lower(lambda each: high - each, [totals], high - low, risks[1])
        return within(low + max(above, 0), high - max(below, 0), low, high)

    def rate(
        self,
        signal: np.ndarray,
        per: np.ndarray,
        span: tuple[float, float],
        most_per: float,
        risks: tuple[float, float],
    ) -> Interval:
        """Bound a rate as `rate_interval` does, by the bound from above on the mean of `signal − rate · per`."""
        (low, high), counted = span, self.weights @ per

        def upper(sign: int, highest: float, risk: float) -> float:
            def excess(rate: float) -> float:
                worst, width = highest + max(-rate, 0) * most_per, high - low + abs(rate) * most_per
                gap = self._lower(lambda own, pers: worst - sign * own + rate * pers, [signal, per], width, risk)
                return gap - worst

            if not counted:
                return math.inf
            estimate = sign * float(self.weights @ signal / counted)
            step = (high - low + abs(estimate) * most_per) * math.sqrt(len(per)) / counted
            return least_ruled_out(excess, estimate, step)

        lower = -upper(-1, -low, risks[0])
        return Interval(max(lower, 0.0) if low >= 0 else lower, upper(1, high, risks[1]), "betting")

    def gain(self, theirs: np.ndarray, returns: np.ndarray, span: tuple[float, float], risk: float) -> Interval:
        """Bound the mean return less a baseline's, whose weights are `theirs`. Where they agree, noise cancels."""
        (low, high), returns = span, returns.clip(*span)
        width = high - low
        above, below = (
            betting_lower(self.weights * each + theirs * (width - each), risk, self.samples) - width
            for each in (returns - low, high - returns)
        )
        return within(above, -below, -width, width)

    def _lower(self, gap: Gap, totals: Sequence[np.ndarray], width: float, risk: float) -> float:
        """Bound the policy's mean gap, which is from 0 to `width`."""
        return betting_lower(self.weights * gap(*totals).clip(0, width), risk, self.samples)


def betting_lower(values: np.ndarray, risk: float, samples: Samples | None = None) -> float:
    """Bound the mean of values that are not negative, and may be of any size.

    Gamblers stake a share of their capital on the next sample passing a candidate mean. At or above the true mean no
    game is in their favour, so their capital together reaches 1 / risk with probability at most `risk`. One sets each
    stake from the samples before it. The others keep fixed stakes, for when a few values are too few to plan on.
    A sample plays for a stake in proportion to its size, so the mean is that of episodes, and not of samples.
    """
    if not values.any():
        return 0.0
    positions, largest = samples or Samples(np.arange(len(values)), 1)
    # A file may be sorted, so the order of play is drawn without a look at it.
    order = np.random.default_rng(0).permutation(positions.max() + 1)
    sums, sizes = (np.bincount(positions, each)[order] / largest for each in (values, None))
    planned, (distinct, counts) = _planned_stakes(sums, sizes, risk), np.unique(sums + 1j * sizes, return_counts=True)
    fixed = MOST_STAKE / 2.0 ** np.arange(math.ceil(math.log2(len(sums)) / 2) + 2)
    capitals = np.r_[PLANNER, np.full(len(fixed), (1 - PLANNER) / len(fixed))]

    def excess(log_mean: float) -> float:
        mean = math.exp(log_mean)
        planner, gains = np.log1p(planned * (sums / mean - sizes)).sum(), distinct.real / mean - distinct.imag
        growths = [planner, *(counts @ np.log1p(each * gains) for each in fixed)]
        return float(logsumexp(growths, b=capitals) + math.log(risk))

    highest = math.log(values.max())
    lowest = max(highest - 120, -600)
    found = math.exp(brentq(excess, lowest, highest, xtol=1e-10)) if lowest < highest and excess(lowest) > 0 else 0.0
    return min(found, float(values.mean()))


def _planned_stakes(sums: np.ndarray, sizes: np.ndarray, risk: float) -> np.ndarray:
    """Return the stakes that would bound normal values best, if the spread of the earlier ones held."""

    def before(each: np.ndarray) -> np.ndarray:
        return np.r_[0, each.cumsum()[:-1]]

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        means, squares = before(sums) / before(sizes), before(sizes**2)
        deviations = (before(sums**2) / means**2 - 2 * before(sums * sizes) / means + squares).clip(min=0)
        seen = np.arange(len(sums))
        stakes = np.sqrt(2 * math.log(1 / risk) * seen / (len(sums) * (deviations + squares / seen)))
    return np.nan_to_num(stakes, nan=0.0).clip(max=MOST_STAKE)


def effective_size(weights: np.ndarray) -> float:
    """Return about how many of the policy's own episodes would say as much (Kish's measure)."""
    shares = weights / weights.max() if weights.any() else weights
    return float(shares.sum() ** 2 / np.square(shares).sum()) if weights.any() else 0.0


def deciding_risk(risk: float, budgets: int) -> float:
    """Return that of each bound that can show a budget to be kept."""
    return risk / 2 / budgets


def within(lower: float, upper: float, low: float, high: float) -> Interval:
    """Bounds that cross show weights that are too large. They then say nothing."""
    return Interval(lower, upper, "betting") if lower <= upper else Interval(low, high, "betting")
