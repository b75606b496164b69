"""A test of whether a trial's episodes depend on their order, for environments that cannot be replayed."""

import numpy as np
from scipy import stats

# A statistic is suspect beyond this many standard deviations. Rare events have heavier tails than a normal law, so
# it must then also beat this many shuffles.
SUSPECT = 4.0
SHUFFLES = 1000
FEWEST_EPISODES = 20
MOST_EPISODES = 20_000


def depends_on_order(totals: np.ndarray, *, may_alternate: bool) -> bool:
    """Whether the totals drift, or resemble their neighbours, more than independent ones would.

    Args:
        may_alternate: Whether neighbours may be more unlike than chance, as when each comes from another member.
    """
    if len(totals) > MOST_EPISODES:
        totals = np.concatenate([totals[: MOST_EPISODES // 2], totals[-MOST_EPISODES // 2 :]])
    # Sums of the same steps in another order differ by rounding.
    ranks = stats.rankdata(totals.astype(np.float32))
    if len(totals) < FEWEST_EPISODES or not np.ptp(ranks):
        return False
    ranks, clock = stats.zscore(ranks), stats.zscore(np.arange(len(ranks)))

    def score(order: np.ndarray) -> float:
        drift, likeness = clock @ order, order[1:] @ order[:-1]
        return float(max(abs(drift), likeness if may_alternate else abs(likeness)) / np.sqrt(len(order)))

    found, random = score(ranks), np.random.default_rng(0)
    return found > SUSPECT and all(score(random.permutation(ranks)) < found for _ in range(SHUFFLES))
