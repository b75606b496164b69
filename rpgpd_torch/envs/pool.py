"""Playing whole episodes in lockstep, so that one call of the policy serves many of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from rpgpd_torch.envs.adapters.array_player import can_play_arrays, play_arrays
from rpgpd_torch.envs.adapters.array_signals import NotArraysError
from rpgpd_torch.envs.adapters.separate import SeparateBatch
from rpgpd_torch.envs.adapters.table_player import TablePlayer, can_play_table
from rpgpd_torch.envs.adapters.vector import VectorBatch
from rpgpd_torch.envs.batch import Batch, EnvironmentSpec, Frame
from rpgpd_torch.envs.episodes import Episodes, join_masks
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.envs.source import Source

Result = TypeVar("Result")


class Player(Protocol):
    """A `Pool`, here or spread over workers."""

    @property
    def spec(self) -> EnvironmentSpec: ...

    def play(
        self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool = True, in_sequence: bool = False
    ) -> Episodes:
        """Play one episode for each seed; if `in_sequence`, one after another in each process."""

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        """Run a job where episodes are played: on this pool, or on a worker's."""

    def close(self) -> None: ...


@dataclass
class Pool:
    """Plays the copies of a source in this process.

    Attributes:
        stepwise: Whether a batched simulator has returned what can only be read copy by copy.
    """

    source: Source
    spec: EnvironmentSpec
    stepwise: bool = False

    def play(
        self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool = True, in_sequence: bool = False
    ) -> Episodes:
        envs = self.source.take(1 if in_sequence else len(seeds))
        if self.source.adapter is SeparateBatch and hasattr(rule, "table") and can_play_table(envs[0], self.spec):
            return TablePlayer(self.spec, rule.table).play(envs[: self.source.width], seeds, draws, keep)
        if self.source.adapter is VectorBatch and not self.stepwise and can_play_arrays(envs[0], self.spec):
            try:
                return play_arrays(envs[0], self.spec, rule, seeds, draws, keep)
            except NotArraysError:
                # The same episodes are played again. Nothing that was seen of them has been used.
                self.stepwise = hasattr(rule, "on_device")
        batch = self.source.adapter(envs, self.spec, 1 if in_sequence else self.source.width)
        return play_episodes(batch, rule, seeds, draws, keep)

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        return job(self)

    def close(self) -> None:
        """The source's owner releases its copies."""


def play_episodes(batch: Batch, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool) -> Episodes:
    """Play one episode for each seed. Each follows from its own seed and draws, however they are shared out.

    Args:
        draws: `[episode, stage, ...]`, the uniform numbers that pick the actions.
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
    sample, tracked = batch.spec.actions.sample, batch.spec.spending.columns
    totals = np.zeros((len(seeds), len(tracked)))
    frame: Frame | None = batch.reset(seeds)
    while frame is not None:
        stage, running = len(frames), frame.running
        distribution = rule(frame.observations, stage, totals[running] if tracked else totals[: len(running)])
        choices.append(sample(distribution, draws[running, stage], frame.masks))
        frames.append(frame if keep else frame._replace(observations=nothing))
        frame = batch.step(choices[-1])
        if tracked:
            totals[running] += batch.latest_signals()[:, tracked]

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
