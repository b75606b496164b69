"""Bounds on a policy's mean total from another's episodes, by betting on importance weights.

A *weight* is the product of the policy's probabilities of an episode's actions, over the behaviour policy's. For any
x ≥ 0 the mean of weight · x is at most the policy's mean of x, and it is less if the policy does what the behaviour
policy never could. Weights have no upper limit, so only bounds from below are to be had: one on total − least, and one
on most − total. The idea is from Waudby-Smith et al., *Anytime-valid off-policy inference for contextual bandits*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from rpgpd_torch.certification.bounds import Interval, bounded_interval, one_more_event, rounded, seen_span
from rpgpd_torch.certification.certificate import Finding, Improvement, checked_range, finding_of
from rpgpd_torch.certification.rates import Risks, least_ruled_out, rate_finding
from rpgpd_torch.constraints import Constraint

# The most of its capital that a gambler stakes on one episode.
MOST_STAKE = 0.95
# The share of the first capital that goes to the gambler who plans its stakes.
PLANNER = 2 / 3
# With fewer effective episodes than this, the logs do not even say how many more would do.
FEWEST = 30
SAME_LOGGER = "that counts held-out episodes of the same logger"
SELDOM = (
    "the logs show too little of what it does ({:.0%} of its episodes, by the mean weight). Try it on a simulator, or "
    "log with a policy that takes its actions more often"
)


Bounds = Callable[..., Interval]
"""Narrower bounds than the weights give, from a caller that knows more."""


class Baseline(NamedTuple):
    """What a gain is over. The behaviour policy's `weights` are all 1."""

    name: str
    weights: np.ndarray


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
class WeightedEpisodes:
    """The held-out episodes. `weights` are 0 for those that were cut short.

    Attributes:
        risk: Of all bounds together. Half goes to the ends that can show the `budgets` to be kept.
    """

    weights: np.ndarray
    are_whole: np.ndarray
    samples: Samples
    length: float
    horizon: int
    risk: float
    budgets: int

    @cached_property
    def effective(self) -> float:
        return effective_size(self.weights)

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

    def finding(
        self, constraint: Constraint, totals: np.ndarray, bounds: Bounds | None = None
    ) -> tuple[Finding, np.ndarray]:
        """Return it, and the `residuals` of its mean."""
        misses, judged = constraint.beyond(totals).astype(float), constraint.on_the_mean()
        values = totals if constraint.probability is None else misses
        span = judged.episode_range or seen_span(values, judged.budget, self.horizon)
        bounds = bounds or partial(weighted_interval, self.weights, samples=self.samples)
        interval = bounds(values, span, self._risks(constraint))
        finding = self._judged(constraint, interval, self.mean(values), self.mean(misses))
        return self._unless_seldom(constraint, finding), self.residuals(values)

    def finding_of_rate(
        self,
        constraint: Constraint,
        totals: np.ndarray,
        per: np.ndarray,
        bounds: Bounds | None = None,
        *,
        weighted: bool = True,
    ) -> tuple[Finding, np.ndarray]:
        """Unless they are `weighted`, the totals are the controller's own."""
        weights, risks = self.weights if weighted else np.ones(len(per)), Risks(*self._risks(constraint))
        upper = partial(weighted_rate_upper, weights, self.samples)
        finding = rate_finding(constraint, totals, per, risks, self.horizon, bounds, upper, weights)
        finding = replace(finding, cause=finding.cause or (SAME_LOGGER if finding.episodes_to_decide else None))
        residuals = np.nan_to_num(weights * (totals - finding.mean * per) / (weights @ per or 1.0))
        return self._unless_seldom(constraint, finding) if weighted else finding, residuals

    def among(self, inside: np.ndarray | slice) -> "WeightedEpisodes":
        """Return those of one group. The actions must have no bearing on which episodes are in it."""
        samples = Samples.of(self.samples.positions[inside], self.samples.largest)
        return replace(self, weights=self.weights[inside], are_whole=self.are_whole[inside], samples=samples)

    def finding_of_choices(
        self, constraint: Constraint, probs: np.ndarray, signals: np.ndarray
    ) -> tuple[Finding, np.ndarray]:
        """Judge a signal that is known for every action, `[episode, action]`. That needs no weights."""
        constraint.check_totals(signals[probs > 0])
        misses, judged = (probs * constraint.beyond(signals)).sum(1), constraint.on_the_mean()
        values = (probs * signals).sum(1) if constraint.probability is None else misses
        span = judged.episode_range or seen_span(signals, judged.budget, self.horizon)
        if self.samples.largest > 1:
            interval = weighted_interval(np.ones(len(values)), values, span, self._risks(constraint), self.samples)
        else:
            shuffled = np.random.default_rng(0).permutation(values)
            below, above = (bounded_interval(shuffled, span, each) for each in self._risks(constraint))
            interval = below._replace(upper=above.upper)
        finding = self._judged(constraint, interval, float(values.mean()), float(misses.mean()))
        return finding, (values - values.mean()) / len(values)

    def improvement(
        self, returns: np.ndarray, reward_range: tuple[float, float] | None, baseline: Baseline, bounds: Bounds | None
    ) -> Improvement:
        whole = returns[self.are_whole]
        span = checked_range(reward_range, whole) if reward_range else seen_span(whole, whole[0], self.horizon)
        bounds = bounds or partial(gain_interval, self.weights, baseline.weights, self.are_whole, self.samples)
        lower, upper, method = bounds(returns, span, self._other_risk)
        theirs = replace(self, weights=baseline.weights * self.are_whole).mean(returns)
        gain = float(np.clip(self.mean(returns) - theirs, lower, upper))
        method = method if reward_range else "approximate"
        return Improvement(gain, float(lower), float(upper), method, baseline.name, theirs)

    @property
    def _other_risk(self) -> float:
        """Of each end that shows no budget to be kept: one of each constraint's, and two of the improvement's."""
        return self.risk / (2 if self.budgets else 1) / (self.budgets + 2)

    def _risks(self, constraint: Constraint) -> tuple[float, float]:
        """Return those of the lower bound and of the upper."""
        risks = self._other_risk, deciding_risk(self.risk, self.budgets)
        return risks[::-1] if constraint.on_the_mean().sign > 0 else risks

    def _unless_seldom(self, constraint: Constraint, finding: Finding) -> Finding:
        """Where the logs show too little of the controller, more would not decide. A group may just be small."""
        covered = self.weights.mean() + 3 * self.weights.std() / math.sqrt(len(self.weights))
        is_small = constraint.by is not None and self.effective < FEWEST and finding.episodes_to_decide
        if finding.verdict == "undecided" and not is_small and (self.effective < FEWEST or covered < 1 - 1e-6):
            share = min(float(self.weights.mean()), 1.0)
            return replace(finding, episodes_to_decide=None, steps_to_decide=None, cause=SELDOM.format(share))
        return finding

    def _judged(self, constraint: Constraint, interval: Interval, mean: float, misses: float) -> Finding:
        judged, mean = constraint.on_the_mean(), float(np.clip(mean, *interval[:2]))
        finding = finding_of(constraint, interval, mean, misses)
        if not judged.episode_range:
            finding = replace(finding, method="approximate")
        if finding.verdict != "undecided" or not abs(mean - judged.budget) > 0:
            return finding
        radius = interval.radius_toward(judged.budget, mean)
        needed = rounded(1.2 * len(self.weights) * (radius / (mean - judged.budget)) ** 2)
        cause = SAME_LOGGER if needed else None
        return replace(finding, episodes_to_decide=needed, steps_to_decide=rounded(needed * self.length), cause=cause)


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


def weighted_interval(
    weights: np.ndarray,
    totals: np.ndarray,
    span: tuple[float, float],
    risks: tuple[float, float],
    samples: Samples | None = None,
) -> Interval:
    """Give an episode the weight 0 if its total is not known. That counts against both bounds."""
    (low, high), totals = span, totals.clip(*span)
    above = betting_lower(weights * (totals - low), risks[0], samples)
    below = betting_lower(weights * (high - totals), risks[1], samples)
    return within(low + above, high - below, low, high)


def weighted_rate_upper(
    weights: np.ndarray,
    samples: Samples | None,
    signal: np.ndarray,
    per: np.ndarray,
    highest: float,
    most_per: float,
    risk: float,
) -> float:
    """Bound a rate as `rate_upper` does, by the bound from above on the mean of `signal − rate · per`."""
    if not (counted := weights @ per):
        return math.inf

    def excess(rate: float) -> float:
        worst = highest + max(-rate, 0) * most_per
        return betting_lower(weights * (worst - signal + rate * per).clip(min=0), risk, samples) - worst

    estimate = float(weights @ signal / counted)
    width = (abs(highest) + abs(estimate) * most_per or 1.0) * math.sqrt(len(per)) / counted
    return least_ruled_out(excess, estimate, width)


def gain_interval(
    weights: np.ndarray,
    theirs: np.ndarray,
    are_whole: np.ndarray,
    samples: Samples,
    returns: np.ndarray,
    span: tuple[float, float],
    risk: float,
) -> Interval:
    """Bound the policy's mean return less a baseline's, whose weights are `theirs`. Where they agree, noise cancels."""
    (low, high), returns = span, returns.clip(*span)
    width = high - low
    above, below = (
        betting_lower(are_whole * (weights * each + theirs * (width - each)), risk, samples) - width
        for each in (returns - low, high - returns)
    )
    return within(above, -below, -width, width)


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
