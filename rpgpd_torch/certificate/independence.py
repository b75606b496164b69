"""Tests of whether the episodes of a vector environment are a sample of whole, independent ones."""

import numpy as np
from scipy import stats

# A sound environment fails a test with at most about this chance. That costs it wider bounds or a slower trial.
CHANCE = 5e-4
# There are many figures, so each is suspect only if a normal law would give its spread with this chance.
SUSPECT = 1e-7
# A figure that varies by less than this share of its size is constant, but for a solver's rounding.
JITTER = 1e-4


def shares_a_draw(values: np.ndarray, units: np.ndarray) -> bool:
    """Whether the copies of one reset move together, as under one weather.

    If they are independent, shuffling each copy's values over the resets changes nothing, however the copies differ.

    Args:
        values: `[reset, copy, figure]`, NaN where an episode failed.
        units: `[figure]`, the least size that each is taken to have.
    """
    random = np.random.default_rng(0)
    for scores in map(_standardised, np.moveaxis(values, 2, 0), units):
        found, (copies, resets) = _spread(scores), scores.shape
        is_suspect = copies > 1 and stats.chi2.sf(found / copies * (resets - 1) / resets, resets - 1) < SUSPECT
        # Rare events have heavier tails, so the spread must beat that of shuffles too, by more than rounding.
        shuffled = (_spread(random.permuted(scores, axis=1)) for _ in range(int(1 / CHANCE)))
        if is_suspect and all(each < 0.999 * found for each in shuffled):
            return True
    return False


def _spread(scores: np.ndarray) -> float:
    return float(np.square(scores.sum(0)).sum())


def _standardised(values: np.ndarray, unit: float) -> np.ndarray:
    """Return `[copy, reset]` with mean 0 and variance 1, for the copies whose values vary by more than jitter."""
    values = np.ma.masked_invalid(values.T)
    centred, size = (values - values.mean(1, keepdims=True)).filled(0.0), np.abs(values).max(1).filled(0.0)
    deviation = centred.std(1)
    varies = deviation > JITTER * size.clip(min=unit)
    return (centred[varies] / deviation[varies, None]).astype(np.float32)


def firsts_are_shorter(lengths: np.ndarray, truncated: np.ndarray, is_first: np.ndarray) -> bool:
    """Whether the first episodes after a reset end sooner than later ones, or are more often timed out early."""
    early = truncated & (lengths < lengths.max())
    return bool(is_first.any() and not is_first.all()) and any(
        np.ptp(each) and stats.mannwhitneyu(each[is_first], each[~is_first], alternative="greater").pvalue < CHANCE
        for each in (-lengths, 1 * early)
    )
