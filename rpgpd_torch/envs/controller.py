"""A user's own controller, in the form that plays environments."""

import reprlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.envs.generators import reseeded
from rpgpd_torch.envs.memory_watch import MemoryWatch
from rpgpd_torch.errors import ControllerError
from rpgpd_torch.spaces.given import GivenActions


class Sight(NamedTuple):
    """What an action is chosen by: the environment's own `observation`, a mask that has been read, and the spending."""

    observation: Any
    stage: int
    mask: np.ndarray | None
    totals: np.ndarray


Act = Callable[[Sight], Any]


@dataclass(frozen=True)
class Controller:
    """Unlike a `Rule`, it takes raw observations, and may remember them within an episode.

    Attributes:
        name: For messages, such as "the controller 'pid'".
        begin: Returns what acts in one new episode.
        watch: Looks for memory that the episodes share.
        notes: What a certificate should say of how it was called.
        generators: Those that it may draw from.
    """

    name: str
    actions: GivenActions
    begin: Callable[[], Act]
    watch: MemoryWatch | None = None
    notes: tuple[str, ...] = ()
    generators: Sequence[Any] = ()

    @classmethod
    def repeating(cls, actions: GivenActions, choices: np.ndarray) -> "Controller":
        """Return one that makes an episode's `choices` again, and then holds the last."""
        values = actions.values(choices)
        return cls("a replay", actions, lambda: lambda sight: values[min(sight.stage, len(values) - 1)])

    def repeatable(self, seeds: np.ndarray) -> "Controller":
        """Return one whose random numbers in each next episode follow from the next of the `seeds`."""
        waiting = iter(seeds.tolist())

        def begin() -> Act:
            act, random = self.begin(), np.random.default_rng([next(waiting), 1])

            def pinned(sight: Sight) -> Any:
                with reseeded(self.generators, int(random.integers(2**31))):
                    return act(sight)

            return pinned

        return replace(self, begin=begin)

    @property
    def shared_memory(self) -> str | None:
        """Where state has been seen to pass from one episode to another, if anywhere."""
        return self.watch.changed if self.watch else None

    def choose(self, acts: dict[Any, Act], sights: Iterable[tuple[Hashable, Sight]]) -> np.ndarray:
        """Return a choice for each episode, `[n, entry]`. `acts` keeps what acts in each, by its key."""
        choices = []
        for key, sight in sights:
            try:
                if sight.stage == 0 or key not in acts:
                    acts[key] = self.begin()
                action = acts[key](sight)
            except Exception as error:
                raise ControllerError(f"{self.name} raised {type(error).__name__} {_place(sight)}: {error}") from error
            try:
                choices.append(self.actions.read(action))
            except ValueError as error:
                raise ControllerError(
                    f"{self.name} returned {reprlib.repr(action)} {_place(sight)}. That is outside the action space, "
                    f"{self.actions.space}: {error}."
                ) from None
        if self.watch:
            self.watch.glance()
        return np.array(choices)


def _place(sight: Sight) -> str:
    return f"at step {sight.stage} of an episode, on the observation {reprlib.repr(sight.observation)}"
