"""An environment's checks over its whole use: the probe before, and replays after training and after a trial.

A difference between episodes counts as a fault only if it comes up every time. Otherwise it is randomness that the
seed does not control, which is valid.
"""

import re
from collections import ChainMap, Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from rpgpd_torch.checks import findings as found
from rpgpd_torch.checks import replays
from rpgpd_torch.checks.findings import Findings
from rpgpd_torch.checks.replays import MOST_STAGES, Pass, Replayer, Trace, all_match
from rpgpd_torch.envs.actors import Actor, Batch, Controller, RepeatingRule, Request
from rpgpd_torch.envs.adapters import FromBatched, shows_last
from rpgpd_torch.envs.reach import find_generators, global_generators, reachable
from rpgpd_torch.envs.sampler import Pool
from rpgpd_torch.envs.vector_reader import NO_LAST_OBSERVATION
from rpgpd_torch.envs.wrappers import all_layers, layers, members
from rpgpd_torch.episodes import Episodes

# A difference must be seen this many times, or in this many scripts, before it is more than chance.
ENOUGH = 3
# Of a trial's episodes, at most this share is run again.
REPLAYED_SHARE = 1 / 16


class Audit:
    """Keeps the findings of every check. Its episodes are run by the `runner`, which may be on workers.

    Args:
        record: Takes note of every episode that the checks run.

    Attributes:
        controller: Runs the checks, in this process, where random actions could overspend.
        earlier: The first states of the generators that ignore the seed, in each earlier life of the environment.
        probed_with: The source's `changes` at the latest probe.
    """

    def __init__(self, runner: Pool, record: Callable[[Batch], None]) -> None:
        self.source, self.runner, self.record, self.findings = runner.source, runner, record, Findings()
        self.edition = self.generation = 0
        self.controller: Controller | None = None
        self.earlier: list[dict[str, str]] = []
        self.probed_with: dict[str, Any] | None = None

    @contextmanager
    def use(self, stages: int) -> Iterator[None]:
        """Surround training or a trial with checks of that many stages, and then release the copies and the workers."""
        findings, stages = self.findings, min(stages, self.runner.spec.horizon, MOST_STAGES)
        self.source.in_use = True
        try:
            if self.probed_with is not self.source.changes or findings.stages < stages:
                self._probe(stages)
            findings.announce()
            sentinels = partial(self._replaying, stages, Probe.sentinels, list(findings.origin))
            before = sentinels() if findings.can_replay else []
            if before and not all_match(sentinels(), before):
                findings.varies()
                before = []
            yield
            self._check_restart()
            is_comparable = before and findings.can_replay and self.probed_with is self.source.changes
            if is_comparable and not all_match(sentinels(), before):
                if any(all_match(sentinels(), before) for _ in range(2 * ENOUGH)):
                    findings.varies()
                else:
                    findings.doubt(f"{found.MEMORY}, and change its settings with set_attr")
            findings.announce()
        finally:
            self.runner.release()

    def confirms(self, request: Request, batch: Batch, again: Callable[[Request], Batch]) -> bool:
        """Run a few of a trial's episodes again, each alone. The policy reaches states that the probe did not.

        Returns:
            False if the trial must be run anew, in the way that has now been found to be right.
        """
        findings, spec = self.findings, self.runner.spec
        if not findings.seeded or not findings.can_replay or self.source.kind == "vector":
            return True
        for position in _worth_replaying(batch.episodes):
            # The policy's own actions could differ, by rounding in another batch.
            original = batch.episodes.select([position])
            actor: Actor = RepeatingRule(spec.actions, original.actions)
            if isinstance(request.actor, Controller):
                actor = Controller.repeating(request.actor.actions, original.actions)
            draws = np.full((1, spec.horizon, *spec.actions.choice_shape), 0.5)
            replay = Request(actor, request.seeds[~batch.lost][[position]], draws, keep=False)
            if all(each.matches(original) for each in self._in_copies(replay, 1)):
                continue
            if not again(request).episodes.matches(batch.episodes):
                findings.varies()
                return False
            alone = self._in_copies(replay, self.source.width)
            if not all(each.matches(alone[0]) for each in alone):
                findings.doubt(found.UNLIKE_COPIES)
            elif self.source.width == 1:
                findings.doubt(found.MEMORY)
            else:
                findings.note(found.INTERFERENCE)
                self.source.go_alone()
            return False
        return True

    def _in_copies(self, request: Request, copies: int) -> Pass:
        batches = self.runner.call(partial(_in_copies, request, copies))
        for each in batches:
            self.record(each)
        return [each.episodes for each in batches if not each.failures]

    def _probe(self, stages: int) -> None:
        source = self.source
        findings, source.width, source.kept, source.local = self._replaying(stages, Probe.examine, self.findings)
        vars(self.findings).update(vars(findings))  # A worker returns a copy.
        source.replaceable &= not findings.origin
        if source.local:
            source.take(1)
        self.probed_with, self.generation = source.changes, self.generation or source.generation
        self._check_restart()

    def _check_restart(self) -> None:
        """Doubt the environment if a generator that ignores the seed starts as it has done before."""
        origin, is_new = self.findings.origin, self.source.generation != self.generation
        for earlier in [*self.earlier, self.source.births[0]] if is_new else self.earlier:
            both = (path for path in origin if path in earlier)
            if same := [path for path in both if {*origin[path].split(" ")} & {*earlier[path].split(" ")}]:
                self.findings.doubt(found.RESTARTED.format(same[0]))

    def _replaying(self, stages: int, method: Callable[..., Any], argument: Any) -> Any:
        """Call a method of a new `Probe`, where the episodes are rolled out."""
        runner = Pool(self.source, self.runner.spec) if self.controller else self.runner
        while True:
            new_probe = partial(Probe, stages=stages, edition=self.edition, controller=self.controller)
            try:
                result, batches = runner.call(partial(_with_probe, new_probe, method, argument))
            except ChildProcessError:
                self.edition += 1
                if self.edition >= ENOUGH:
                    raise
            else:
                for each in batches:
                    self.record(each)
                return result


def _with_probe(new: Callable[[Pool], "Probe"], method: Callable[..., Any], argument: Any, pool: Pool) -> Any:
    probe = new(pool)
    return method(probe, argument), probe.batches


def _in_copies(request: Request, copies: int, pool: Pool) -> list[Batch]:
    """Run a request in up to that many of the open copies, one after another."""
    pool.source.take(1)
    if pool.source.kind != "separate":
        return [pool.roll_out(request)]
    return [pool.roll_out(request, partial(lambda env, count: [env], env)) for env in pool.source.envs[:copies]]


def _worth_replaying(episodes: Episodes) -> list[int]:
    """Return the first episode and the last, and those with a signal's highest and lowest totals."""
    totals = episodes.totals()[:, ::-1]
    extremes = np.column_stack([totals.argmax(0), totals.argmin(0)]).ravel().tolist()
    return list(dict.fromkeys([0, len(totals) - 1, *extremes]))[: max(int(REPLAYED_SHARE * len(totals)), 1)]


class Probe(Replayer):
    """Runs a few episodes, adds to the findings, and sets the source up to run in a way that is right for it."""

    def examine(self, findings: Findings) -> tuple[Findings, int, bool, bool]:
        """Return the findings, and the source's `width`, `kept` and `local`, since this may be on a worker."""
        source, self.findings = self.source, findings
        traces = self.trace(self.scripts + self.scripts[::-1])
        first, second = traces[: len(self.scripts)], traces[len(self.scripts) :][::-1]
        findings.stages, findings.reference = 0, None  # One that is interrupted is made again.
        findings.observations = np.stack([each.episodes.observations[-1] for each in first])
        findings.counters = findings.suspects = replays.building_up(source.envs[0], [each.numbers for each in traces])
        self._check_generators(first, second)
        if self.pinned:
            forwards, backwards = self.each(), self.each(backwards=True)
        else:
            forwards, backwards = [each.episodes for each in first], [each.episodes for each in second]
        if all_match(forwards, backwards):
            findings.reference = forwards
            if self.is_vector:
                self._check_members(forwards)
            else:
                self._check_copies(forwards)
        elif self._has_memory([forwards, backwards]):
            findings.doubt(found.MEMORY)
            self._keep_one_copy()
        else:
            self._varies()
        if self.is_vector and self._signal_reads_next_episode():
            findings.doubt(NO_LAST_OBSERVATION)
        if not findings.seeded and source.kind != "separate":  # A new one might start the same numbers again.
            self._keep_one_copy()
        findings.stages = self.stages
        return findings, source.width, source.kept, source.local

    def _check_generators(self, first: list[Trace], second: list[Trace]) -> None:
        """Find those that ignore the seed, and pin them; and those that every seed puts in one state."""
        findings, birth = self.findings, self.source.births[0]
        running, firsts = replays.running_generators(first, second), ChainMap(*(each.start for each in first))
        findings.origin = {path: birth.get(path) or firsts.get(path, "") for path in running}
        stuck = replays.repeated_noise(first, running)
        if running:
            findings.unseeded()
            self._check_twins()
            # Workers would each get a copy of a generator that exists before the environment is made.
            generators, existing = self.generators(), find_generators(make=self.source.make).values()
            if any(generators.get(path) in existing for path in running if path not in global_generators()):
                self.source.local = True
            self.pinned = running
        elif not stuck and self.stages == min(self.pool.spec.horizon, MOST_STAGES):
            # Only whole episodes can show that nothing else is random. The source has already reset it once.
            first[0].before.update(birth)
            stuck = list(filter(self.is_reseeded, replays.drawn_once(first)))
        if stuck:
            findings.doubt(found.CONSTANT_SEED.format(_names(stuck)))
        for each in layers(self.source.envs[0]):
            if isinstance(each, FromBatched) and each.is_pool and "seed" in each.env.config:
                findings.origin["the pool's seed"] = " ".join(map(str, each.pool_seeds()))

    def _check_twins(self) -> None:
        """Do the generators that ignore the seed start alike in every copy?"""
        source, origin = self.source, self.findings.origin
        if members(source.envs[0]):
            in_any_member = partial(re.sub, r"\.envs\.\d+", ".envs")
            counts = Counter((in_any_member(path), state) for path, state in source.births[0].items())
            if twins := [path for path, state in origin.items() if counts[in_any_member(path), state] > 1]:
                self.findings.doubt(found.TWIN_MEMBERS.format(_names(twins)))
        elif self._has_second_copy() and (twins := [path for path, _ in origin.items() & source.births[1].items()]):
            self.findings.note(found.TWINS.format(_names(twins)))
            self._keep_one_copy()

    def _check_copies(self, alone: Pass) -> None:
        """Is an episode the same beside others, and in another copy?"""
        is_separate = self.source.kind == "separate"
        if self.source.width == 1 or (is_separate and not self._has_second_copy()):
            return
        try:
            together = self.together(alone)
            if all_match(alone, together):
                return
            if not _recurs(partial(self.together, alone), together):
                self._varies()
                return
            unlike = is_separate and all_match(self.each(), alone) and not all_match(self.each(copy=1), alone)
        except Exception:  # The same episodes were run alone without a fault.
            unlike = False
        if unlike:
            self.findings.doubt(found.UNLIKE_COPIES)
            self.findings.reference = None
            return
        self.source.go_alone()
        if _recurs(self.each, alone):
            self.findings.note(found.INTERFERENCE)
        elif is_separate and _recurs(self.each, self.each()):
            self.findings.doubt(found.UNLIKE_COPIES)
        else:
            self._varies()

    def _check_members(self, reference: Pass) -> None:
        """Is an episode of a vector environment the same whatever is done in the other slots?

        A batched simulator may rightly draw all its noise from one generator, so only members are checked.
        """

        def firsts(*scripts: Request) -> Pass:
            return [self.run(each).select([0]) for each in scripts]

        if not members(self.source.envs[0]) or self.findings.origin:
            return
        for script, usual in zip(self.scripts, reference, strict=True):
            changed = script._replace(draws=np.vstack([script.draws[:1], 0.999999 - script.draws[1:]]))
            both = [usual.select([0]), *firsts(changed)]
            if not both[1].matches(both[0]):
                if _recurs(partial(firsts, script, changed), both):
                    self.findings.doubt(found.MEMBER_INTERFERENCE)
                else:
                    self._varies()
                return

    def _has_memory(self, passes: list[Pass]) -> bool:
        """The scripts gave other episodes backwards than forwards. Is that state, rather than chance?"""
        while len(passes) < 2 * ENOUGH:
            passes.append(self.each(backwards=len(passes) % 2 == 1))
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
            all_match(self.each(backwards=position % 2 == 1, copy=1), each) for position, each in enumerate(passes)
        )

    def _signal_reads_next_episode(self) -> bool:
        """Whether a signal can look into a simulator that may reset a copy before its last step is read."""
        env = self.source.envs[0]
        inside = set(map(id, all_layers(env)))
        return not shows_last(env) and any(id(each) in inside for _, each in reachable(signals=self.signals))

    def _has_second_copy(self) -> bool:
        return self.source.kind == "separate" and len(self.source.take(2)) == 2

    def _keep_one_copy(self) -> None:
        if self.source.kind == "separate":
            self.source.go_alone()
            self.source.take(1)
        self.source.kept = self.source.local = True

    def _varies(self) -> None:
        """A counter is not the cause if episodes differ just as well while it is held."""
        self.findings.reference = None
        if self.vary_with_held(self.findings.suspects):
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
