"""Playing a tabulated policy in Gymnasium environments."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.data.transitions import Tally
from rpgpd_torch.envs.pool import Episodes, Pool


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
    """A source of episodes. Policies are probabilities, `[run, stage, action, state]`."""

    def collect(self, policy: Tensor, episodes: int, tally: Tally) -> Batch:
        """Play `episodes` episodes in each run and add them to `tally`."""

    def totals(self, policy: Tensor, episodes: int) -> np.ndarray:
        """Play a single run's policy and return each episode's totals, `[episode, signal]`."""

    def close(self) -> None:
        """Release the environments. They are made again when next needed."""


class EnvironmentCollector:
    """Collects by really stepping a pool of environments."""

    def __init__(self, pool: Pool, seed: np.random.SeedSequence) -> None:
        self.pool = pool
        self.resets, self.choices = map(np.random.default_rng, seed.spawn(2))

    def collect(self, policy: Tensor, episodes: int, tally: Tally) -> Batch:
        played = self._play(policy, episodes)
        target = np.where(played.terminated, tally.states, played.next_state)
        columns = played.stage, played.action * tally.states + played.state, target, played.signals
        stage, source, ends, signals = (torch.as_tensor(each, device=policy.device) for each in columns)
        tally.add_steps(torch.zeros_like(stage), stage, source, ends, signals)
        return Batch(episodes, len(stage), signals.sum(0, keepdim=True))

    def totals(self, policy: Tensor, episodes: int) -> np.ndarray:
        return self._play(policy, episodes).totals()

    def close(self) -> None:
        self.pool.close()

    def _play(self, policy: Tensor, episodes: int) -> Episodes:
        (table,) = policy.cpu().numpy()

        def choose(states: np.ndarray, stage: int) -> np.ndarray:
            thresholds = table[stage, :-1].take(states, axis=1).cumsum(0)
            return (thresholds <= self.choices.random(len(states))).sum(0)

        return self.pool.play(choose, episodes, self.resets)
