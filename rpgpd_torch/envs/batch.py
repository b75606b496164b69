"""The one interface between the learner and any environment: a batch of episodes, in arrays.

A batch plays in waves. All episodes of a wave start together and are played to their ends, so none is favoured for
being short. Each kind of environment has an adapter in `envs.adapters`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.spending import Spending


@dataclass(frozen=True)
class EnvironmentSpec:
    """How to read an environment, and how to act in it."""

    observations: Rows
    actions: Actions
    signals: Signals
    horizon: int
    use_masks: bool
    spending: Spending


class Frame(NamedTuple):
    """The episodes of a wave that wait for an action.

    Attributes:
        running: `[n]`, their positions in the wave.
        observations: `[n, ...]`, encoded.
        masks: `[n, option]`, true where allowed; None if the environment gave none.
    """

    running: np.ndarray
    observations: np.ndarray
    masks: np.ndarray | None


class Batch(Protocol):
    spec: EnvironmentSpec

    def waves(self, seeds: np.ndarray) -> list[np.ndarray]:
        """Split the positions of `seeds` into groups that can be played at once."""

    def reset(self, seeds: np.ndarray) -> Frame:
        """Start a wave, with one episode for each seed."""

    def step(self, choices: np.ndarray) -> Frame | None:
        """Take these choices in the running episodes; return None once all are over."""

    def latest_signals(self) -> np.ndarray:
        """Return `[n, signal]` of the last step, for the episodes that took it."""

    def signals(self) -> np.ndarray:
        """Return `[step, signal]` for the whole wave, in the order of its frames."""

    def terminated(self) -> np.ndarray:
        """Return `[episode]`: whether each one ended, rather than being cut short."""

    def last_observations(self) -> np.ndarray:
        """Return `[episode, ...]`, encoded. They are meaningless after termination."""
