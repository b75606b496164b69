"""Running the same few episodes again and again, and seeing what becomes of the generators and the counters.

Episodes alone can hide a fault: a cost that is due once in a thousand times looks the same under every seed, and a
number that builds up may take hundreds of episodes to show. So the environment's own state is read as well.
"""

import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.envs import reach
from rpgpd_torch.envs.actors import Controller, Request, Status, UniformRule
from rpgpd_torch.envs.sampler import Pool
from rpgpd_torch.envs.wrappers import SeededWrapper
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import extended

# The number of scripts for ordinary environments, and for a vector environment with the episodes in each.
SCRIPTS = 8
VECTOR_SCRIPTS = 4
VECTOR_EPISODES = 4
# An episode of a check is cut short after this many steps, if not sooner.
MOST_STAGES = 1000
# A script that fails is tried this many times in all: once more as it is, and then with other seeds and actions.
TRIES = 5
READS = "LOAD_ATTR", "LOAD_GLOBAL", "LOAD_DEREF"
# Infinities, NaN and integers that no float can hold are beyond this.
LARGEST = 1e30

Pass = list[Episodes]
"""The result of every script."""


class Script(NamedTuple):
    """What decides one batch of episodes: `seeds`, `[episode]`, and the `draws` of its actions."""

    seeds: np.ndarray
    draws: np.ndarray


@dataclass
class GeneratorStates:
    """The digests of the generators by path: before an episode's reset, after it, and at its end."""

    before: dict[str, str]
    start: dict[str, str]
    end: dict[str, str]

    def touched(self) -> set[str]:
        return {path for path, state in self.start.items() if state != self.before.get(path)} | self.stepped()

    def stepped(self) -> set[str]:
        """Return the generators that the steps drew from."""
        return {path for path, state in self.start.items() if state != self.end.get(path)}


class Replayer:
    """Runs scripts on a pool's copies, for at most that many `stages`.

    Args:
        edition: Of the scripts. The later ones stand in for those that have ended a worker's process.
        controller: Runs them, where random actions could overspend.

    Attributes:
        pinned: The paths of generators that ignore the seed. They are set from it while a script runs, so that
            whatever still varies is not due to them, and are then put back.
        history: The numbers that the environment held after each `watched` script.
        rollouts: Every episode so far, with its status.
    """

    def __init__(self, pool: Pool, stages: int, edition: int, controller: Controller | None = None) -> None:
        self.pool, self.source, self.stages, self.controller = pool, pool.source, stages, controller
        self.pinned: Collection[str] = ()
        self.history: list[dict[str, float]] = []
        self.rollouts: list[tuple[Episodes, Status]] = []
        first, self.is_vector = pool.source.take(1)[0], pool.source.kind == "vector"
        count, size = (VECTOR_SCRIPTS, min(first.num_envs, VECTOR_EPISODES)) if self.is_vector else (SCRIPTS, 1)
        random = np.random.default_rng(edition)
        # Training and trials draw their seeds from below 2**31 at random, so these are as good as unused.
        seeds = random.integers(2**31, size=(count, size))
        draws = random.random((count, size, min(pool.spec.horizon, MOST_STAGES), *pool.spec.actions.choice_shape))
        if not edition:  # Holding one action reaches extremes that random actions do not.
            draws[-2], draws[-1] = 0.0, 0.999999
        self.scripts = list(map(Script, seeds, draws))

    def alone(self, script: Script, copy: int = 0) -> Episodes:
        return self._run(script, copy)

    def each(self, *, backwards: bool = False, copy: int = 0) -> list[Episodes]:
        """Run every script alone. The results are in the scripts' order."""
        direction = -1 if backwards else 1
        return [self.alone(script, copy) for script in self.scripts[::direction]][::direction]

    def together(self, alone: Pass) -> Pass:
        """Run the scripts two at a time. A controller may not, so its actions when `alone` are repeated."""
        results = []
        for pair in (slice(at, at + 2) for at in range(0, SCRIPTS, 2)):
            choices = [each.actions for each in alone[pair]]
            given = self.controller and Controller.repeating(self.controller.actions, *choices)
            seeds, draws = map(np.concatenate, zip(*self.scripts[pair], strict=True))
            rollouts = self._run(Script(seeds, draws), width=2, given=given)
            results += [rollouts.select([0]), rollouts.select([1])]
        return results

    def watched(self, script: Script) -> tuple[Episodes, GeneratorStates]:
        """Run a script alone, before anything is pinned, and see what becomes of the generators."""
        states = GeneratorStates(reach.digests(self.generators()), {}, {})
        rollouts = self._run(script, after_reset=lambda: states.start.update(reach.digests(self.generators())))
        states.end = reach.digests(self.generators())
        self.history.append(read_numbers(self.source.envs[0]))
        return rollouts, states

    def watch_each(self, *, backwards: bool) -> tuple[Pass, list[GeneratorStates]]:
        """Watch every script. The results are in the scripts' order."""
        direction = -1 if backwards else 1
        results = [self.watched(script) for script in self.scripts[::direction]][::direction]
        return [rollouts for rollouts, _ in results], [states for _, states in results]

    def is_reseeded(self, path: str) -> bool:
        """Whether a reset puts this generator back in its present state, after it has been disturbed."""
        generator = self.generators()[path]
        state, usual = reach.get_state(generator), reach.digest(generator)
        reach.reseed(generator, int(self.scripts[1].seeds[0]))
        try:
            return self.watched(self.scripts[0])[1].start.get(path) == usual
        finally:
            reach.set_state(generator, state)

    def generators(self, copy: int = 0) -> dict[str, Any]:
        signals = [each.signal for each in self.pool.spec.signals.constraints]
        return reach.find_generators(env=self.source.envs[copy], signals=signals)

    def vary_with_held(self, paths: Sequence[str]) -> bool:
        """Whether replays differ although these numbers are set back before each. False unless all are attributes."""
        owners = dict(reach.reachable(env=self.source.envs[0]))
        places = [(owners.get(path), name) for path, _, name in (each.rpartition(".") for each in paths)]
        values = [(owner, name, getattr(owner, name)) for owner, name in places if hasattr(owner, name)]

        def held(script: Script) -> Episodes:
            for each in values:
                setattr(*each)
            return self.alone(script)

        return 0 < len(values) == len(paths) and not all(held(each).matches(held(each)) for each in self.scripts)

    def _run(
        self, script: Script, first: int = 0, width: int = 1, given: Controller | None = None, after_reset: Any = None
    ) -> Episodes:
        """Run a script on that many copies, from the `first` on."""
        take, request = partial(self._take, first, after_reset), Request(width=width, stages=self.stages)
        for attempt in range(TRIES):
            if attempt > 1:
                random = np.random.default_rng(script.seeds)
                script.seeds[:] = random.integers(2**31, size=len(script.seeds))
                script.draws[:] = random.random(script.draws.shape)
            rule = self.controller.repeatable(script.seeds) if self.controller else UniformRule(self.pool.spec.actions)
            self.rollouts.append(self.pool.roll_out(given or rule, *script, request, take))
            episodes, status = self.rollouts[-1]
            if not status.failures:
                return episodes
        raise extended(
            status.failures[0].error, f"This was {status.failures[0].place}. The checks failed {TRIES} times running."
        )

    def _take(self, first: int, after_reset: Callable[[], None] | None, count: int) -> list[Any]:
        envs, is_separate = self.source.take(first + count), self.source.kind == "separate"
        if self.pinned or after_reset:
            finders = (partial(self._pinned_generators, at if is_separate else 0) for at in range(len(envs)))
            envs = [SeededWrapper(env, find, after_reset) for env, find in zip(envs, finders, strict=True)]
        return envs[first:] if is_separate else envs

    def _pinned_generators(self, copy: int) -> list[Any]:
        return [each for path, each in self.generators(copy).items() if path in self.pinned] if self.pinned else []


def all_match(first: Sequence[Episodes], second: Sequence[Episodes]) -> bool:
    return all(one.matches(other) for one, other in zip(first, second, strict=True))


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


def repeated_noise(states: Sequence[GeneratorStates], running: list[str]) -> list[str]:
    """Return the generators that steps draw from, and that different seeds put in the same state."""
    uses = Counter(state for each in states for state in {each.start[path] for path in each.stepped()})
    return [path for each in states for path in each.stepped() - set(running) if uses[each.start[path]] > 1]


def drawn_once(scripts: Sequence[Script], states: Sequence[GeneratorStates], rollouts: Pass) -> list[str]:
    """Return the generators that every reset leaves in one state, if nothing else is random.

    Beside other randomness, such a generator is no fault: it may lay out a fixed map.
    """
    starts = np.concatenate([each.observations[each.starts] for each in rollouts])
    if any(each.stepped() for each in states) or (starts != starts[0]).any():
        return []
    drawn = []
    for script, each in zip(scripts, states, strict=True):
        unused = {reach.digest(np.random.default_rng(seed)) for seed in script.seeds}
        drawn.append({each.start[path]: path for path in each.touched() if each.start[path] not in unused})
    return list(drawn[0].values()) if all(each.keys() <= drawn[0].keys() for each in drawn) else []


def read_numbers(env: object) -> dict[str, float]:
    """Return the numbers that the user's objects, classes and functions hold, by path. Time stamps are left out."""
    found, clocks = {}, (time.time(), time.monotonic(), time.perf_counter())
    for path, owner in reach.reachable(env=env):
        kind = owner if isinstance(owner, type | FunctionType) else type(owner)
        if reach.is_own(kind.__module__):
            values = (
                reach.variables_of(owner) if isinstance(owner, FunctionType) else getattr(owner, "__dict__", {}).items()
            )
            for name, value in values:
                is_stamp = isinstance(value, float) and any(0 <= now - value < 1 for now in clocks)
                if is_number(value, int, float, np.integer, np.floating) and not is_stamp:
                    found[f"{path}.{name}"] = float(value)
    return found


def is_number(value: Any, *kinds: type) -> bool:
    """Whether a value is a finite number of one of these kinds, and not a flag."""
    is_kind = issubclass(type(value), kinds) and not isinstance(value, bool)
    return is_kind and -LARGEST < value < LARGEST


def building_up(env: object, history: Sequence[dict[str, float]]) -> list[str]:
    """Return the paths of the numbers that only rose, or only fell, over these episodes, and that the code uses.

    One that is read in a single place, to add to it, is a statistic.
    """
    reads = Counter(
        each.argval for code in reach.own_functions(env) for each in reach.instructions_of(code) if each.opname in READS
    )
    paths = []
    for path in set(history[0]).intersection(*history):
        changes, name = np.diff([each[path] for each in history]), path.rpartition(".")[2]
        is_steady = ((changes >= 0).all() or (changes <= 0).all()) and np.count_nonzero(changes) > len(changes) / 2
        if is_steady and reads[name] > 1:
            paths.append(path)
    return sorted(paths)
