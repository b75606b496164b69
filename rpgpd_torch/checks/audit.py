"""An environment's checks over its whole use: the probe before, and replays after training and after a trial.

A difference between episodes counts as a fault only if it comes up every time. Otherwise it is randomness that the
seed does not control, which is valid.
"""

import re
from collections import ChainMap, Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.checks import replays
from rpgpd_torch.checks.replays import MOST_STAGES, Pass, Replayer, Script, all_match
from rpgpd_torch.envs import findings as found
from rpgpd_torch.envs.actors import Actor, Controller, RepeatingRule, Request, Status
from rpgpd_torch.envs.adapters import FromBatched, shows_last
from rpgpd_torch.envs.findings import Findings
from rpgpd_torch.envs.reach import find_generators, global_generators, reachable
from rpgpd_torch.envs.sampler import Pool, Runner
from rpgpd_torch.envs.wrappers import layers, members
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.spaces.given import GivenActions

# A difference must be seen this many times, or in this many scripts, before it is more than chance.
ENOUGH = 3
# Of a trial's episodes, at most this share is run again.
REPLAYED_SHARE = 1 / 16


class TrialBatch(NamedTuple):
    """Some episodes of a trial, with their seeds, and a function that runs them `again` in the same way.

    Attributes:
        given: What their choices stand for, if a controller made them.
    """

    seeds: np.ndarray
    episodes: Episodes
    again: Callable[[], Episodes]
    given: GivenActions | None = None


@dataclass(frozen=True)
class Report:
    """What a probe has found, in a form that a worker can send.

    Attributes:
        stages, reference: How long the scripts were run, and what they give; None if that varies.
        observations: A few of their observations, encoded.
        origin: The first states of the generators that ignore the seed, by path. Several are parted by spaces.
        width, kept, local: How the source must run from now on.
    """

    findings: Findings
    stages: int
    reference: Pass | None
    observations: np.ndarray
    origin: dict[str, str]
    width: int
    kept: bool
    local: bool


class Audit:
    """Keeps the findings of every check. Its episodes are run by the `runner`, which may be on a worker.

    Args:
        record: Takes note of every episode that the checks run.

    Attributes:
        report: The latest probe's. It is `current` until the source's `changes` are no longer those `probed_with`.
        controller: Runs the checks, in this process, where random actions could overspend.
        earlier: The first states of the generators that ignore the seed, in each earlier life of the environment.
    """

    report: Report

    def __init__(self, runner: Runner, record: Callable[[Episodes, Status], None]) -> None:
        self.source, self.runner, self.record, self.findings = runner.source, runner, record, Findings()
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
            self.runner.close()
            self.source.release()

    def _probe(self, stages: int) -> None:
        findings = self.findings  # The job may travel to a worker, so it must not refer to the audit.
        report: Report = self._replaying(lambda replayer: _Probe(replayer, findings).run(), stages)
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
        for earlier in [*self.earlier, self.source.births[0]] if is_new else self.earlier:
            both = (path for path in origin if path in earlier)
            if same := [path for path in both if {*origin[path].split(" ")} & {*earlier[path].split(" ")}]:
                self.findings.doubt(found.RESTARTED.format(same[0]))

    def confirms(self, trial: Sequence[TrialBatch]) -> bool:
        """Run a few of a trial's episodes again, each alone. The policy reaches states that the probe did not.

        Returns:
            False if the trial must be run anew, in the way that has now been found to be right.
        """
        if not self.findings.seeded or not self._can_replay or self.source.kind == "vector":
            return True
        for rollouts in trial:
            for position in _worth_replaying(rollouts.episodes):
                original = rollouts.episodes.select([position])
                rule: Actor = RepeatingRule(self.runner.spec.actions, original.actions)
                if rollouts.given:
                    rule = Controller.repeating(rollouts.given, original.actions)
                replay = partial(self._replay, rollouts.seeds[[position]], rule)
                if not all(each.matches(original) for each in replay(1)):
                    return self._explain(rollouts, replay)
        return True

    def _explain(self, rollouts: TrialBatch, replay: Callable[[int], Pass]) -> bool:
        if not rollouts.again().matches(rollouts.episodes):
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
        results = self.runner.call(partial(_replay, seed=seed, rule=rule, copies=copies))
        for each in results:
            self.record(*each)
        return [episodes for episodes, status in results if not status.failures]

    def _sentinels(self, stages: int) -> Pass:
        return self._replaying(partial(_sentinels, pinned=list(self.report.origin)), stages) if self._can_replay else []

    def _replaying(self, job: Callable[[Replayer], Any], stages: int) -> Any:
        runner = getattr(self.runner, "pool", self.runner) if self.controller else self.runner
        while True:
            try:
                result, rollouts = runner.call(partial(_with_replayer, job, stages, self.edition, self.controller))
            except ChildProcessError:
                self.edition += 1
                if self.edition >= ENOUGH:
                    raise
            else:
                for each in rollouts:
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
    return job(replayer), replayer.rollouts


def _sentinels(replayer: Replayer, pinned: list[str]) -> Pass:
    """Run one script of random actions, and the two that hold an action."""
    replayer.pinned = pinned
    return [replayer.alone(each) for each in replayer.scripts[-3:]]


def _replay(pool: Pool, seed: np.ndarray, rule: Actor, copies: int) -> list[tuple[Episodes, Status]]:
    """Repeat an episode's actions by the `rule`, in up to that many of the open copies, one after another.

    The policy's own actions could differ, by rounding in another batch.
    """
    source = pool.source
    groups = [source.take(1)]
    if source.kind == "separate":
        groups = [[env] for env in source.envs[:copies]]
    draws, request = np.full((1, pool.spec.horizon, *pool.spec.actions.choice_shape), 0.5), Request(keep=False)
    return [pool.roll_out(rule, seed, draws, request, lambda count, envs=envs: envs) for envs in groups]


def _worth_replaying(episodes: Episodes) -> list[int]:
    """Return the first episode and the last, and those with a signal's highest and lowest totals."""
    totals = episodes.totals()[:, ::-1]
    extremes = np.column_stack([totals.argmax(0), totals.argmin(0)]).ravel().tolist()
    return list(dict.fromkeys([0, len(totals) - 1, *extremes]))[: max(int(REPLAYED_SHARE * len(totals)), 1)]


class _Probe:
    """Runs a few episodes, adds to the `findings`, and sets the source up to run in a way that is right for it."""

    def __init__(self, replayer: Replayer, findings: Findings) -> None:
        self.replayer, self.source, self.findings = replayer, replayer.source, findings
        self.reference: Pass | None = None
        self.origin: dict[str, str] = {}

    def run(self) -> Report:
        replayer, scripts = self.replayer, self.replayer.scripts
        forwards, states = replayer.watch_each(backwards=False)
        backwards, again = replayer.watch_each(backwards=True)
        self.findings.counters = self.findings.suspects = replays.building_up(self.source.envs[0], replayer.history)
        observations = np.stack([each.observations[-1] for each in forwards])
        if running := replays.running_generators(states, again):
            self.findings.unseeded()
            birth, firsts = self.source.births[0], ChainMap(*(each.start for each in states))
            self.origin = {path: birth.get(path) or firsts.get(path, "") for path in running}
            self._check_twins()
            self._check_shared(running)
            replayer.pinned = running
            forwards, backwards = replayer.each(), replayer.each(backwards=True)
        for each in layers(self.source.envs[0]):
            if isinstance(each, FromBatched) and each.is_pool and "seed" in each.env.config:
                self.origin["the pool's seed"] = " ".join(map(str, each.pool_seeds()))
        # Episodes that were cut short cannot show that nothing else is random.
        is_whole = replayer.stages == min(replayer.pool.spec.horizon, MOST_STAGES)
        states[0].before |= self.source.births[0]  # The source has already reset it once.
        idle = replays.drawn_once(scripts, states, forwards) if is_whole and not running else []
        if stuck := replays.repeated_noise(states, running) or [path for path in idle if replayer.is_reseeded(path)]:
            self.findings.doubt(found.CONSTANT_SEED.format(_names(stuck)))

        if all_match(forwards, backwards):
            self.reference = forwards
            if replayer.is_vector:
                self._check_members(forwards)
            else:
                self._check_copies(forwards)
        elif self._has_memory([forwards, backwards]):
            self.findings.doubt(found.MEMORY)
            self._keep_one_copy()
        else:
            self._varies()
        if replayer.is_vector and self._signal_reads_next_episode():
            self.findings.doubt(found.NO_LAST_OBSERVATION)
        if not self.findings.seeded and self.source.kind != "separate":
            # A new one might start the same numbers again.
            self.source.kept = self.source.local = True
        ways = self.source.width, self.source.kept, self.source.local
        return Report(self.findings, replayer.stages, self.reference, observations, self.origin, *ways)

    def _check_twins(self) -> None:
        """Do the generators that ignore the seed start alike in every copy?"""
        source = self.source
        if members(source.envs[0]):
            in_any_member = partial(re.sub, r"\.envs\.\d+", ".envs")
            counts = Counter((in_any_member(path), state) for path, state in source.births[0].items())
            if twins := [path for path, state in self.origin.items() if counts[in_any_member(path), state] > 1]:
                self.findings.doubt(found.TWIN_MEMBERS.format(_names(twins)))
        elif self._has_second_copy() and (
            twins := [path for path, state in self.origin.items() if source.births[1].get(path) == state]
        ):
            self.findings.note(found.TWINS.format(_names(twins)))
            self._keep_one_copy()

    def _check_shared(self, running: list[str]) -> None:
        """Workers would each get a copy of a generator that exists before the environment is made."""
        generators, existing = self.replayer.generators(), find_generators(make=self.source.make).values()
        if any(generators.get(path) in existing for path in running if path not in global_generators()):
            self.source.local = True

    def _check_copies(self, alone: Pass) -> None:
        """Is an episode the same beside others, and in another copy?"""
        replayer, source = self.replayer, self.source
        is_separate = source.kind == "separate"
        if source.width == 1 or (is_separate and not self._has_second_copy()):
            return
        try:
            together = replayer.together(alone)
            if all_match(alone, together):
                return
            if not _recurs(lambda: replayer.together(alone), together):
                self._varies()
                return
            unlike = is_separate and all_match(replayer.each(), alone) and not all_match(replayer.each(copy=1), alone)
        except Exception:  # The same episodes were run alone without a fault.
            unlike = False
        if unlike:
            self.findings.doubt(found.UNLIKE_COPIES)
            self.reference = None
            return
        source.go_alone()
        if _recurs(replayer.each, alone):
            self.findings.note(found.INTERFERENCE)
        elif is_separate and _recurs(replayer.each, replayer.each()):
            self.findings.doubt(found.UNLIKE_COPIES)
        else:
            self._varies()

    def _check_members(self, reference: Pass) -> None:
        """Is an episode of a vector environment the same whatever is done in the other slots?

        A batched simulator may rightly draw all its noise from one generator, so only members are checked.
        """
        if not members(self.source.envs[0]) or self.origin:
            return
        for script, usual in zip(self.replayer.scripts, reference, strict=True):
            changed = Script(script.seeds, np.vstack([script.draws[:1], 0.999999 - script.draws[1:]]))

            def both(script: Script = script, changed: Script = changed) -> Pass:
                return [self.replayer.alone(each).select([0]) for each in (script, changed)]

            if not (other := self.replayer.alone(changed).select([0])).matches(usual.select([0])):
                if _recurs(both, [usual.select([0]), other]):
                    self.findings.doubt(found.MEMBER_INTERFERENCE)
                else:
                    self._varies()
                return

    def _has_memory(self, passes: list[Pass]) -> bool:
        """The scripts gave other episodes backwards than forwards. Is that state, rather than chance?"""
        while len(passes) < 2 * ENOUGH:
            passes.append(self.replayer.each(backwards=len(passes) % 2 == 1))
        first, *later = passes
        if all(all_match(each, later[position % 2]) for position, each in enumerate(later)):
            order_matters = not all_match(*later[:2])
            was_worn_in = sum(not one.matches(other) for one, other in zip(first, later[1], strict=True)) >= ENOUGH
            if order_matters or was_worn_in:
                return True
        if sum(map(_drifts, zip(*passes, strict=True))) >= ENOUGH:
            return True
        # Chance would not take a new copy through the same history.
        return self._has_second_copy() and all(
            all_match(self.replayer.each(backwards=position % 2 == 1, copy=1), each)
            for position, each in enumerate(passes)
        )

    def _signal_reads_next_episode(self) -> bool:
        """Whether a signal can look into a simulator that may reset a copy before its last step is read."""
        env, signals = self.source.envs[0], [each.signal for each in self.replayer.pool.spec.signals.constraints]
        inside = {id(layer) for each in (env, *members(env)) for layer in layers(each)}
        return not shows_last(env) and any(id(each) in inside for _, each in reachable(signals=signals))

    def _has_second_copy(self) -> bool:
        return self.source.kind == "separate" and len(self.source.take(2)) == 2

    def _keep_one_copy(self) -> None:
        if self.source.kind == "separate":
            self.source.go_alone()
            self.source.take(1)
        self.source.kept = self.source.local = True

    def _varies(self) -> None:
        """A counter is not the cause if episodes differ just as well while it is held."""
        self.reference = None
        if self.replayer.vary_with_held(self.findings.suspects):
            self.findings.suspects = []
        self.findings.varies()


def _recurs(roll_out: Callable[[], Pass], result: Pass) -> bool:
    return all(all_match(roll_out(), result) for _ in range(ENOUGH - 1))


def _drifts(repeats: Sequence[Episodes]) -> bool:
    """Whether a total, or a first observation, rises or falls with every replay of one script."""
    figures = [np.append(each.totals()[0], each.observations[0]).astype(float) for each in repeats]
    changes: Any = np.diff(figures, axis=0)
    # Among the many entries of an observation, one would do so by chance. All that change must.
    steady, signals = (changes > 0).all(0) | (changes < 0).all(0), repeats[0].signals.shape[1]
    moving = changes[:, signals:].any(0)
    return bool(steady[:signals].any() or (moving.any() and steady[signals:][moving].all()))


def _names(paths: Sequence[str]) -> str:
    return ", ".join(sorted(set(paths))[:2])
