"""What a user's controller remembers, found by its behaviour: it is given the same observations again, later."""

import copy
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import stats

from rpgpd_torch.checks.order import SHUFFLES, depends_on_order
from rpgpd_torch.envs.actors import Act, Controller, Replay, TimeStep
from rpgpd_torch.envs.reach import digest, get_state, reseeded, set_state

# The first episodes are recorded: at least this many, and more until they have this many steps. Later ones are
# recorded at doubling intervals, up to this many steps in all.
FIRST_EPISODES = 4
FIRST_STEPS = 300
MOST_STEPS = 3000
# An episode that differs is repeated this often. Unless that many repeats stand out, more follow, within these steps.
REPEATS = 128
ENOUGH_EVENTS = 16
MOST_REPEATS = 2000
REPEATED_STEPS = 20_000
# Actions that differ by this share of the largest are equal, as from a solver with a warm start.
ROUNDING = 1e-5

MEMORY = (
    "{} keeps state from one episode to the next: its actions depend on earlier episodes, so the episodes are not "
    "independent. Clear all its state at stage 0 or in reset(), or pass a class or a function without arguments that "
    "builds a new one"
)
COPIED_GENERATOR = (
    "{} has a random generator that is copied with it, so every episode gets the same numbers. Give it a reset() that "
    "clears its other state, and it is not copied"
)
COPIED = "{} remembers what it has seen, so each episode had a fresh copy of it. Deploy it likewise"
UNPINNED = "{} is random by a generator that cannot be set, so its memory was tested by statistics alone"


class Call(NamedTuple):
    """One call of a controller: the `states` of its generators before it, what it saw, and what it chose."""

    states: list[Any]
    timestep: TimeStep
    choice: np.ndarray


@dataclass(kw_only=True)
class OwnController(Controller):
    """Records some of its episodes, to show them to it again.

    Attributes:
        uncopied: If each episode gets a copy, returns a `begin` that keeps to one.
        reads_simulator: Whether it holds a part of the environment, and so may act on more than it is given.
        states: Those of its generators, by digest. They are large, and most controllers never change them.
    """

    uncopied: Callable[[], Callable[[], Act]] | None = None
    reads_simulator: bool = False
    recorded: list[list[Call]] = field(default_factory=list)
    states: dict[str, Any] = field(default_factory=dict)
    episodes: int = 0
    steps: int = 0

    def doubt(self, in_simulator: Callable[[], Sequence[Replay]] | None = None) -> str | None:
        cause = self._cause(self.recorded, self.begin)
        if cause == "memory" and self.reads_simulator and in_simulator:
            cause = cause_of_change(in_simulator())
        elif cause is None and self.uncopied:
            if (carried := self._cause(self.recorded, self.uncopied())) == "chance":
                return COPIED_GENERATOR.format(self.name)
            if carried:
                self.notes.append(COPIED.format(self.name))
        if cause == "chance":
            self.notes.append(UNPINNED.format(self.name))
        return MEMORY.format(self.name) if cause == "memory" else None

    def remembers(self) -> bool:
        """Steps are taken in turn from two episodes. Without memory, each still gets the action that it had."""
        spliced = [
            [pair[stage % 2] for stage, pair in enumerate(zip(one, other, strict=False))]
            for one, other in zip(self.recorded, self.recorded[1:], strict=False)
        ]
        return self._cause(self.recorded, self.begin) is None and self._cause(spliced, self.begin) == "memory"

    def start(self) -> Act:
        self.episodes += 1
        is_early = self.episodes <= FIRST_EPISODES or self.steps < FIRST_STEPS
        if not self.alone:  # Its episodes all start before their steps are known.
            is_early = self.episodes <= 4 * FIRST_EPISODES
        if not is_early and (self.episodes.bit_count() > 1 or self.steps >= MOST_STEPS):
            return self.begin()
        self.recorded.append([])
        return partial(self._record, self.begin(), self.recorded[-1])

    def _record(self, act: Act, calls: list[Call], timestep: TimeStep) -> Any:
        states = [self.states.setdefault(digest(each), each) for each in map(get_state, self.generators)]
        seen, action = copy.deepcopy(timestep), act(timestep)
        calls.append(Call(states, seen, self.read(action, timestep)))
        self.steps += 1
        return action

    def _cause(self, episodes: list[list[Call]], begin: Callable[[], Act]) -> Literal["memory", "chance"] | None:
        def again(calls: list[Call], steps: int) -> np.ndarray:
            act, choices, latest = begin(), [], dict[Any, Any]()
            for states, timestep, _ in calls[:steps]:
                for generator, state in zip(self.generators, states, strict=True):
                    if latest.get(generator) is not state:  # Otherwise nothing had drawn from it since.
                        set_state(generator, state)
                    latest[generator] = state
                choices.append(self.read(act(copy.deepcopy(timestep)), timestep))
            return np.array(choices)

        replays = [Replay(np.array([each.choice for each in calls]), partial(again, calls)) for calls in episodes]
        with reseeded(self.generators, 0):
            try:
                return cause_of_change([each for each in replays if len(each.choices)])
            except Exception:  # It has answered the same observations before.
                return "memory"


def cause_of_change(replays: Sequence[Replay]) -> Literal["memory", "chance"] | None:
    """Run the episodes again, each after others than before. Say why its choices differ, if any do."""
    for choices, again in [*replays[::-1], *replays[::2], *replays[1::2]]:
        later = again(len(choices))
        steps, rounding = min(len(choices), len(later)), ROUNDING * np.abs(choices).max()
        differs = (np.abs(choices[:steps] - later[:steps]) > rounding).reshape(steps, -1).any(1)
        if differs.any():
            return "chance" if _is_random(again, int(differs.argmax()) + 1, rounding) else "memory"
    return None


def _is_random(again: Callable[[int], np.ndarray], steps: int, rounding: float) -> bool:
    """Whether repeats of one episode vary in no order. With memory they settle, drift or cycle."""

    def repeated(count: int) -> list[float]:
        return [float(each @ np.cos(np.arange(len(each)))) for each in (again(steps).ravel() for _ in range(count))]

    def events(figures: list[float]) -> int:
        return int((np.abs(np.array(figures) - np.median(figures)) > rounding).sum())

    figures = repeated(REPEATS)[REPEATS // 8 :]  # A memory of the last few episodes has settled by then.
    if events(figures) < ENOUGH_EVENTS:
        figures += repeated(min(REPEATED_STEPS // steps, MOST_REPEATS))
    if not events(figures) or depends_on_order(np.array(figures), may_alternate=False):
        return False
    # A cycle of any length compresses better than its shuffles.
    ranks, random = stats.rankdata(figures, "dense"), np.random.default_rng(0)
    levels = (4 * ranks // (ranks.max() + 1)).astype(np.uint8)
    size = len(zlib.compress(levels.tobytes()))
    return any(len(zlib.compress(random.permutation(levels).tobytes())) <= size for _ in range(SHUFFLES))
