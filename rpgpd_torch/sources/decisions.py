"""What the learner of single decisions reads. A data set gives it, and so do logs of one step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rpgpd_torch.certification.behaviour import estimated_behaviour
from rpgpd_torch.certification.doubly_robust import control_variates
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import Logs, SplitTable
from rpgpd_torch.data.probabilities import every_probability
from rpgpd_torch.data.rows import Groups
from rpgpd_torch.data.signals import LoggedValues, known_for_choices, outcomes_of
from rpgpd_torch.envs.lowering import Lowering
from rpgpd_torch.spaces.observations import Rows

# An action counts as never taken where it has less than this share of an even probability.
NEVER = 0.03


class Logged:
    """What logs show of their training rows, where only the action that was `taken` has a known outcome.

    Attributes:
        outcomes: As in `Decisions`. Where a signal `is_hidden`, every action has the value that was logged.
        is_hidden: `[signal]`, false for one that follows from the observation and the action.
        behaviour: `[row, action]`, the behaviour policy's probabilities: those that are stated, or else estimates.
        usual: The same, but with nothing in them that tells which action was taken.
        is_complete: Whether all of those are stated.
        unlogged: `[row, action]`, whether no logger takes that action at such an observation.
    """

    def __init__(self, logs: Logs, lowering: Lowering) -> None:
        self.logs, self.choices, part = logs, Choices(logs.actions), logs.training
        self.taken, self.observed = self.choices.logged[part.rows], outcomes_of(logs, part, lowering)
        self.outcomes = self.observed[:, None].repeat(len(self.choices), 1)
        self.is_hidden = np.array([True, *(each for own in lowering.stated for each in (True, bool(own.per)))])
        for at, each in enumerate(lowering.stated):
            if known := known_for_choices(LoggedValues(logs), part, each, self.choices):
                known[0] = each.beyond(known[0]) if each.probability else known[0]
                columns = slice(1 + 2 * at, 1 + 2 * at + len(known))
                self.outcomes[..., columns], self.is_hidden[columns] = np.stack(known, axis=2), False

        stated, least = every_probability(logs, self.choices), NEVER / len(self.choices)
        self.is_complete, self.unlogged = stated is not None, np.zeros(self.outcomes.shape[:2], bool)
        if stated is None or (stated[part.rows] < least).mean() > NEVER:
            # Another week's logger may have taken an action that a row's own never does, so this is of all together.
            self.behaviour = estimated_behaviour(replace(logs, episodes=part), self.choices)
            self.unlogged = self.behaviour < least
        if stated is not None:
            self.behaviour = stated[part.rows]
        self.usual = self.behaviour.copy()
        if logs.probabilities is not None and stated is None:
            self.behaviour[np.arange(len(part)), self.taken] = logs.probabilities[part.rows]

    @cached_property
    def controls(self) -> np.ndarray:
        """The certificate's control variates, in the shape of the `outcomes`."""
        rows = self.logs.training.rows
        return control_variates(self.logs, self.choices, rows, self.observed, rows)


@dataclass(frozen=True)
class Decisions:
    """The `rows` that are not held out, in their order.

    Attributes:
        stated: The constraints as the user gave them. `constraints` has one for each of their `groups`.
        outcomes: `[row, action, signal]`: the reward, and then what each stated constraint counts and its `per`, or 1.
        encoded: Returns the observations at some positions, as a deployed policy reads them.
    """

    rows: SplitTable
    choices: list[Any]
    stated: Sequence[Constraint]
    constraints: Sequence[Constraint]
    groups: list[Groups]
    outcomes: np.ndarray
    observations: Rows
    encoded: Callable[[np.ndarray], np.ndarray]
    settings: Settings
    logged: Logged | None = None
