"""An environment's checks over its whole use: the probe before, and replays after training and after a trial."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpgpd_torch.envs.adapters.separate import SeparateBatch
from rpgpd_torch.envs.batch import EnvironmentSpec
from rpgpd_torch.envs.checks import findings as found
from rpgpd_torch.envs.checks.findings import Findings
from rpgpd_torch.envs.checks.probe import ENOUGH, Probe
from rpgpd_torch.envs.checks.replays import Replayer, all_match
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.pool import Player, Rule, play_episodes
from rpgpd_torch.envs.source import Source

# Of a trial's episodes, at most this share is played again.
REPLAYED_SHARE = 1 / 16


class Played(NamedTuple):
    """Some episodes of a trial, with what it takes to play them again."""

    seeds: np.ndarray
    draws: np.ndarray
    episodes: Episodes


class Audit:
    """Runs the `probe` once, on first use, and keeps the `findings` of every check.

    Attributes:
        generation: The source's, when the probe ended.
    """

    def __init__(self, source: Source, spec: EnvironmentSpec) -> None:
        self.source, self.spec, self.findings = source, spec, Findings()
        self.generation = 0

    @cached_property
    def probe(self) -> Probe:
        probe = Probe(Replayer(self.source, self.spec), self.findings)
        probe.run()
        self.generation = self.source.generation
        return probe

    @contextmanager
    def use(self) -> Iterator[None]:
        """Surround training or a trial. State that builds up over many episodes shows in replays at the end."""
        self.source.in_use = True
        try:
            probe = self.probe
            self.source.take(1)
            if probe.origin and self.source.generation != self.generation:
                self.doubt_restart(self.source.birth)
            before = self._sentinels()
            if not all_match(self._sentinels(), before):
                self.findings.varies()
                before = []
            yield
            if before and self._can_replay and not all_match(self._sentinels(), before):
                if any(all_match(self._sentinels(), before) for _ in range(2 * ENOUGH)):
                    self.findings.varies()
                else:
                    self.findings.doubt(found.MEMORY)
        finally:
            self.source.release()

    def doubt_restart(self, earlier: dict[str, str]) -> None:
        """Doubt the environment if a generator that ignores the seed starts as it did `earlier`."""
        if same := [path for path, state in self.probe.origin.items() if earlier.get(path) == state]:
            self.findings.doubt(found.RESTARTED.format(same[0]))

    def confirms(self, player: Player, rule: Rule, trial: Sequence[Played]) -> bool:
        """Play a few of a trial's episodes again, each alone. The policy reaches states that the probe did not.

        Returns:
            False if the trial must be played anew, in the way that has now been found to be right.
        """
        if not self.findings.seeded or not self._can_replay or self.probe.replayer.is_vector:
            return True
        for played in trial:
            for position in _worth_replaying(played.episodes):
                seed, original = played.seeds[[position]], played.episodes.select([position])
                if not self._alone(seed, original, 0).matches(original):
                    return self._explain(player, rule, played, position)
        return True

    def _sentinels(self) -> list[Episodes]:
        """Play one script of random actions, and the two that hold an action."""
        replayer = self.probe.replayer
        return [replayer.alone(each) for each in replayer.scripts[-3:]] if self._can_replay else []

    def _explain(self, player: Player, rule: Rule, played: Played, position: int) -> bool:
        seed, original = played.seeds[[position]], played.episodes.select([position])
        if not player.play(rule, played.seeds, played.draws, keep=False).matches(played.episodes):
            self.findings.varies()
            return False
        alone = [self._alone(seed, original, copy) for copy in range(len(self.source.envs))]
        if not all(each.matches(alone[0]) for each in alone):
            self.findings.doubt(found.UNLIKE_COPIES)
        elif self.source.width == 1:
            self.findings.doubt(found.MEMORY)
        else:
            self.findings.note(found.INTERFERENCE)
            self.source.go_alone()
            return False
        return True

    def _alone(self, seed: np.ndarray, original: Episodes, copy: int) -> Episodes:
        """Take the same actions as in `original`. The policy's own could differ, by rounding in another batch."""
        envs = self.source.take(copy + 1)
        batch = self.source.adapter(envs[copy:] if self.source.adapter is SeparateBatch else envs, self.spec, 1)
        actions = np.arange(self.spec.actions.size)

        def rule(rows: np.ndarray, stage: int) -> np.ndarray:
            return (actions == original.actions[min(stage, len(original.actions) - 1)])[None]

        return play_episodes(batch, rule, seed, np.full((1, self.spec.horizon), 0.5), keep=False)

    @property
    def _can_replay(self) -> bool:
        return self.probe.reference is not None and not self.findings.doubts


def _worth_replaying(episodes: Episodes) -> list[int]:
    """Return the first episode and the last, and those with a signal's highest and lowest totals."""
    totals = episodes.totals()[:, ::-1]
    extremes = np.column_stack([totals.argmax(0), totals.argmin(0)]).ravel().tolist()
    return list(dict.fromkeys([0, len(totals) - 1, *extremes]))[: max(int(REPLAYED_SHARE * len(totals)), 1)]
