"""An environment's checks over its whole use: the probe before, and replays after training and after a trial."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rpgpd_torch.envs.adapters.separate import SeparateBatch
from rpgpd_torch.envs.adapters.vector import VectorBatch
from rpgpd_torch.envs.checks import findings as found
from rpgpd_torch.envs.checks.findings import Findings
from rpgpd_torch.envs.checks.probe import ENOUGH, Report, probe
from rpgpd_torch.envs.checks.replays import Pass, Replayer, all_match
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.pool import Player, Pool, play_episodes
from rpgpd_torch.envs.rules import RepeatingRule
from rpgpd_torch.envs.source import Source

# Of a trial's episodes, at most this share is played again.
REPLAYED_SHARE = 1 / 16


class Played(NamedTuple):
    """Some episodes of a trial, with their seeds, and a function that plays them `again` in the same way."""

    seeds: np.ndarray
    episodes: Episodes
    again: Callable[[], Episodes]


class Audit:
    """Keeps the findings of every check. Its episodes are played where the `player` plays, which may be on a worker.

    Attributes:
        generation: The source's, when the probe ended.
    """

    def __init__(self, source: Source, player: Player) -> None:
        self.source, self.player = source, player
        self.is_vector, self.generation = source.adapter is VectorBatch, 0

    @cached_property
    def report(self) -> Report:
        """The probe runs once, on first use."""
        report, source = self.player.call(probe), self.source
        source.width, source.kept, source.local = report.width, report.kept, report.local
        if source.local:
            source.take(1)
        self.generation = source.generation
        return report

    @property
    def findings(self) -> Findings:
        return self.report.findings

    @contextmanager
    def use(self) -> Iterator[None]:
        """Surround training or a trial. State that builds up over many episodes shows in replays at the end."""
        self.source.in_use = True
        try:
            self.findings.announce()
            before = self._sentinels()
            if not all_match(self._sentinels(), before):
                self.findings.varies()
                before = []
            yield
            if self.source.generation != self.generation:
                self.doubt_restart(self.source.birth)
            if before and self._can_replay and not all_match(self._sentinels(), before):
                if any(all_match(self._sentinels(), before) for _ in range(2 * ENOUGH)):
                    self.findings.varies()
                else:
                    self.findings.doubt(found.MEMORY)
            self.findings.announce()
        finally:
            self.player.close()
            self.source.release()

    def doubt_restart(self, earlier: dict[str, str]) -> None:
        """Doubt the environment if a generator that ignores the seed starts as it did `earlier`."""
        if same := [path for path, state in self.report.origin.items() if earlier.get(path) == state]:
            self.findings.doubt(found.RESTARTED.format(same[0]))

    def confirms(self, trial: Sequence[Played]) -> bool:
        """Play a few of a trial's episodes again, each alone. The policy reaches states that the probe did not.

        Returns:
            False if the trial must be played anew, in the way that has now been found to be right.
        """
        if not self.findings.seeded or not self._can_replay or self.is_vector:
            return True
        for played in trial:
            for position in _worth_replaying(played.episodes):
                original = played.episodes.select([position])
                replay = partial(_replay, seed=played.seeds[[position]], original=original)
                if not self.player.call(partial(replay, copies=1))[0].matches(original):
                    return self._explain(played, partial(replay, copies=self.source.width))
        return True

    def _explain(self, played: Played, in_every_copy: Callable[[Pool], Pass]) -> bool:
        if not played.again().matches(played.episodes):
            self.findings.varies()
            return False
        alone = self.player.call(in_every_copy)
        if not all(each.matches(alone[0]) for each in alone):
            self.findings.doubt(found.UNLIKE_COPIES)
        elif self.source.width == 1:
            self.findings.doubt(found.MEMORY)
        else:
            self.findings.note(found.INTERFERENCE)
            self.source.go_alone()
            return False
        return True

    def _sentinels(self) -> Pass:
        return self.player.call(partial(_sentinels, pinned=list(self.report.origin))) if self._can_replay else []

    @property
    def _can_replay(self) -> bool:
        return self.report.reference is not None and not self.findings.doubts


def _sentinels(pool: Pool, pinned: list[str]) -> Pass:
    """Play one script of random actions, and the two that hold an action."""
    replayer = Replayer(pool.source, pool.spec)
    replayer.pinned = pinned
    return [replayer.alone(each) for each in replayer.scripts[-3:]]


def _replay(pool: Pool, seed: np.ndarray, original: Episodes, copies: int) -> Pass:
    """Take the actions of `original` in up to that many of the open copies, one after another.

    The policy's own actions could differ, by rounding in another batch.
    """
    source, rule = pool.source, RepeatingRule(pool.spec.actions, original.actions)
    groups = [source.take(1)]
    if source.adapter is SeparateBatch:
        groups = [[env] for env in source.envs[:copies]]
    draws = np.full((1, pool.spec.horizon, *pool.spec.actions.choice_shape), 0.5)
    return [play_episodes(source.adapter(each, pool.spec, 1), rule, seed, draws, keep=False) for each in groups]


def _worth_replaying(episodes: Episodes) -> list[int]:
    """Return the first episode and the last, and those with a signal's highest and lowest totals."""
    totals = episodes.totals()[:, ::-1]
    extremes = np.column_stack([totals.argmax(0), totals.argmin(0)]).ravel().tolist()
    return list(dict.fromkeys([0, len(totals) - 1, *extremes]))[: max(int(REPLAYED_SHARE * len(totals)), 1)]
