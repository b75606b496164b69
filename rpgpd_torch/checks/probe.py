"""The check of an environment before its first use.

Episodes alone can hide a fault: a cost that is due once in a thousand times looks the same under every seed. So the
generators' states are read as well. A difference between episodes counts as a fault only if it comes up every time.
Otherwise it is randomness that the seed does not control, which is valid.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpgpd_torch.checks.replays import (
    MOST_STAGES,
    GeneratorStates,
    Pass,
    Replayer,
    Script,
    all_match,
    building_up,
    holder,
)
from rpgpd_torch.envs import findings as found
from rpgpd_torch.envs.adapters import FromBatched, shows_last
from rpgpd_torch.envs.findings import Findings
from rpgpd_torch.envs.reach import digest, find_generators, global_generators, reachable
from rpgpd_torch.envs.wrappers import layers, members
from rpgpd_torch.episodes import Episodes

# A difference must be seen this many times, or in this many scripts, before it is more than chance.
ENOUGH = 3


@dataclass(frozen=True)
class Report:
    """What a probe has found, in a form that a worker can send.

    Attributes:
        stages, reference: How long the scripts were played, and what they give; None if that varies.
        observations: A few of their observations, encoded.
        origin: The first states of the generators that ignore the seed, by path.
        width, kept, local: How the source must play from now on.
    """

    findings: Findings
    stages: int
    reference: Pass | None
    observations: np.ndarray
    origin: dict[str, str]
    width: int
    kept: bool
    local: bool


def probe(replayer: Replayer, findings: Findings) -> Report:
    """Play a few episodes, add to the `findings`, and set the source up to play in a way that is right for it."""
    return _Probe(replayer, findings).run()


class _Probe:
    def __init__(self, replayer: Replayer, findings: Findings) -> None:
        self.replayer, self.source, self.findings = replayer, replayer.source, findings
        self.reference: Pass | None = None
        self.origin: dict[str, str] = {}

    def run(self) -> Report:
        replayer, scripts = self.replayer, self.replayer.scripts
        forwards, states = replayer.watch_each(backwards=False)
        backwards, again = replayer.watch_each(backwards=True)
        self.findings.counters = self.findings.suspects = building_up(self.source.envs[0], replayer.history)
        observations = np.stack([each.observations[-1] for each in forwards])
        if running := running_generators(states, again):
            self.findings.unseeded()
            birth = self.source.births[0]
            self.origin = {path: birth.get(path) or first_state(states, path) for path in running}
            self._check_twins()
            self._check_shared(running)
            replayer.pinned = running
            forwards, backwards = replayer.each(), replayer.each(backwards=True)
        for each in layers(self.source.envs[0]):
            if isinstance(each, FromBatched) and each.is_pool and "seed" in each.env.config:
                self.origin["the pool's seed"] = str(each.env.config["seed"])
        # Episodes that were cut short cannot show that nothing else is random.
        is_whole = replayer.stages == min(replayer.pool.spec.horizon, MOST_STAGES)
        states[0].before |= self.source.births[0]  # The source has already reset it once.
        idle = drawn_once(scripts, states, forwards) if is_whole and not running else []
        if stuck := repeated_noise(states, running) or [path for path in idle if replayer.is_reseeded(path)]:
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
        generators, existing = self.replayer.generators(0), find_generators(make=self.source.make).values()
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
        except Exception:  # The same episodes were played alone without a fault.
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
        self.reference, set_back = None, holder(self.source.envs[0], self.findings.suspects)

        def held(script: Script) -> Episodes:
            assert set_back is not None
            set_back()
            return self.replayer.alone(script)

        if set_back and not all(held(each).matches(held(each)) for each in self.replayer.scripts):
            self.findings.suspects = []
        self.findings.varies()


def _recurs(play: Callable[[], Pass], result: Pass) -> bool:
    return all(all_match(play(), result) for _ in range(ENOUGH - 1))


def _drifts(replays: Sequence[Episodes]) -> bool:
    """Whether a total, or a first observation, rises or falls with every replay of one script."""
    figures = [np.append(each.totals()[0], each.observations[0]).astype(float) for each in replays]
    changes: Any = np.diff(figures, axis=0)
    # Among the many entries of an observation, one would do so by chance. All that change must.
    steady, signals = (changes > 0).all(0) | (changes < 0).all(0), replays[0].signals.shape[1]
    moving = changes[:, signals:].any(0)
    return bool(steady[:signals].any() or (moving.any() and steady[signals:][moving].all()))


def _names(paths: Sequence[str]) -> str:
    return ", ".join(sorted(set(paths))[:2])


def running_generators(first: Sequence[GeneratorStates], second: Sequence[GeneratorStates]) -> list[str]:
    """Return the generators that are used, and that the same seed does not put in the same state."""
    return sorted(
        {
            path
            for one, other in zip(first, second, strict=True)
            for path in one.touched() | other.touched()
            if one.start.get(path) != other.start.get(path)
        }
    )


def in_any_member(path: str) -> str:
    """Return a path without the number of the vector environment's member that it leads through."""
    return re.sub(r"\.envs\.\d+", ".envs", path)


def first_state(states: Sequence[GeneratorStates], path: str) -> str:
    return next((each.start[path] for each in states if path in each.start), "")


def repeated_noise(states: Sequence[GeneratorStates], running: list[str]) -> list[str]:
    """Return the generators that steps draw from, and that different seeds put in the same state."""
    uses = Counter(state for each in states for state in {each.start[path] for path in each.stepped()})
    return [path for each in states for path in each.stepped() - set(running) if uses[each.start[path]] > 1]


def drawn_once(scripts: Sequence[Script], states: Sequence[GeneratorStates], played: Pass) -> list[str]:
    """Return the generators that every reset leaves in one state, if nothing else is random.

    Beside other randomness, such a generator is no fault: it may lay out a fixed map.
    """
    starts = np.concatenate([each.observations[each.starts] for each in played])
    if any(each.stepped() for each in states) or (starts != starts[0]).any():
        return []
    drawn = []
    for script, each in zip(scripts, states, strict=True):
        unused = {digest(np.random.default_rng(seed)) for seed in script.seeds}
        drawn.append({each.start[path]: path for path in each.touched() if each.start[path] not in unused})
    return list(drawn[0].values()) if all(each.keys() <= drawn[0].keys() for each in drawn) else []
