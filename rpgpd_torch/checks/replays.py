"""Playing the same few episodes again and again, with the same seeds and draws.

They may take hundreds of episodes to show in a cost, so a few replays would miss them.
"""

import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.envs.actors import Controller, Log, Request, UniformRule
from rpgpd_torch.envs.reach import (
    digest,
    digests,
    find_generators,
    get_state,
    instructions_of,
    is_own,
    own_functions,
    reachable,
    reseed,
    reseeded,
    set_state,
    variables_of,
)
from rpgpd_torch.envs.sampler import Pool
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import extended

READS = "LOAD_ATTR", "LOAD_GLOBAL", "LOAD_DEREF"
# Infinities, NaN and integers that no float can hold are beyond this.
LARGEST = 1e30

# The number of scripts for ordinary environments, and for a vector environment with the episodes in each.
SCRIPTS, VECTOR_SCRIPTS, VECTOR_EPISODES = 8, 4, 4
# An episode of a check is cut short after this many steps, if not sooner.
MOST_STAGES = 1000
# A script that fails is tried this many times in all: once more as it is, and then with other seeds and actions.
TRIES = 5

Pass = list[Episodes]
"""The result of every script."""
Wrap = Callable[[Any, int], Any]


def read_numbers(env: object) -> dict[str, float]:
    """Return the numbers that the user's objects, classes and functions hold, by path. Time stamps are left out."""
    found, clocks = {}, (time.time(), time.monotonic(), time.perf_counter())
    for path, owner in reachable(env=env):
        kind = owner if isinstance(owner, type | FunctionType) else type(owner)
        if is_own(kind.__module__):
            values = variables_of(owner) if isinstance(owner, FunctionType) else getattr(owner, "__dict__", {}).items()
            for name, value in values:
                is_stamp = isinstance(value, float) and any(0 <= now - value < 1 for now in clocks)
                if is_number(value, int, float, np.integer, np.floating) and not is_stamp:
                    found[f"{path}.{name}"] = float(value)
    return found


def holder(env: object, paths: Sequence[str]) -> Callable[[], None] | None:
    """Return a function that sets these numbers back to what they are now; None unless all are attributes."""
    owners = dict(reachable(env=env))
    places = [(owners.get(path), name) for path, _, name in (each.rpartition(".") for each in paths)]
    held = [(owner, name, getattr(owner, name)) for owner, name in places if hasattr(owner, name)]

    def set_back() -> None:
        for each in held:
            setattr(*each)

    return set_back if 0 < len(held) == len(paths) else None


def is_number(value: Any, *kinds: type) -> bool:
    """Whether a value is a finite number of one of these kinds, and not a flag."""
    is_kind = issubclass(type(value), kinds) and not isinstance(value, bool)
    return is_kind and -LARGEST < value < LARGEST


def building_up(env: object, history: Sequence[dict[str, float]]) -> list[str]:
    """Return the paths of the numbers that only rose, or only fell, over these episodes, and that the code uses.

    One that is read in a single place, to add to it, is a statistic.
    """
    reads = Counter(
        each.argval for code in own_functions(env) for each in instructions_of(code) if each.opname in READS
    )
    paths = []
    for path in set(history[0]).intersection(*history):
        changes, name = np.diff([each[path] for each in history]), path.rpartition(".")[2]
        is_steady = ((changes >= 0).all() or (changes <= 0).all()) and np.count_nonzero(changes) > len(changes) / 2
        if is_steady and reads[name] > 1:
            paths.append(path)
    return sorted(paths)


class Script(NamedTuple):
    """What decides one wave of episodes: `seeds`, `[episode]`, and the `draws` of its actions."""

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
    """Plays scripts on a pool's copies, for at most that many `stages`.

    Args:
        edition: Of the scripts. The later ones stand in for those that have ended a worker's process.
        controller: Plays them, where random actions could overspend.

    Attributes:
        pinned: The paths of generators that ignore the seed. They are set from it while a script plays, so that
            whatever still varies is not due to them, and are then put back.
        history: The numbers that the environment held after each `watched` script.
        played: Every episode so far, with its log.
    """

    def __init__(self, pool: Pool, stages: int, edition: int, controller: Controller | None = None) -> None:
        self.pool, self.source, self.stages, self.controller = pool, pool.source, stages, controller
        self.pinned: Collection[str] = ()
        self.history: list[dict[str, float]] = []
        self.played: list[tuple[Episodes, Log]] = []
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
        return self._play(script, copy, 1, self._pin)

    def each(self, *, backwards: bool = False, copy: int = 0) -> list[Episodes]:
        """Play every script alone. The results are in the scripts' order."""
        direction = -1 if backwards else 1
        return [self.alone(script, copy) for script in self.scripts[::direction]][::direction]

    def together(self, alone: Pass) -> Pass:
        """Play the scripts two at a time. A controller may not, so its actions when `alone` are repeated."""
        results = []
        for pair in (slice(at, at + 2) for at in range(0, SCRIPTS, 2)):
            choices = [each.actions for each in alone[pair]]
            given = self.controller and Controller.repeating(self.controller.actions, *choices)
            seeds, draws = map(np.concatenate, zip(*self.scripts[pair], strict=True))
            played = self._play(Script(seeds, draws), 0, 2, self._pin, given)
            results += [played.select([0]), played.select([1])]
        return results

    def watched(self, script: Script, copy: int = 0) -> tuple[Episodes, GeneratorStates]:
        """Play a script alone with nothing pinned, and see what becomes of the generators."""
        states = GeneratorStates(digests(self.generators(copy)), {}, {})

        def watch(env: Any, copy: int) -> Any:
            return _Hooked(env, list, lambda: states.start.update(digests(self.generators(copy))))

        played = self._play(script, copy, 1, watch)
        states.end = digests(self.generators(copy))
        self.history.append(read_numbers(self.source.envs[copy]))
        return played, states

    def watch_each(self, *, backwards: bool) -> tuple[Pass, list[GeneratorStates]]:
        """Watch every script. The results are in the scripts' order."""
        direction = -1 if backwards else 1
        results = [self.watched(script) for script in self.scripts[::direction]][::direction]
        return [played for played, _ in results], [states for _, states in results]

    def is_reseeded(self, path: str) -> bool:
        """Whether a reset puts this generator back in its present state, after it has been disturbed."""
        generator = self.generators(0)[path]
        state, usual = get_state(generator), digest(generator)
        reseed(generator, int(self.scripts[1].seeds[0]))
        try:
            return self.watched(self.scripts[0])[1].start.get(path) == usual
        finally:
            set_state(generator, state)

    def generators(self, copy: int) -> dict[str, Any]:
        signals = [each.signal for each in self.pool.spec.signals.constraints]
        return find_generators(env=self.source.envs[copy], signals=signals)

    def _pin(self, env: Any, copy: int) -> Any:
        def find() -> list[Any]:
            return [each for path, each in self.generators(copy).items() if path in self.pinned]

        return _Hooked(env, find) if self.pinned else env

    def _play(self, script: Script, first: int, width: int, wrap: Wrap, given: Controller | None = None) -> Episodes:
        take, request = partial(self._take, first, wrap), Request(width=width, stages=self.stages)
        for attempt in range(TRIES):
            if attempt > 1:
                random = np.random.default_rng(script.seeds)
                script.seeds[:], script.draws[:] = (
                    random.integers(2**31, size=len(script.seeds)),
                    random.random(script.draws.shape),
                )
            rule = self.controller.repeatable(script.seeds) if self.controller else UniformRule(self.pool.spec.actions)
            self.played.append(self.pool.play(given or rule, *script, request, take))
            episodes, log = self.played[-1]
            if not log.failures:
                return episodes
        raise extended(
            log.failures[0].error, f"This was {log.failures[0].place}. The checks failed {TRIES} times running."
        )

    def _take(self, first: int, wrap: Wrap, count: int) -> list[Any]:
        envs = self.source.take(first + count)
        if self.source.kind == "separate":
            return [wrap(env, copy) for copy, env in enumerate(envs)][first:]
        return [wrap(each, 0) for each in envs]


def all_match(first: Sequence[Episodes], second: Sequence[Episodes]) -> bool:
    return all(one.matches(other) for one, other in zip(first, second, strict=True))


class _Hooked:
    """Wraps an environment of any kind. While it is called, the generators from `find` follow from the seed."""

    def __init__(self, env: Any, find: Callable[[], list[Any]], after_reset: Callable[[], None] | None = None) -> None:
        self.env, self.find, self.after_reset = env, find, after_reset

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)

    def reset(self, **options: Any) -> Any:
        if "seed" in options:
            self.seeds = np.random.default_rng(options["seed"])
        with reseeded(self.find(), int(self.seeds.integers(2**31))):
            result = self.env.reset(**options)
        self.pinned = self.find()
        if self.after_reset and "seed" in options:
            self.after_reset()
        return result

    def step(self, action: Any) -> Any:
        with reseeded(self.pinned, int(self.seeds.integers(2**31))):
            return self.env.step(action)
