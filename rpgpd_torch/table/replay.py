"""The replay of a table: transition counts of the last batch alone, or of everything so far."""

from typing import Literal

from torch import Tensor

from rpgpd_torch.table.counts import TransitionCounter, TransitionCounts
from rpgpd_torch.table.pooling import find_labels, pool

# The factor by which the data grows before the search for changes over the stages is repeated.
RETEST_GROWTH = 1.06


class CountReplay:
    """Keeps the counts between updates, and decides which stages share their data."""

    def __init__(self, counter: TransitionCounter, *, on_policy: bool, pool_stages: bool | Literal["auto"]) -> None:
        self.counter, self.on_policy, self.pool_stages = counter, on_policy, pool_stages
        self.labels: Tensor | None = None
        self.tested_at = 0.0

    @property
    def masked(self) -> bool:
        return self.counter.allowed is not None

    @property
    def needs_masks(self) -> bool:
        return self.counter.masks_vary

    def begin_update(self) -> None:
        if self.on_policy:
            self.counter.clear()
            self.tested_at = 0.0

    def dataset(self) -> TransitionCounts:
        data = self.counter.transitions()
        if self.pool_stages == "auto":
            episodes = float(data.visits[0, 0].sum())
            has_grown = self.labels is not None and self.labels.shape[1] < data.stages
            if has_grown or episodes >= RETEST_GROWTH * self.tested_at:
                self.labels, self.tested_at = find_labels(self.counter), episodes
        return pool(data, self.labels) if self.pool_stages else data
