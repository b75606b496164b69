"""Bounds on a rate: the mean of a signal over the mean of another, `per`, which is never negative.

A rate is at most r exactly if the mean of `signal − r · per` is at most 0. So a test of that mean, inverted, bounds it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rpgpd_torch.certification.bounds import MOST_STAKE, Interval, binomial_upper, seen_span
from rpgpd_torch.certification.certificate import Finding, finding_of
from rpgpd_torch.constraints import Constraint

# The part of the risk that goes to the binomial bound on a share. The betting bound has the rest.
BINOMIAL = 0.75

NEVER_COUNTED = "its `per` was 0 throughout, so there is no rate"
WIDE_PER = "a total of its `per` was {:g}. For a guarantee here, the episode_range must hold that too"


class Risks(NamedTuple):
    """The probabilities that the lower bound is wrong, and that the upper is."""

    lower: float
    upper: float

    @classmethod
    def of(cls, constraint: Constraint, deciding: float, other: float) -> "Risks":
        """The `deciding` end is the one that can show the budget to be kept."""
        return cls(deciding, other) if constraint.on_the_mean().sign > 0 else cls(other, deciding)


def rate_upper(signal: np.ndarray, per: np.ndarray, highest: float, most_per: float, risk: float) -> float:
    """Bound the rate by betting, as `betting_upper` does a mean. It is infinite if no rate can be ruled out.

    Args:
        signal, per: `[sample]`, in an order that does not depend on their values.
        highest, most_per: The most that each can be. The second matters only to a negative rate.
    """
    if not per.any():
        return math.inf
    goal, seen, estimate = math.log(1 / risk), np.arange(2, len(per) + 2), float(signal.sum() / per.sum())
    running = np.divide(signal.cumsum(), per.cumsum(), out=np.zeros(len(per)), where=per.cumsum() > 0)
    squares = np.square(signal - running * per).cumsum()

    def excess(rate: float) -> float:
        worst = max(highest + max(-rate, 0) * most_per, 1e-12)
        variances = np.r_[worst**2 / 4, ((worst**2 / 4 + squares) / seen)[:-1]]
        stakes = np.minimum(np.sqrt(2 * goal / (len(per) * variances)), MOST_STAKE / worst)
        return float(np.log1p(stakes * (rate * per - signal)).sum()) - goal

    return least_ruled_out(excess, estimate, (abs(highest) + abs(estimate) * most_per or 1.0) / per.sum())


def least_ruled_out(excess: Callable[[float], float], estimate: float, width: float) -> float:
    """Return the rate at which a test's `excess` turns positive, searching from the `estimate` in steps of `width`."""
    if excess(estimate) >= 0:
        return estimate
    for reach in width * 4.0 ** np.arange(15):
        if excess(estimate + reach) > 0:
            return float(brentq(excess, estimate, estimate + reach, xtol=1e-12 * reach))
    return math.inf


def rate_interval(
    signal: np.ndarray, per: np.ndarray, span: tuple[float, float], most_per: float, risks: Risks
) -> Interval:
    """`span` holds each `signal`."""
    low, high = span
    lower = -rate_upper(-signal, per, -low, most_per, risks.lower)
    upper = rate_upper(signal, per, high, most_per, risks.upper)
    return Interval(max(lower, 0.0) if low >= 0 else lower, upper, "betting")


def share_interval(signal: np.ndarray, per: np.ndarray, risks: Risks, draws: np.ndarray) -> Interval:
    """Bound a rate for which 0 ≤ signal ≤ per ≤ 1, by the tighter of two bounds that share the risk.

    Betting gains from values between 0 and 1. But where most are at the ends, an exact binomial bound is a quarter
    narrower. It takes each sample as an event or none, by its own uniform number among the `draws`.
    """
    betting = rate_interval(signal, per, (0, 1), 1, Risks(*((1 - BINOMIAL) * each for each in risks)))
    events = (draws < signal)[draws < per].astype(float)
    lower = 1 - binomial_upper(1 - events, BINOMIAL * risks.lower)
    upper = binomial_upper(events, BINOMIAL * risks.upper)
    is_tighter = upper - lower < betting.upper - betting.lower
    return Interval(max(lower, betting.lower), min(upper, betting.upper), "binomial" if is_tighter else "betting")


def rate_finding(
    constraint: Constraint,
    signal: np.ndarray,
    per: np.ndarray,
    risks: Risks,
    horizon: int = 1,
    bounds: Callable[..., Interval] = rate_interval,
    weights: np.ndarray | float = 1.0,
) -> Finding:
    """Judge a constraint that has `per`, from each sample's totals.

    Its `episode_range` is taken to hold the totals of `per` too, or 1 if that is more. Where they pass it, only the
    upper bound has a guarantee.

    Args:
        bounds, weights: For weighted or dependent samples: what stands in for `rate_interval`, and the weights.
    """
    span = constraint.episode_range or seen_span(np.r_[signal, 0.0], 0.0, horizon)
    most_per = max(span[1], 1.0)
    is_wide = bool(per.max(initial=0) > most_per * (1 + 1e-6))
    if is_wide:
        most_per = seen_span(per, 0.0, horizon)[1]
    interval = bounds(signal.clip(*span), per, span, most_per, risks)
    widest, signal, per = per.max(initial=0), weights * signal, weights * per
    rate, cause = float(signal.sum() / per.sum()) if per.any() else math.nan, None if per.any() else NEVER_COUNTED
    interval = interval._replace(lower=min(interval.lower, rate), upper=max(interval.upper, rate))
    if is_wide and constraint.episode_range:
        if span[0] >= 0 > constraint.sign and interval.lower <= constraint.budget:
            interval = interval._replace(lower=0.0)
        else:
            interval, cause = interval._replace(method="approximate"), WIDE_PER.format(widest)
    residuals = (signal - rate * per) / per.mean() if per.any() else None
    return replace(finding_of(constraint, interval, rate, math.nan, residuals, risks[constraint.sign < 0]), cause=cause)
