"""What a network's critic is charged for a budget on single episodes."""

from dataclasses import replace

import numpy as np

from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.spending import Spending

# The weight of a new batch in the running means.
RATE = 0.1
# While all episodes miss, the signal counts for this many misses over the totals' usual distance from the bound.
GRADE = 3.0


class Grading:
    """Adds the signal itself to each miss, which gives a direction at every step. The multipliers see true misses.

    From misses alone a network learns nothing while all episodes miss, and then only to give up at the bound. The
    signal counts for less as misses get rare, and where a single step can decide an episode.

    Attributes:
        means: `[3, limit]`, running means of the misses, the totals' distance from the bound and the largest step.
    """

    def __init__(self, spending: Spending) -> None:
        self.spending, self.means, self.weight = spending, np.zeros((3, len(spending.limits))), 0.0

    def __call__(self, played: Episodes) -> Episodes:
        columns, charged = self.spending.columns, played.with_misses(self.spending)
        signs, bounds = np.array([(each.sign, each.budget) for each in self.spending.limits]).T
        spent, signals = played.signals[:, columns], charged.signals.copy()
        latest = charged.totals()[:, columns].mean(0), np.abs(charged.last_spent - bounds).mean(0), np.abs(spent).max(0)
        self.weight += RATE * (1 - self.weight)
        self.means += RATE / self.weight * (latest - self.means)
        misses, distance, step = self.means
        scale = distance + GRADE * step
        signals[:, columns] -= signs * GRADE * np.sqrt(misses) * distance / np.where(scale > 0, scale, 1) ** 2 * spent
        return replace(charged, signals=signals)
