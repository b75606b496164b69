"""Adding the actor's fresh episodes to the replay."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch

from rpgpd_torch.data.sampler import Sampler
from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.rules import Rule


class Store(Protocol):
    def add_episodes(self, played: Episodes) -> None: ...


@dataclass
class EnvironmentCollector:
    """Really steps environments. `rule` returns the actor's current policy."""

    sampler: Sampler
    rule: Callable[[], Rule]
    store: Store
    device: torch.device

    def collect(self, episodes: int) -> BatchTotals:
        return self.totals(self.play(episodes))

    def play(self, episodes: int) -> Episodes:
        played = self.sampler.play(self.rule(), episodes, keep=True)
        self.store.add_episodes(played)
        return played

    def totals(self, played: Episodes) -> BatchTotals:
        if spending := self.sampler.player.spec.spending:
            played = played.with_misses(spending)
        sums = torch.as_tensor(played.signals.sum(0, keepdims=True), device=self.device)
        return BatchTotals(len(played.lengths), len(played.actions), sums)
