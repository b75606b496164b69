"""An environment's checks over its whole use: the probe before, and replays after training and after a trial."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.checks.probe import ENOUGH, Report, probe
from rpgpd_torch.checks.replays import Pass, Replayer, all_match
from rpgpd_torch.envs import findings as found
from rpgpd_torch.envs.actors import Actor, Controller, Log, RepeatingRule, Request
from rpgpd_torch.envs.findings import Findings
from rpgpd_torch.envs.sampler import Player, Pool
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.spaces.given import GivenActions

# Of a trial's episodes, at most this share is played again.
REPLAYED_SHARE = 1 / 16


class Played(NamedTuple):
    """Some episodes of a trial, with their seeds, and a function that plays them `again` in the same way.

    Attributes:
        given: What their choices stand for, if a controller made them.
    """

    seeds: np.ndarray
    episodes: Episodes
    again: Callable[[], Episodes]
    given: GivenActions | None = None


class Audit:
    """Keeps the findings of every check. Its episodes are played where the `player` plays, which may be on a worker.

    Args:
        record: Takes note of every episode that the checks play.

    Attributes:
        report: The latest probe's. It is `current` until the source's `changes` are no longer those `probed_with`.
        controller: Plays the checks, in this process, where random actions could overspend.
        earlier: The first states of the generators that ignore the seed, in each earlier life of the environment.
    """

    report: Report

    def __init__(self, player: Player, record: Callable[[Episodes, Log], None]) -> None:
        self.source, self.player, self.record, self.findings = player.source, player, record, Findings()
        self.edition = self.generation = 0
        self.controller: Controller | None = None
        self.earlier: list[dict[str, str]] = []
        self.probed_with: dict[str, Any] | None = None

    @contextmanager
    def use(self, stages: int) -> Iterator[None]:
        """Surround training or a trial with checks of that many stages. What builds up shows in replays at the end."""
        self.source.in_use = True
        try:
            if not self.current or self.report.stages < stages:
                self._probe(stages)
            self.findings.announce()
            sentinels = partial(self._sentinels, stages)
            before = sentinels()
            if not all_match(sentinels(), before):
                self.findings.varies()
                before = []
            yield
            self._check_restart()
            if before and self.current and self._can_replay and not all_match(sentinels(), before):
                if any(all_match(sentinels(), before) for _ in range(2 * ENOUGH)):
                    self.findings.varies()
                else:
                    self.findings.doubt(f"{found.MEMORY}, and change its settings with set_attr")
            self.findings.announce()
        finally:
            self.player.close()
            self.source.release()

    def _probe(self, stages: int) -> None:
        report: Report = self._replaying(partial(probe, findings=self.findings), stages)
        source, self.findings, self.probed_with = self.source, report.findings, self.source.changes
        source.width, source.kept, source.local = report.width, report.kept, report.local
        source.replaceable &= not report.origin
        if source.local:
            source.take(1)
        self.report, self.generation = report, self.generation or source.generation
        self._check_restart()

    def _check_restart(self) -> None:
        """Doubt the environment if a generator that ignores the seed starts as it has done before."""
        origin, is_new = self.report.origin, self.source.generation != self.generation
        for earlier in [*self.earlier, *[self.source.births[0]] * is_new]:
            if same := [path for path, state in origin.items() if earlier.get(path) == state]:
                self.findings.doubt(found.RESTARTED.format(same[0]))

    def confirms(self, trial: Sequence[Played]) -> bool:
        """Play a few of a trial's episodes again, each alone. The policy reaches states that the probe did not.

        Returns:
            False if the trial must be played anew, in the way that has now been found to be right.
        """
        if not self.findings.seeded or not self._can_replay or self.source.kind == "vector":
            return True
        for played in trial:
            for position in _worth_replaying(played.episodes):
                original = played.episodes.select([position])
                rule: Actor = RepeatingRule(self.player.spec.actions, original.actions)
                if played.given:
                    rule = Controller.repeating(played.given, original.actions)
                replay = partial(self._replay, played.seeds[[position]], rule)
                if not all(each.matches(original) for each in replay(1)):
                    return self._explain(played, replay)
        return True

    def _explain(self, played: Played, replay: Callable[[int], Pass]) -> bool:
        if not played.again().matches(played.episodes):
            self.findings.varies()
            return False
        alone = replay(self.source.width)
        if not all(each.matches(alone[0]) for each in alone):
            self.findings.doubt(found.UNLIKE_COPIES)
        elif self.source.width == 1:
            self.findings.doubt(found.MEMORY)
        else:
            self.findings.note(found.INTERFERENCE)
            self.source.go_alone()
            return False
        return True

    def _replay(self, seed: np.ndarray, rule: Actor, copies: int) -> Pass:
        results = self.player.call(partial(_replay, seed=seed, rule=rule, copies=copies))
        for each in results:
            self.record(*each)
        return [episodes for episodes, log in results if not log.failures]

    def _sentinels(self, stages: int) -> Pass:
        return self._replaying(partial(_sentinels, pinned=list(self.report.origin)), stages) if self._can_replay else []

    def _replaying(self, job: Callable[[Replayer], Any], stages: int) -> Any:
        player = getattr(self.player, "pool", self.player) if self.controller else self.player
        while True:
            try:
                result, played = player.call(partial(_with_replayer, job, stages, self.edition, self.controller))
            except ChildProcessError:
                self.edition += 1
                if self.edition >= ENOUGH:
                    raise
            else:
                for each in played:
                    self.record(*each)
                return result

    @property
    def current(self) -> bool:
        return self.probed_with is self.source.changes

    @property
    def _can_replay(self) -> bool:
        return self.report.reference is not None and not self.findings.doubts


def _with_replayer(
    job: Callable[[Replayer], Any], stages: int, edition: int, controller: Controller | None, pool: Pool
) -> tuple[Any, Any]:
    replayer = Replayer(pool, stages, edition, controller)
    return job(replayer), replayer.played


def _sentinels(replayer: Replayer, pinned: list[str]) -> Pass:
    """Play one script of random actions, and the two that hold an action."""
    replayer.pinned = pinned
    return [replayer.alone(each) for each in replayer.scripts[-3:]]


def _replay(pool: Pool, seed: np.ndarray, rule: Actor, copies: int) -> list[tuple[Episodes, Log]]:
    """Repeat an episode's actions by the `rule`, in up to that many of the open copies, one after another.

    The policy's own actions could differ, by rounding in another batch.
    """
    source = pool.source
    groups = [source.take(1)]
    if source.kind == "separate":
        groups = [[env] for env in source.envs[:copies]]
    draws, request = np.full((1, pool.spec.horizon, *pool.spec.actions.choice_shape), 0.5), Request(keep=False)
    return [pool.play(rule, seed, draws, request, lambda count, envs=envs: envs) for envs in groups]


def _worth_replaying(episodes: Episodes) -> list[int]:
    """Return the first episode and the last, and those with a signal's highest and lowest totals."""
    totals = episodes.totals()[:, ::-1]
    extremes = np.column_stack([totals.argmax(0), totals.argmin(0)]).ravel().tolist()
    return list(dict.fromkeys([0, len(totals) - 1, *extremes]))[: max(int(REPLAYED_SHARE * len(totals)), 1)]
