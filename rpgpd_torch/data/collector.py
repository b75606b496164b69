"""Playing a policy in Gymnasium environments."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.pool import Rule
from rpgpd_torch.limits import require_memory

# The most uniform numbers that are drawn at once: one for each stage of each episode.
MOST_DRAWS = 4_000_000
# The least that an episode takes while it is played and kept.
BYTES_PER_EPISODE = 200


@dataclass(frozen=True)
class Batch:
    """What some fresh episodes came to.

    Attributes:
        episodes: In each run.
        steps: In the run that took the most.
        sums: `[run, signal]`, over all the episodes.
    """

    episodes: int
    steps: int
    sums: Tensor

    def __add__(self, other: "Batch") -> "Batch":
        return Batch(self.episodes + other.episodes, self.steps + other.steps, self.sums + other.sums)

    @property
    def means(self) -> Tensor:
        return self.sums / self.episodes


class Collector(Protocol):
    """A source of episodes. A policy is a table of probabilities, `[run, stage, action, state]`, or a `Rule`."""

    def collect(self, policy: Any, episodes: int, store: Any) -> Batch:
        """Play `episodes` episodes in each run and add them to `store`."""

    def totals(self, policy: Any, episodes: int) -> np.ndarray:
        """Play a single run's policy and return each episode's totals, `[episode, signal]`."""

    def close(self) -> None:
        """Release the environments. They are made again when next needed."""


class Player(Protocol):
    """A `Pool`, here or spread over workers."""

    horizon: int

    def play(self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool = True) -> Episodes: ...

    def close(self) -> None: ...


class TableRule:
    """The `Rule` of a single run's table."""

    def __init__(self, policy: Tensor) -> None:
        (self.table,) = policy.mT.cpu().numpy()

    def __call__(self, states: np.ndarray, stage: int) -> np.ndarray:
        return self.table[stage][states]


class EnvironmentCollector:
    """Collects by really stepping environments."""

    saved = ("resets", "choices")

    def __init__(
        self, player: Player, constraints: Sequence[Constraint], seed: np.random.SeedSequence, device: torch.device
    ) -> None:
        self.player, self.constraints, self.device = player, constraints, device
        self.resets, self.choices = map(np.random.default_rng, seed.spawn(2))
        self._warned = False

    def collect(self, policy: Tensor | Rule, episodes: int, store: Any) -> Batch:
        played = self.play(policy, episodes, keep=True)
        store.add_episodes(played)
        sums = torch.as_tensor(played.signals.sum(0, keepdims=True), device=self.device)
        return Batch(episodes, len(played.actions), sums)

    def totals(self, policy: Tensor | Rule, episodes: int) -> np.ndarray:
        return self.play(policy, episodes, keep=False).totals()

    def close(self) -> None:
        self.player.close()

    def play(self, policy: Tensor | Rule, episodes: int, *, keep: bool) -> Episodes:
        rule, horizon = TableRule(policy) if isinstance(policy, Tensor) else policy, self.player.horizon
        require_memory(episodes * BYTES_PER_EPISODE, f"a batch of {episodes:,} episodes", "Lower episodes_per_update.")
        seeds, most = self.resets.integers(2**31, size=episodes), max(MOST_DRAWS // horizon, 1)
        shares = [seeds[first : first + most] for first in range(0, episodes, most)]
        played = Episodes.join(
            [self.player.play(rule, each, self.choices.random((len(each), horizon)), keep) for each in shares]
        )
        for constraint, totals in zip(self.constraints, played.totals().T[1:], strict=True):
            constraint.check_totals(totals)
        shortest = played.lengths[~played.terminated].min(initial=horizon)
        if shortest < horizon and not self._warned:
            self._warned = True
            warnings.warn(
                f"the environment truncated an episode after {shortest} steps, before the horizon of {horizon}. "
                "The critic treats it as cut short, not as ended; budgets apply to the steps that were played.",
                stacklevel=1,
            )
        return played
