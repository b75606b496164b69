"""Who plays training's episodes: the actor, and a baseline where there is one."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch

from rpgpd_torch.algorithms.bank import FEWEST, Bank
from rpgpd_torch.envs.actors import Controller, Rule
from rpgpd_torch.envs.reach import reseeded
from rpgpd_torch.envs.sampler import Sampler
from rpgpd_torch.episodes import BatchTotals, Episodes
from rpgpd_torch.sources.simulator import TrainingSampler

# While the learner is held back, the baseline plays this share of a batch before the bank is asked again.
TOP_UP = 1 / 8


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


@dataclass
class Baseline:
    """Its episodes have seeds of their own, from the `sampler`, and go to the learner's data through `store`.

    Attributes:
        is_imitated: False if the run begins with an earlier run's policy instead.
        checked: The episodes of the checks, which the bank counts once, before the first update.
        episodes: How many it has played in training.
    """

    controller: Controller
    sampler: TrainingSampler
    collector: EnvironmentCollector
    store: Callable[[Episodes], None]
    bank: Bank | None
    is_imitated: bool
    checked: list[Episodes]
    episodes: int = 0

    def collect(self, most: int, wanted: int, *, imitates: bool) -> tuple[BatchTotals, bool]:
        """Play up to `most` episodes of a batch of `wanted`. Return their totals, and whether the learner played."""
        if imitates:
            return self._play(most), False
        if self.bank is None:
            return self.collector.collect(most), True
        # An episode that has once stopped the run is replaced by another if it fails again, and both spend.
        accounts = self.sampler.problem.accounts
        spare, skipped = len(set(accounts.stopped_by)), accounts.skipped_episodes
        if (affordable := int(min(most, self.bank.affordable() - spare))) <= 0:
            return self._play(min(most, max(math.ceil(TOP_UP * wanted), FEWEST - self.episodes))), False
        with self.bank.at_risk(affordable + spare):
            played = self.collector.play(affordable)
        self.bank.add_lost(accounts.skipped_episodes - skipped)
        self.bank.add(self._totals(played), of_baseline=False)
        return self.collector.totals(played), True

    def figures(self) -> dict[str, Any]:
        """Return what a summary shows."""
        return {"baseline_episodes": self.episodes} | ({"overspend": self.bank.figures()} if self.bank else {})

    def warn_if_alone(self, episodes: int) -> None:
        """Tell the user if, of that many in all, the learner has played next to none."""
        if self.bank and self.episodes > max(0.9 * episodes, FEWEST):
            warnings.warn(
                f"overspend let the learner play only {episodes - self.episodes:,} of {episodes:,} episodes. It plays "
                "when the baseline has saved enough for the worst episode: train for longer, narrow the episode_range, "
                "or give a baseline that spends less.",
                stacklevel=1,
            )

    def _play(self, episodes: int) -> BatchTotals:
        # A baseline that is random then does the same after a resume.
        with reseeded(self.controller.generators, int(self.sampler.choices.integers(2**31))):
            played = self.sampler.play(self.controller, episodes, keep=True)
        played = replace(played, actions=self.controller.actions.learnt.nearest(played.actions))
        self.store(played)
        if self.bank is not None:
            for each in self.checked if not self.episodes else ():
                self.bank.add(self._totals(each), of_baseline=False)
            self.bank.add(self._totals(played), of_baseline=True)
            self.bank.require_sound_baseline(self.controller.name)
        self.episodes += episodes
        return self.collector.totals(played)

    def _totals(self, played: Episodes) -> np.ndarray:
        spending = self.sampler.player.spec.spending
        return (played.with_misses(spending) if spending else played).totals()[:, 1:]
