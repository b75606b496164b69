"""Noticing an environment that draws its observations from a list, as one made from a data set does."""

import numpy as np

from rpgpd_torch.episodes import Episodes

# Fewer observations than this are a problem's states, and fewer pairs of equal ones say nothing of their number.
FEWEST_ROWS = 50
FEWEST_PAIRS = 10
# Rows repeat at least this many times as often as they would if their entries were drawn apart, as on a grid.
SPARSE = 10
# The most entries of an observation that this is measured on.
MOST_ENTRIES = 256
# In a simulator, episodes that begin alike go on alike in more than this share of cases.
FOLLOWING = 0.05

FEW_ROWS = (
    "the observations repeat, as if drawn from about {:,} distinct rows. If those are a data set, the bounds hold for "
    "these rows, which training may have seen, and not for new rows. Give the table to read_rows, which certifies on "
    "held-out rows"
)


def number_of_rows(played: Episodes) -> int | None:
    """Return about how many rows these independent episodes were drawn from, if they were.

    Two draws from N rows are equal once in N times. Where episodes go on, the next observation must be a new draw:
    otherwise the rows are only the states that a simulator starts in.
    """
    firsts = played.observations[played.starts]
    share = _share_alike(labels := _labels(firsts))
    if share * len(firsts) * (len(firsts) - 1) / 2 < FEWEST_PAIRS or share > 1 / FEWEST_ROWS:
        return None
    varying = firsts[:, (firsts != firsts[0]).any(0)]
    is_one_hot = np.isin(varying, (0, 1)).all() and np.ptp(varying.sum(1)) == 0
    entries = varying.T[:: varying.shape[1] // MOST_ENTRIES + 1]
    if is_one_hot or share < SPARSE * np.prod(list(map(_share_alike, entries))):
        return None
    if (goes_on := played.lengths > 1).any():
        both = _labels(np.concatenate([firsts, played.observations[played.starts[goes_on] + 1]]))
        pairs = labels[goes_on] * len(both) + both[len(firsts) :]
        # Second observations from elsewhere would halve the share.
        if _share_alike(both) < 0.75 * share or _share_alike(pairs) > FOLLOWING * share:
            return None
    return int(float(f"{1 / share:.2g}"))


def _labels(rows: np.ndarray) -> np.ndarray:
    """Number the rows, equal ones alike."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(each.tobytes(), len(numbers)) for each in rows])


def _share_alike(values: np.ndarray) -> float:
    """Return the share of all pairs that are equal."""
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1) / max(len(values) * (len(values) - 1), 1))
