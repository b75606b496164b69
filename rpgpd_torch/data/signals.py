"""The constraints' signals in logs: columns, or functions of a logged step."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NoReturn

import numpy as np
from gymnasium import Space

from rpgpd_torch.constraints import Constraint, Step
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.column import Column
from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.spaces import action_space, observation_space, values_of
from rpgpd_torch.data.table import Table
from rpgpd_torch.envs.lowering import Lowering
from rpgpd_torch.envs.signals import GroupSignal, Selector, Signals, group_code, group_name, keeps_state, not_finite
from rpgpd_torch.errors import InputError


class Row(Mapping[str, Any]):
    """A step's `info`: every column of its row. `read` returns a column's values by its name."""

    def __init__(self, table: Table, read: Callable[[str], np.ndarray], position: int) -> None:
        self.table, self.read, self.position = table, read, position

    def __getitem__(self, name: str) -> Any:
        return self.read(name).item(self.position)

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.header)

    def __len__(self) -> int:
        return len(self.table.header)


class LoggedValues:
    """The values of logs as a user's rules and signals get them.

    Args:
        returned: For each column of the actions, the texts that the controller returns for it.
    """

    def __init__(self, logs: Logs, returned: Iterable[Iterable[str]] = ()) -> None:
        self.logs, table = logs, logs.table
        spellings = dict(zip(map(table.position, logs.actions), returned, strict=False))
        self.column = cache(lambda name: table[name].given(spellings.get(table.position(name), ())))

    def observation(self, row: int) -> Any:
        """Return a dict of the columns, or else what the environment gave."""
        if not self.logs.is_shaped:
            return {name: self.column(name).item(row) for name in self.logs.observations}
        return values_of(self._spaces[0], (self.column(name)[row : row + 1] for name in self.logs.observations))[0]

    def action(self, row: int) -> Any:
        """Return a value or a tuple of several columns, or else what the environment took."""
        return self._action_of([self.column(name)[row : row + 1] for name in self.logs.actions])

    def _action_of(self, columns: Sequence[np.ndarray]) -> Any:
        if self.logs.is_shaped:
            return values_of(self._spaces[1], columns)[0]
        return tuple(each.item(0) for each in columns) if len(columns) > 1 else columns[0].item(0)

    def every_action(self, choices: Choices) -> list[Any]:
        """Return each of the `choices`, also those that no one row has."""
        places = np.unravel_index(choices.logged, choices.counts)
        firsts = [np.unique(each, return_index=True)[1] for each in places]
        levels = [self.column(name)[rows, None] for name, rows in zip(self.logs.actions, firsts, strict=True)]
        return list(map(self._action_of, itertools.product(*levels)))

    @cached_property
    def _spaces(self) -> tuple[Space, Space]:
        return observation_space(self.logs), action_space(self.logs)


def signals_of(
    logs: Logs, part: Part, constraints: Sequence[Constraint], seen: LoggedValues | None = None
) -> np.ndarray:
    """Return `[step, signal]`. Signal 0 is the reward."""
    seen = seen or LoggedValues(logs)
    signals = (
        _computed(seen, part, each) if callable(each.signal) else _column(logs, each)[part.rows] for each in constraints
    )
    return np.stack([logs.rewards[part.rows], *signals], axis=1)


def groups_in(column: Column) -> tuple[list[str], np.ndarray]:
    """Return the names of a column's groups, sorted, and each row's position among them."""
    _, firsts, by_value = np.unique(column.codes, return_index=True, return_inverse=True)
    names, positions = np.unique(np.array(list(map(group_name, column.values[firsts])), object), return_inverse=True)
    return names.tolist(), positions[by_value]


def logged_groups(logs: Logs, key: str) -> list[str]:
    """Return the groups of a column, unless the actions could bear on it: weights would then misjudge each group."""
    column = logs.table[key]
    if any(each in logs.table and logs.table[each] is column for each in logs.names.outcomes):
        raise InputError(f"by: '{key}' is an action or its outcome. On logs a group must be known before any action.")
    names, positions = groups_in(column)
    complaint = "is {!r}, unlike its episode's first row. For by, an episode is in one group"
    column.refuse(logs.episodes.changes(positions), complaint)
    return names


def totals_of(logs: Logs, part: Part, lowering: Lowering, seen: LoggedValues | None = None) -> np.ndarray:
    """Return `[episode, column]`, as `Lowering.budgets` takes them."""
    return lowering.totals(part, signals_of(logs, part, lowering.columns, seen))


def outcomes_of(logs: Logs, part: Part, lowering: Lowering, seen: LoggedValues | None = None) -> np.ndarray:
    """Return `[episode, signal]`: the return, and then what each stated constraint counts and its `per`, or else 1."""
    totals = totals_of(logs, part, lowering, seen)
    columns = [totals[:, 0]]
    for each in lowering.stated:
        _, signal, per, *_ = lowering.budgets_of(each, totals)[0]
        columns += [each.beyond(signal) if each.probability else signal, np.ones(len(part)) if per is None else per]
    return np.stack(columns, axis=1)


def _column(logs: Logs, constraint: Constraint) -> np.ndarray:
    text = str(constraint.signal or constraint.name)
    if isinstance(constraint, GroupSignal):
        names, positions = groups_in(logs.table[text])
        return np.array(list(map(group_code, names)))[positions]
    if text in logs.table or constraint.signal is None:
        return logs.table[text].numbers
    selector = Selector.parse(constraint.name, text)
    name = text.strip().removeprefix("-")
    values = logs.rewards if name == "reward" and name not in logs.table else logs.table[name].numbers
    return -values if selector.negated else values


def _computed(seen: LoggedValues, part: Part, constraint: Constraint) -> np.ndarray:
    logs, signals, values = seen.logs, Signals([constraint]), list[Any]()
    if constraint.batched or signals.shares_state:
        raise InputError(
            f"constraint '{constraint.name}': on logs a signal is a column, or a function of one step that shares no "
            "state between episodes."
        )
    for start, length, terminated in zip(part.starts, part.lengths.tolist(), part.terminated.tolist(), strict=True):
        own, rows = signals.for_episode(), part.rows[start : start + length].tolist()
        observations = [*map(seen.observation, rows), None]
        for stage, row in enumerate(rows):
            is_last, reward = stage == length - 1, logs.rewards.item(row)
            outcome = reward, observations[stage + 1], is_last and terminated, Row(logs.table, seen.column, row)
            step = Step(observations[stage], seen.action(row), *outcome)
            step.stage, step.truncated = stage, is_last and not terminated
            try:
                own.read(step, values)
                if not math.isfinite(values[-1]):
                    raise not_finite(values[-1], constraint.name)
            except InputError as error:
                raise InputError(f"{logs.table.row(row)}: {error}") from error
    return signals.check(values)[:, 1]


class OutcomeNeeded(BaseException):
    """A signal has looked at what came of an action. No `except Exception` in the signal may swallow this."""


class Choice:
    """A step of which only the observation and the action are known."""

    stage = 0

    def __init__(self, observation: Any, action: Any) -> None:
        self.observation, self.action = observation, action

    def __getattr__(self, name: str) -> NoReturn:
        raise OutcomeNeeded

    def __getitem__(self, index: object) -> NoReturn:
        raise OutcomeNeeded


def known_for_choices(
    seen: LoggedValues, part: Part, constraint: Constraint, choices: Choices
) -> list[np.ndarray] | None:
    """Return its signal and any `per`, each `[episode, action]`, for all `choices` in one-step episodes.

    Return None unless both are functions of the observation and the action alone.
    """
    signals: list[Any] = [constraint.signal] if constraint.per is None else [constraint.signal, constraint.per]
    if not all(callable(each) and not keeps_state(each) for each in signals):
        return None
    actions, known = seen.every_action(choices), []
    try:
        for signal in signals:
            observations = map(seen.observation, part.rows.tolist())
            known.append(np.array([[signal(Choice(each, one)) for one in actions] for each in observations], float))
    except (OutcomeNeeded, Exception):  # It may be undefined for a pair that was never logged.
        return None
    return known if all(each.shape == (len(part), len(actions)) and np.isfinite(each).all() for each in known) else None
