"""A user's own controller, in the form that plays environments."""

import itertools
import reprlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.envs.generators import reseeded
from rpgpd_torch.errors import ControllerError
from rpgpd_torch.spaces.given import GivenActions


class Sight(NamedTuple):
    """What an action is chosen by: the environment's own `observation`, a mask that has been read, and the spending."""

    observation: Any
    stage: int
    mask: np.ndarray | None
    totals: np.ndarray


Act = Callable[[Sight], Any]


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
        alone: Whether it must play one episode at a time, from its start to its end.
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
            return lambda sight: values[min(sight.stage, len(values) - 1)]

        return cls("a replay", actions, begin)

    def repeatable(self, seeds: np.ndarray) -> "Controller":
        """Return one whose random numbers in each next episode follow from the next of the `seeds`."""
        waiting = iter(seeds.tolist())

        def begin() -> Act:
            act, random = self.begin(), np.random.default_rng([next(waiting), 1])

            def pinned(sight: Sight) -> Any:
                with reseeded(self.generators, int(random.integers(2**31))):
                    return act(sight)

            return pinned

        return Controller(self.name, self.actions, begin, alone=self.alone)

    def doubt(self, in_simulator: Callable[[], Sequence[Replay]] | None = None) -> str | None:
        """Say why the episodes so far are not independent, if they are not. This may add to the `notes`.

        Args:
            in_simulator: Returns episodes that can be played again in the environment itself.
        """
        return None

    def remembers(self) -> bool:
        """Whether, in the episodes so far, an action depends on what came before it in its episode."""
        return self.history > 1

    def start(self) -> Act:
        return self.begin()

    def choose(self, acts: dict[Any, Act], sights: Iterable[tuple[Hashable, Sight]]) -> np.ndarray:
        """Return a choice for each episode, `[n, entry]`. `acts` keeps what acts in each, by its key."""
        choices = []
        for key, sight in sights:
            try:
                if sight.stage == 0 or key not in acts:
                    acts[key] = self.start()
                action = acts[key](sight)
            except ControllerError:
                raise
            except Exception as error:
                raise ControllerError(f"{self.name} raised {type(error).__name__} {_place(sight)}: {error}") from error
            choices.append(self.read(action, sight))
        return np.array(choices)

    def read(self, action: Any, sight: Sight) -> np.ndarray:
        try:
            return self.actions.read(action)
        except ValueError as error:
            raise ControllerError(
                f"{self.name} returned {reprlib.repr(action)} {_place(sight)}. That is outside the action space, "
                f"{self.actions.space}: {error}."
            ) from None


def copies_at_once(actor: object, copies: int, horizon: int) -> int:
    """Return how many copies of a vector environment an actor may play. Episodes of one step cannot overlap."""
    return 1 if isinstance(actor, Controller) and actor.alone and horizon > 1 else copies


def _place(sight: Sight) -> str:
    return f"at step {sight.stage} of an episode, on the observation {reprlib.repr(sight.observation)}"
