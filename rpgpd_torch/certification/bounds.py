"""Confidence intervals for the mean of independent episode totals. `risk` is each end's probability of error."""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq

# The most of its capital that the betting bound stakes on one episode.
MOST_STAKE = 0.75
# Without a range, one is made of what was seen, and widened by this share at each end.
WIDENING = 0.25


class Interval(NamedTuple):
    lower: float
    upper: float
    method: Literal["binomial", "betting", "approximate"]

    def radius_toward(self, budget: float, mean: float) -> float:
        """Return how far the bound on the side of the `budget` is from the `mean`."""
        return self.upper - mean if budget > mean else mean - self.lower


def sample_means(values: np.ndarray, size: int) -> np.ndarray:
    """Return the mean of each `size` consecutive values, and of those that are left."""
    starts = np.arange(0, len(values), size)
    return values if size == 1 else np.add.reduceat(values, starts) / np.diff(starts, append=len(values))


def one_more_event(values: np.ndarray, span: tuple[float, float] | None, episodes: float) -> float:
    """Return how far one event would move a mean over that many `episodes`. They may have missed a rare one."""
    size = float(np.ptp(values)) or (span[1] - span[0] if span else 1.0)
    return size / episodes


def bounded_interval(totals: np.ndarray, span: tuple[float, float], risk: float) -> Interval:
    """Return finite-sample bounds for totals known to lie in `span`.

    The data picks the method, so each gets half of the risk.
    """
    low, high = span
    shares = ((totals - low) / (high - low)).clip(0, 1)
    coin = np.isin(shares, (0, 1)).all()
    upper = binomial_upper if coin else betting_upper
    ends = high - (high - low) * upper(1 - shares, risk / 2), low + (high - low) * upper(shares, risk / 2)
    return Interval(max(ends[0], low), min(ends[1], high), "binomial" if coin else "betting")


def binomial_interval(outcomes: np.ndarray, risk: float) -> Interval:
    """Return exact bounds on the mean of outcomes that can only be 0 or 1."""
    return Interval(1 - binomial_upper(1 - outcomes, risk), binomial_upper(outcomes, risk), "binomial")


def approximate_interval(totals: np.ndarray, jump: float, risk: float) -> Interval:
    """Return a t interval, widened for a rare deviation of size `jump` that the sample may have missed."""
    count, mean = len(totals), float(totals.mean())
    deviation = float(totals.std(ddof=1)) if count > 1 else 0.0
    radius = stats.t.isf(risk, max(count - 1, 1)) * deviation / math.sqrt(count)
    radius = float(radius) + max(jump, float(np.ptp(totals))) * math.log(1 / risk) / count
    return Interval(mean - radius, mean + radius, "approximate")


def binomial_upper(outcomes: np.ndarray, risk: float) -> float:
    """The Clopper-Pearson bound on the mean of 0/1 outcomes."""
    ones = outcomes.sum()
    return 1.0 if ones == len(outcomes) else float(stats.beta.isf(risk, ones + 1, len(outcomes) - ones))


def betting_upper(shares: np.ndarray, risk: float) -> float:
    """Bound the mean of values in [0, 1] by betting, after Waudby-Smith and Ramdas.

    A gambler bets that each value falls below a candidate mean, with stakes set from earlier values alone.
    At the true mean the game is fair, so by Markov's inequality the capital reaches 1 / risk with probability
    at most `risk`. Candidates at which it does are ruled out.
    """
    goal, seen = math.log(1 / risk), np.arange(2, len(shares) + 2)
    means = (0.5 + shares.cumsum()) / seen
    variances = (0.25 + np.square(shares - means).cumsum()) / seen
    stakes = np.sqrt(2 * goal / (len(shares) * np.r_[0.25, variances[:-1]]))

    def excess(mean: float) -> float:
        allowed = np.minimum(stakes, MOST_STAKE / max(1 - mean, 1e-12))
        return float(np.log1p(allowed * (mean - shares)).sum()) - goal

    if excess(1.0) <= 0:
        return 1.0
    return max(float(brentq(excess, 0.0, 1.0, xtol=1e-14)), float(shares.mean()))


def seen_span(values: np.ndarray, inside: float, horizon: int) -> tuple[float, float]:
    """A signal that has never varied gives no hint of its size, so it is taken to count steps."""
    margin = WIDENING * float(np.ptp(values)) or max(abs(inside), horizon)
    return min(float(values.min()), inside) - margin, max(float(values.max()), inside) + margin


def samples_to_decide(totals: np.ndarray, radius: float, distance: float, risk: float) -> int | None:
    """Estimate when the bound's `radius` will be within the mean's `distance` from the budget."""
    count = len(totals)
    if math.isinf(radius):
        return rounded(100 * count)
    if not distance:
        # If the totals vary, this is a tie by chance: the true distance is a fraction of the radius.
        return 100 * count if np.ptp(totals) else None
    # The part of the radius that is due to the variance shrinks like 1/√n, and the rest like 1/n.
    slow = min(radius, float(totals.std()) * math.sqrt(2 * math.log(2 / risk) / count))
    root = (slow + math.sqrt(slow**2 + 4 * distance * (radius - slow))) / (2 * distance)
    return rounded(1.2 * count * root**2 + 1)


def rounded(number: float) -> int:
    return int(float(f"{number:.2g}"))
