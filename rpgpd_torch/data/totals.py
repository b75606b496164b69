"""The sums of a batch of episodes."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class BatchTotals:
    """What some fresh episodes came to.

    Attributes:
        episodes: In each run.
        steps: In the run that took the most.
        sums: `[run, signal]`, over all the episodes.
    """

    episodes: int
    steps: int
    sums: Tensor

    def __add__(self, other: "BatchTotals") -> "BatchTotals":
        return BatchTotals(self.episodes + other.episodes, self.steps + other.steps, self.sums + other.sums)

    @property
    def means(self) -> Tensor:
        return self.sums / self.episodes
