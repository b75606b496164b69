"""The constraints' signals in logs: columns, or functions of a logged step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from rpgpd_torch.constraints import Constraint, Step
from rpgpd_torch.envs.signal_state import keeps_state
from rpgpd_torch.envs.signals import Selector, Signals
from rpgpd_torch.errors import InputError
from rpgpd_torch.logs.logs import Logs, Part
from rpgpd_torch.logs.spaces import action_space, entries_of, observation_space, values_of
from rpgpd_torch.logs.table import Table


class Row(Mapping[str, Any]):
    """A step's `info`: every column of its row."""

    def __init__(self, table: Table, position: int) -> None:
        self.table, self.position = table, position

    def __getitem__(self, name: str) -> Any:
        return self.table[name].values.item(self.position)

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.header)

    def __len__(self) -> int:
        return len(self.table.header)


def observer(logs: Logs) -> Callable[[int], Any]:
    """Return what gives a row's observation: a dict of its columns, or else what the environment gave."""
    if not logs.is_shaped:
        return lambda row: {name: each.item(row) for name, each in logs.observations.items()}
    space = observation_space(logs)
    entries = entries_of(space, logs.observations.values())
    return lambda row: values_of(space, entries[row : row + 1])[0]


def actor(logs: Logs) -> Callable[[int], Any]:
    """Return what gives a row's action: a value or a tuple of several columns, or else what the environment took."""
    first, *others = columns = logs.actions.values()
    if not logs.is_shaped:
        return (lambda row: tuple(each.item(row) for each in columns)) if others else first.item
    space = action_space(logs)
    entries = entries_of(space, columns)
    return lambda row: values_of(space, entries[row : row + 1])[0]


def signals_of(logs: Logs, part: Part, constraints: Sequence[Constraint]) -> np.ndarray:
    """Return `[step, signal]`. Signal 0 is the reward."""
    return np.stack([logs.rewards[part.rows], *(_signal(logs, part, each) for each in constraints)], axis=1)


def _signal(logs: Logs, part: Part, constraint: Constraint) -> np.ndarray:
    if callable(constraint.signal):
        return _computed(logs, part, constraint)
    text = constraint.signal or constraint.name
    if text in logs.table or constraint.signal is None:
        return logs.table[text].numbers[part.rows]
    selector = Selector.parse(constraint.name, text)
    name = text.strip().removeprefix("-")
    values = logs.rewards if name == "reward" and name not in logs.table else logs.table[name].numbers
    return (-1 if selector.negated else 1) * values[part.rows]


def _computed(logs: Logs, part: Part, constraint: Constraint) -> np.ndarray:
    signals, values = Signals([constraint]), list[Any]()
    if constraint.batched or signals.shares_state:
        raise InputError(
            f"constraint '{constraint.name}': on logs a signal is a column, or a function of one step that shares no "
            "state between episodes."
        )
    observation_at, action_at = observer(logs), actor(logs)
    for start, length, terminated in zip(part.starts, part.lengths.tolist(), part.terminated.tolist(), strict=True):
        own, rows = signals.for_episode(), part.rows[start : start + length].tolist()
        seen = [*map(observation_at, rows), None]
        for stage, row in enumerate(rows):
            is_last, reward = stage == length - 1, logs.rewards.item(row)
            outcome = reward, seen[stage + 1], is_last and terminated, Row(logs.table, row)
            step = Step(seen[stage], action_at(row), *outcome)
            step.stage, step.truncated = stage, is_last and not terminated
            try:
                own.read(step, values)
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


def signal_of_choices(logs: Logs, part: Part, constraint: Constraint, actions: list[Any]) -> np.ndarray | None:
    """Return the signal of each of the `actions` in each one-step episode, `[episode, action]`.

    Return None unless it is a function of the observation and the action alone.
    """
    signal: Any = constraint.signal
    if not callable(signal) or keeps_state(signal):
        return None
    try:
        seen = map(observer(logs), part.rows.tolist())
        values = np.array([[signal(Choice(each, action)) for action in actions] for each in seen], float)
    except (OutcomeNeeded, Exception):  # It may be undefined for a pair that was never logged.
        return None
    return values if values.shape == (len(part), len(actions)) and np.isfinite(values).all() else None
