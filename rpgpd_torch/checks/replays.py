"""Running the same few episodes again and again, and seeing what becomes of the generators and the counters.

Episodes alone can hide a fault: a cost that is due once in a thousand times looks the same under every seed, and a
number that builds up may take hundreds of episodes to show. So the environment's own state is read as well.
"""

import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.envs import reach
from rpgpd_torch.envs.actors import Batch, Controller, Request, UniformRule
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

Pass = list[Episodes]
"""The result of every script."""


class Trace(NamedTuple):
    """What a script did to its environment.

    Attributes:
        before, start, end: The digests of the generators by path: before the reset, after it, and at the end.
        numbers: Those that the environment held at the end, by path.
    """

    seeds: np.ndarray
    episodes: Episodes
    before: dict[str, str]
    start: dict[str, str]
    end: dict[str, str]
    numbers: dict[str, float]

    def touched(self) -> set[str]:
        return {path for path, state in self.start.items() if state != self.before.get(path)} | self.stepped()

    def stepped(self) -> set[str]:
        """Return the generators that the steps drew from."""
        return {path for path, state in self.start.items() if state != self.end.get(path)}


class Replayer:
    """Runs scripts on a pool's copies, for at most that many `stages`. A script is a request with fixed draws.

    Args:
        edition: Of the scripts. The later ones stand in for those that have ended a worker's process.
        controller: Acts in them, where random actions could overspend.

    Attributes:
        pinned: The paths of generators that ignore the seed. They are set from it while a script runs, so that
            whatever still varies is not due to them, and are then put back.
        batches: All that it has run.
    """

    def __init__(self, pool: Pool, stages: int, edition: int, controller: Controller | None) -> None:
        self.pool, self.source, self.stages, self.controller = pool, pool.source, stages, controller
        self.signals = [each.signal for each in pool.spec.signals.constraints]
        self.pinned: Collection[str] = ()
        self.batches: list[Batch] = []
        first, self.is_vector = pool.source.take(1)[0], pool.source.kind == "vector"
        count, size = (VECTOR_SCRIPTS, min(first.num_envs, VECTOR_EPISODES)) if self.is_vector else (SCRIPTS, 1)
        random = np.random.default_rng(edition)
        # Training and trials draw their seeds from below 2**31 at random, so these are as good as unused.
        seeds = random.integers(2**31, size=(count, size))
        draws = random.random((count, size, min(pool.spec.horizon, MOST_STAGES), *pool.spec.actions.choice_shape))
        if not edition:  # Holding one action reaches extremes that random actions do not.
            draws[-2], draws[-1] = 0.0, 0.999999
        actor = controller or UniformRule(pool.spec.actions)
        self.scripts = [Request(actor, *each, width=1, stages=stages) for each in zip(seeds, draws, strict=True)]

    def run(self, script: Request, copy: int = 0, after_reset: Callable[[], None] | None = None) -> Episodes:
        """Run a script on the copies from that one on."""
        for attempt in range(TRIES):
            if attempt > 1:
                random = np.random.default_rng(script.seeds)
                script.seeds[:] = random.integers(2**31, size=len(script.seeds))
                script.draws[:] = random.random(script.draws.shape)
            actor = script.actor.repeatable(script.seeds) if isinstance(script.actor, Controller) else script.actor
            batch = self.pool.roll_out(script._replace(actor=actor), partial(self._take, copy, after_reset))
            self.batches.append(batch)
            if not batch.failures:
                return batch.episodes
        failure = batch.failures[0]
        raise extended(failure.error, f"This was {failure.place}. The checks failed {TRIES} times running.")

    def each(self, *, backwards: bool = False, copy: int = 0) -> Pass:
        """Run every script alone. The results are in the scripts' order."""
        direction = -1 if backwards else 1
        return [self.run(script, copy) for script in self.scripts[::direction]][::direction]

    def together(self, alone: Pass) -> Pass:
        """Run the scripts two at a time. A controller may not, so its actions when `alone` are repeated."""
        results = []
        for at in range(0, SCRIPTS, 2):
            one, other = self.scripts[at : at + 2]
            seeds, draws, actor = np.r_[one.seeds, other.seeds], np.r_[one.draws, other.draws], one.actor
            if self.controller:
                actor = Controller.repeating(self.controller.actions, alone[at].actions, alone[at + 1].actions)
            episodes = self.run(Request(actor, seeds, draws, width=2, stages=self.stages))
            results += [episodes.select([0]), episodes.select([1])]
        return results

    def sentinels(self, pinned: Collection[str]) -> Pass:
        """Run one script of random actions, and the two that hold an action."""
        self.pinned = pinned
        return [self.run(each) for each in self.scripts[-3:]]

    def trace(self, scripts: Sequence[Request]) -> list[Trace]:
        """Run these scripts alone, one after another, before anything is pinned."""
        traces, states = [], list[dict[str, str]]()

        def look() -> None:
            states.append(reach.digests(self.generators()))

        look()
        for script in scripts:
            before, episodes = states[-1], self.run(script, after_reset=look)
            look()
            traces.append(
                Trace(script.seeds, episodes, before, states[-2], states[-1], read_numbers(self.source.envs[0]))
            )
        return traces

    def is_reseeded(self, path: str) -> bool:
        """Whether a reset puts this generator back in its present state, after it has been disturbed."""
        generator = self.generators()[path]
        usual = reach.digest(reach.get_state(generator))
        with reach.reseeded([generator], int(self.scripts[1].seeds[0])):
            return self.trace(self.scripts[:1])[0].start.get(path) == usual

    def generators(self, copy: int = 0) -> dict[str, Any]:
        return reach.find_generators(env=self.source.envs[copy], signals=self.signals)

    def vary_with_held(self, paths: Sequence[str]) -> bool:
        """Whether replays differ although these numbers are set back before each. False unless all are attributes."""
        owners = dict(reach.reachable(env=self.source.envs[0]))
        places = [(owners.get(path), name) for path, _, name in (each.rpartition(".") for each in paths)]
        values = [(owner, name, getattr(owner, name)) for owner, name in places if hasattr(owner, name)]

        def held(script: Request) -> Episodes:
            for each in values:
                setattr(*each)
            return self.run(script)

        return 0 < len(values) == len(paths) and not all(held(each).matches(held(each)) for each in self.scripts)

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


def running_generators(first: Sequence[Trace], second: Sequence[Trace]) -> list[str]:
    """Return the generators that are used, and that the same seed does not put in the same state."""
    paths = set[str]()
    for one, other in zip(first, second, strict=True):
        paths.update(path for path in one.touched() | other.touched() if one.start.get(path) != other.start.get(path))
    return sorted(paths)


def repeated_noise(traces: Sequence[Trace], running: list[str]) -> list[str]:
    """Return the generators that steps draw from, and that different seeds put in the same state."""
    uses = Counter(state for each in traces for state in {each.start[path] for path in each.stepped()})
    return [path for each in traces for path in each.stepped() - set(running) if uses[each.start[path]] > 1]


def drawn_once(traces: Sequence[Trace]) -> list[str]:
    """Return the generators that every reset leaves in one state, if nothing else is random.

    Beside other randomness, such a generator is no fault: it may lay out a fixed map.
    """
    starts = np.concatenate([each.episodes.observations[each.episodes.starts] for each in traces])
    if any(each.stepped() for each in traces) or (starts != starts[0]).any():
        return []
    drawn = []
    for each in traces:
        unused = {reach.digest(np.random.default_rng(seed).bit_generator.state) for seed in each.seeds}
        drawn.append({each.start[path]: path for path in each.touched() if each.start[path] not in unused})
    return list(drawn[0].values()) if all(each.keys() <= drawn[0].keys() for each in drawn) else []


def read_numbers(env: object) -> dict[str, float]:
    """Return the numbers that the user's objects, classes and functions hold, by path. Time stamps are left out."""
    found, clocks = {}, (time.time(), time.monotonic(), time.perf_counter())
    for path, owner in reach.reachable(env=env):
        kind = owner if isinstance(owner, type | FunctionType) else type(owner)
        for name, value in reach.values_of(owner) if reach.is_own(kind.__module__) else ():
            is_stamp = isinstance(value, float) and any(0 <= now - value < 1 for now in clocks)
            if reach.is_number(value, int, float, np.integer, np.floating) and not is_stamp:
                found[f"{path}.{name}"] = float(value)
    return found


def building_up(env: object, history: Sequence[dict[str, float]]) -> list[str]:
    """Return the paths of the numbers that only rose, or only fell, over these episodes, and that the code uses.

    One that is read in a single place, to add to it, is a statistic.
    """
    paths = []
    for path in sorted(set(history[0]).intersection(*history)):
        changes = np.diff([each[path] for each in history])
        if ((changes >= 0).all() or (changes <= 0).all()) and np.count_nonzero(changes) > len(changes) / 2:
            paths.append(path)
    reads = reach.operands(reach.own_code(env), READS) if paths else []
    return [path for path in paths if reads.count(path.rpartition(".")[2]) > 1]
