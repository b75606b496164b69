"""Bounds on a policy's mean total from another's episodes, by betting on importance weights.

A *weight* is the product of the policy's chances of an episode's actions, over the logger's. For any x ≥ 0 the mean of
weight · x is at most the policy's mean of x, and it is less if the policy does what the logger never could. Weights
have no upper limit, so only bounds from below are to be had: one on total − least, and one on most − total. The idea
is from Waudby-Smith et al., *Anytime-valid off-policy inference for contextual bandits*.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from rpgpd_torch.certification.bounds import Interval

# The most of its capital that a gambler stakes on one episode.
MOST_STAKE = 0.95
# The share of the first capital that goes to the gambler who plans its stakes.
PLANNER = 2 / 3


class Samples(NamedTuple):
    """Episodes that may depend on each other count as one sample.

    Attributes:
        positions: `[episode]`, that of its sample.
        largest: The most episodes that one sample can have.
    """

    positions: np.ndarray
    largest: int


def betting_lower(values: np.ndarray, risk: float, samples: Samples | None = None) -> float:
    """Bound the mean of values that are not negative, and may be of any size.

    Gamblers stake a share of their capital on the next sample passing a candidate mean. At or above the true mean no
    game is in their favour, so their capital together reaches 1 / risk with a chance of at most `risk`. One sets each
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
    return _within(low + above, high - below, low, high)


def gain_interval(
    weights: np.ndarray,
    returns: np.ndarray,
    are_whole: np.ndarray,
    span: tuple[float, float],
    risk: float,
    samples: Samples | None = None,
) -> Interval:
    """Bound the policy's mean return less the logger's. Where a weight is near 1, the episode's luck cancels."""
    (low, high), returns = span, returns.clip(*span)
    width = high - low
    above, below = (
        betting_lower(are_whole * (width + (weights - 1) * each).clip(min=0), risk, samples) - width
        for each in (returns - low, high - returns)
    )
    return _within(above, -below, -width, width)


def effective_size(weights: np.ndarray) -> float:
    """Return about how many of the policy's own episodes would say as much (Kish's measure)."""
    shares = weights / weights.max() if weights.any() else weights
    return float(shares.sum() ** 2 / np.square(shares).sum()) if weights.any() else 0.0


def _within(lower: float, upper: float, low: float, high: float) -> Interval:
    """Bounds that cross show weights that are too large. They then say nothing."""
    return Interval(lower, upper, "betting") if lower <= upper else Interval(low, high, "betting")
