"""The dataset that the critic sees: the last batch alone, or everything so far."""

from typing import Literal

from torch import Tensor

from rpgpd_torch.data.pooling import find_labels, pool
from rpgpd_torch.data.transitions import Tally, Transitions

# The search for changes over the stages is repeated whenever the data has grown by this factor.
RETEST_GROWTH = 1.06


class Replay:
    """Keeps a tally between updates, and decides which stages share their data."""

    saved = ("tally", "labels", "tested_at")

    def __init__(self, tally: Tally, *, on_policy: bool, pool_stages: bool | Literal["auto"]) -> None:
        self.tally, self.on_policy, self.pool_stages = tally, on_policy, pool_stages
        self.labels: Tensor | None = None
        self.tested_at = 0.0

    @property
    def masked(self) -> bool:
        return self.tally.allowed is not None

    def open(self) -> Tally:
        """Return the tally that the next batch is to be added to."""
        if self.on_policy:
            self.tally.clear()
            self.tested_at = 0.0
        return self.tally

    def transitions(self) -> Transitions:
        data = self.tally.transitions()
        if self.pool_stages == "auto":
            episodes = float(data.visits[0, 0].sum())
            if episodes >= RETEST_GROWTH * self.tested_at:
                self.labels, self.tested_at = find_labels(self.tally), episodes
        return pool(data, self.labels) if self.pool_stages else data
