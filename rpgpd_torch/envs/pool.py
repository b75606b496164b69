"""Playing whole episodes in lockstep, so that one call of the policy serves many of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from rpgpd_torch.envs.batch import Batch, EnvironmentSpec, Frame
from rpgpd_torch.envs.episodes import Episodes, join_masks
from rpgpd_torch.envs.source import Source
from rpgpd_torch.spaces.actions import sample_actions

Rule = Callable[[np.ndarray, int], np.ndarray]
"""Maps encoded observations and their common stage to probabilities `[n, action]`, up to a factor in each row."""


Result = TypeVar("Result")


class Player(Protocol):
    """A `Pool`, here or spread over workers."""

    @property
    def horizon(self) -> int: ...

    def play(
        self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool = True, in_sequence: bool = False
    ) -> Episodes:
        """Play one episode for each seed; if `in_sequence`, one after another in each process."""

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        """Run a job where episodes are played: on this pool, or on a worker's."""

    def close(self) -> None: ...


@dataclass
class Pool:
    """Plays the copies of a source in this process."""

    source: Source
    spec: EnvironmentSpec

    @property
    def horizon(self) -> int:
        return self.spec.horizon

    def play(
        self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool = True, in_sequence: bool = False
    ) -> Episodes:
        envs = self.source.take(1 if in_sequence else len(seeds))
        batch = self.source.adapter(envs, self.spec, 1 if in_sequence else self.source.width)
        return play_episodes(batch, rule, seeds, draws, keep)

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        return job(self)

    def close(self) -> None:
        """The source's owner releases its copies."""


def play_episodes(batch: Batch, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool) -> Episodes:
    """Play one episode for each seed. Each follows from its own seed and draws, however they are shared out.

    Args:
        draws: `[episode, stage]`, the uniform numbers that pick the actions.
        keep: Whether to return the observations, which take most of the memory.
    """
    waves = batch.waves(seeds)
    played = Episodes.join([_play_wave(batch, rule, seeds[each], draws[each], keep) for each in waves])
    order = np.concatenate(waves)
    return played if (np.diff(order) > 0).all() else played.select(order.argsort())


def _play_wave(batch: Batch, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool) -> Episodes:
    frames: list[Frame] = []
    choices: list[np.ndarray] = []
    nothing = np.empty(0)
    frame: Frame | None = batch.reset(seeds)
    while frame is not None:
        stage = len(frames)
        choices.append(sample_actions(rule(frame.observations, stage), draws[frame.running, stage], frame.masks))
        frames.append(frame if keep else frame._replace(observations=nothing))
        frame = batch.step(choices[-1])

    episode = np.concatenate([each.running for each in frames])
    by_episode = episode.argsort(kind="stable")
    masks = join_masks([each.masks for each in frames], [len(each.running) for each in frames])
    return Episodes(
        lengths=np.bincount(episode),
        terminated=batch.terminated(),
        last_observations=batch.last_observations() if keep else nothing,
        observations=np.concatenate([each.observations for each in frames])[by_episode] if keep else nothing,
        actions=np.concatenate(choices)[by_episode],
        signals=batch.signals()[by_episode],
        masks=None if masks is None else masks[by_episode],
    )
