"""What a rollout is told and reports, and the forms in which policies and controllers act in one."""

import itertools
import reprlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from rpgpd_torch.arrays import Array, beside, on_host
from rpgpd_torch.constraints import Spending
from rpgpd_torch.envs.lowering import Lowering
from rpgpd_torch.envs.reach import reseeded
from rpgpd_torch.envs.signals import GroupNames, Signals
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import ControllerError, portable
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.given import GivenActions
from rpgpd_torch.spaces.observations import Rows


@dataclass(frozen=True)
class EnvironmentSpec:
    """What a rollout knows of its problem. `step_timeout` is the most seconds that a reset or a step may take."""

    observations: Rows
    actions: Actions
    signals: Signals
    horizon: int
    use_masks: bool
    spending: Spending
    lowering: Lowering
    step_timeout: float | None = None

    def counted(self, played: Episodes) -> Episodes:
        """Return the episodes with the signals that the budgets count."""
        return self.lowering(played.with_misses(self.spending) if self.spending else played)

    def at_once(self, actor: "Actor", most: int) -> int:
        """Return how many episodes may run side by side. Those of one step cannot overlap.

        A signal whose state cannot be copied sees one episode after another, also where it cannot wait.
        """
        is_alone = isinstance(actor, Controller) and actor.alone and self.horizon > 1
        return 1 if is_alone or (self.spending and self.signals.shares_state) else most

    def defers_signals(self, episodes: int) -> bool:
        """Whether signals that keep state wait until all these episodes are over. A policy that sees totals cannot."""
        return self.signals.in_sequence and episodes > 1 and not self.spending


class Failure(NamedTuple):
    """An error, which cost that many `episodes`, or 0 if it is excused. `seed` is the first one's."""

    seed: int
    episodes: int
    place: str
    error: Exception

    def __str__(self) -> str:
        last_line = str(self.error).strip().rpartition("\n")[2]
        return f"{type(self.error).__name__} {self.place}: {last_line}"

    def __reduce__(self) -> Any:
        return Failure, (*self[:3], portable(self.error))


class Request(NamedTuple):
    """What to roll out: an episode of the `actor` for each of the `seeds`.

    Attributes:
        draws: `[episode, stage, ...]`, the uniform numbers that pick the actions. A vector environment can do without.
        keep: Whether to return the observations, which take most of the memory.
        width, stages: The most ordinary environments that run at once, and the most steps, if fewer than usual.
        chain: Whether a batched simulator's copy may go on with its next episode when it resets itself.
        warm_up: Whether to pass over each such copy's first episode after a reset.
        patience: How many episodes may fail before the rest are given up, apart from those of the `excused` seeds.
    """

    actor: "Actor"
    seeds: np.ndarray = np.arange(0)
    draws: Any = None
    keep: bool = True
    width: int | None = None
    stages: int | None = None
    chain: bool = False
    warm_up: bool = False
    patience: float = 0
    excused: frozenset[int] = frozenset()

    def split(self, count: int, copies: int) -> list["Request"]:
        """Return at most that many parts. The episodes of one reset of that many `copies` stay together."""
        firsts = np.arange(0, len(self.seeds), copies)
        parts = (slice(each[0], each[-1] + copies) for each in np.array_split(firsts, min(count, len(firsts))))
        return [
            self._replace(seeds=self.seeds[at], draws=None if self.draws is None else self.draws[at]) for at in parts
        ]

    def failure(self, seed: int, episodes: int, place: str, error: Exception) -> Failure:
        return Failure(int(seed), 0 if seed in self.excused else episodes, place, error)


@dataclass
class Batch:
    """What came of a `Request`.

    Attributes:
        lost: `[seed]`, true for the episodes that failed, and so are not among the `episodes`.
        steps: All that the simulator took, in idle copies and failed episodes too.
        cut: Whether the horizon stopped an episode that the environment had not ended.
        groups: As in `Signals`, from whichever process played.
    """

    lost: np.ndarray
    episodes: Episodes = field(default_factory=Episodes.none)
    steps: int = 0
    cut: bool = False
    failures: list[Failure] = field(default_factory=list)
    doubts: set[str] = field(default_factory=set)
    groups: GroupNames = field(default_factory=dict)

    @property
    def failed(self) -> int:
        """How many episodes count against the request's patience."""
        return sum(each.episodes for each in self.failures)

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        whole = cls(np.concatenate([each.lost for each in parts]), Episodes.join([each.episodes for each in parts]))
        for each in parts:
            whole.steps += each.steps
            whole.cut |= each.cut
            whole.failures += each.failures
            whole.doubts |= each.doubts
            whole.groups |= each.groups
        return whole


class TimeStep(NamedTuple):
    """What an action is chosen by: the environment's own `observation`, a mask that has been read, and the spending."""

    observation: Any
    stage: int
    mask: np.ndarray | None
    totals: np.ndarray


Act = Callable[[TimeStep], Any]


class Replay(NamedTuple):
    """The `choices` of an episode, `[step, ...]`, and a function that has that many of its steps chosen `again`."""

    choices: np.ndarray
    again: Callable[[int], np.ndarray]


@dataclass
class Controller:
    """Unlike a `Rule`, it takes raw observations, and may remember them within an episode.

    Attributes:
        name: For messages, such as "the controller 'pid'".
        begin: Returns what acts in one new episode.
        notes: What a certificate should say of how it was called.
        generators: Those that it may draw from.
        alone: Whether it must run one episode at a time, from its start to its end.
        history: How many observations it is known to act on.
    """

    name: str
    actions: GivenActions
    begin: Callable[[], Act]
    notes: list[str] = field(default_factory=list)
    generators: Sequence[Any] = ()
    alone: bool = False
    history: int = 1

    @classmethod
    def repeating(cls, actions: GivenActions, *episodes: np.ndarray) -> "Controller":
        """Return one that makes the choices of these episodes again, each in its turn, and then holds the last."""
        turns = itertools.cycle([actions.values(choices) for choices in episodes])

        def begin() -> Act:
            values = next(turns)
            return lambda timestep: values[min(timestep.stage, len(values) - 1)]

        return cls("a replay", actions, begin)

    def repeatable(self, seeds: np.ndarray) -> "Controller":
        """Return one whose random numbers in each next episode follow from the next of the `seeds`."""
        waiting = iter(seeds.tolist())

        def begin() -> Act:
            act, random = self.begin(), np.random.default_rng([next(waiting), 1])

            def pinned(timestep: TimeStep) -> Any:
                with reseeded(self.generators, int(random.integers(2**31))):
                    return act(timestep)

            return pinned

        return Controller(self.name, self.actions, begin, alone=self.alone)

    def doubt(self, in_simulator: Callable[[], Sequence[Replay]] | None = None) -> str | None:
        """Say why the episodes so far are not independent, if they are not. This may add to the `notes`.

        Args:
            in_simulator: Returns episodes that can be run again in the environment itself.
        """
        return None

    def remembers(self) -> bool:
        """Whether, in the episodes so far, an action depends on what came before it in its episode."""
        return self.history > 1

    def start(self) -> Act:
        """Begin an episode of a rollout."""
        return self.begin()

    def choose(self, acts: dict[Any, Act], timesteps: Iterable[tuple[Hashable, TimeStep]]) -> np.ndarray:
        """Return a choice for each episode, `[n, entry]`. `acts` keeps what acts in each, by its key."""
        choices = []
        for key, timestep in timesteps:
            try:
                if timestep.stage == 0 or key not in acts:
                    acts[key] = self.start()
                action = acts[key](timestep)
            except ControllerError:
                raise
            except Exception as error:
                raise ControllerError(
                    f"{self.name} raised {type(error).__name__} {_place(timestep)}: {error}"
                ) from error
            choices.append(self.read(action, timestep))
        return np.array(choices)

    def read(self, action: Any, timestep: TimeStep) -> np.ndarray:
        try:
            return self.actions.read(action)
        except ValueError as error:
            raise ControllerError(
                f"{self.name} returned {reprlib.repr(action)} {_place(timestep)}. That is outside the action space, "
                f"{self.actions.space}: {error}."
            ) from None


def _place(timestep: TimeStep) -> str:
    return f"at step {timestep.stage} of an episode, on the observation {reprlib.repr(timestep.observation)}"


Rule = Callable[..., Array]
"""Maps encoded observations, their stages and their `Spending` totals to distributions `[n, output]`.

It takes arrays on the host. If it has a method `on_device(device)`, that returns one which takes tensors there.
If it has a `table`, that holds all its distributions, `[stage, state, action]`.
If it has a `history`, it takes windows `[n, step, entry]` of observations, and that history's inputs as `past=`.
If it `reads_masks`, it takes them as `masks=`.
"""
Actor = Rule | Controller
"""Whoever acts in a rollout."""


@dataclass(frozen=True)
class DeterministicRule:
    """A rollout takes the likeliest of this `rule`'s actions that is allowed, or its mean."""

    rule: Rule

    def __call__(self, observations: Array, stages: int | Array, totals: Array) -> Array:
        return self.rule(observations, stages, totals)


@dataclass(frozen=True)
class UniformRule:
    actions: Actions

    def __call__(self, observations: np.ndarray, stages: int | np.ndarray, totals: np.ndarray) -> np.ndarray:
        return self.actions.uniform(len(observations))


@dataclass(frozen=True)
class RepeatingRule:
    """Makes one episode's `choices` again, and then holds the last."""

    actions: Actions
    choices: np.ndarray

    def __call__(self, observations: np.ndarray, stage: int, totals: np.ndarray) -> np.ndarray:
        return self.actions.certain(self.choices[min(stage, len(self.choices) - 1)])


class Chooser:
    """Keeps each episode's window, if the rule has a `history`.

    Args:
        like: An array of the simulator's. If it is a tensor, all the others are tensors on its device.
    """

    def __init__(self, rule: Rule, actions: Actions, like: Array = None) -> None:
        self.rule, self.actions = rule, actions
        history, self.reads_masks = getattr(rule, "history", None), getattr(rule, "reads_masks", False)
        if isinstance(like, Tensor):
            history = history and history.to(like.device)
            if hasattr(rule, "on_device"):
                self.rule = rule.on_device(like.device)
            else:
                self.rule = lambda *arrays: beside(rule(*map(on_host, arrays)), like)
        self.windows = history.rolling() if history else None

    def __call__(self, rows: Array, stages: int | Array, totals: Array, draws: Array, masks: Array | None) -> Array:
        """Return the choices."""
        more = {"masks": masks} if self.reads_masks else {}
        if self.windows:
            rows, more["past"] = self.windows.observe(rows, stages)
        choices = self.actions.sample(self.rule(rows, stages, totals, **more), draws, masks)
        if self.windows:
            self.windows.record(self.actions.entries(choices))
        return choices

    def keep(self, before: np.ndarray, now: np.ndarray) -> None:
        """Drop the episodes that have ended. The arrays hold the episodes' numbers."""
        if self.windows and len(now) < len(before):
            self.windows.keep(np.isin(before, now))
