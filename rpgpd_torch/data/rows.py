"""`read_rows`: a data set in which each row is one decision, and every action's outcome can be computed."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.constraints import MOST_GROUPS, Constraint, Step
from rpgpd_torch.data.arrays import ArrayColumn
from rpgpd_torch.data.logs import Names, SplitTable
from rpgpd_torch.data.reading import checked_names, listed, path_of, split_arguments, split_episodes
from rpgpd_torch.data.signals import Row, groups_in
from rpgpd_torch.data.spaces import column_space
from rpgpd_torch.data.table import Table, open_table
from rpgpd_torch.envs.signals import PLAIN, Selector, as_number
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.spaces.actions import MOST_OPTIONS
from rpgpd_torch.spaces.columns import storable
from rpgpd_torch.spaces.media import FreeText

# A text's space has room for twice the longest, and for at least this many characters: twice what 512 tokens hold.
LEAST_CHARACTERS = 4096


class Groups(NamedTuple):
    """The values of a column, and each row's position among them."""

    names: list[Any]
    positions: np.ndarray


def groups_of(table: Table, constraint: Constraint) -> Groups:
    """Without `by`, all rows are in one group."""
    if constraint.by is None:
        return Groups([None], np.zeros(len(table.frame), int))
    column = table[constraint.by]
    names, positions = groups_in(column)
    if len(names) > MOST_GROUPS or isinstance(column, ArrayColumn):
        raise InputError(
            f"constraint '{constraint.name}': '{column.name}' has {len(column.distinct):,} values, and by takes a "
            f"column of at most {MOST_GROUPS} categories. Make a coarser one."
        )
    return Groups(names, positions)


@dataclass(repr=False, kw_only=True)
class RowSet(SplitTable):
    """A data set, as `read_rows` returns it.

    Attributes:
        choices: The actions, in the user's order.
        column: The one column that is the whole observation, if it was not named in a list.
        read: The columns that the user's functions have looked at, by name.
    """

    choices: list[Any]
    reward: Callable[[Step], Any]
    column: str | None
    read: dict[str, np.ndarray] = field(default_factory=dict)

    def values(self, name: str) -> np.ndarray:
        """Return a column as the user's functions get it."""
        if name not in self.read:
            self.read[name] = self.table[name].given()
        return self.read[name]

    def observed(self, rows: np.ndarray) -> list[Any]:
        """Return the observation of each row: the value of the one `column`, or else a dict."""
        columns = [self.values(name)[rows].tolist() for name in self.observations]
        if self.column:
            return columns[0]
        return [dict(zip(self.observations, each, strict=True)) for each in zip(*columns, strict=True)]

    def space(self) -> Space:
        """It follows from the rows that are not held out."""
        rows, parts = self.training.rows, dict[str, Space]()
        for name in self.observations:
            column = self.table[name]
            if isinstance(column, ArrayColumn):
                parts[name] = column.space(rows)
            elif column.kind == "text":
                parts[name] = FreeText(max(2 * max(map(len, column.values[rows])), LEAST_CHARACTERS))
            else:
                parts[name] = column_space(column, rows)
        return parts[self.column] if self.column else spaces.Dict(list(parts.items()))

    def outcomes(self, rows: np.ndarray, constraints: Sequence[Constraint]) -> np.ndarray:
        """Return `[row, action, signal]`: the reward, and then each constraint's signal and its `per`, or else 1."""
        readers: list[tuple[str, Callable[[Step], Any]]] = [("the reward", self.reward)]
        for each in constraints:
            if each.batched:
                raise InputError(f"constraint '{each.name}': on rows a signal is a function of one step. Drop batched.")
            readers.append((f"constraint '{each.name}': the signal", _reader(each.name, each.signal or each.name)))
            readers.append((f"constraint '{each.name}': per", _reader(each.name, each.per)))
        shape = len(rows), len(self.choices), len(readers)
        subject = f"the outcomes of {len(self.choices):,} actions on {len(rows):,} rows"
        require_memory(40 * math.prod(shape), subject, "Use fewer.")
        found = np.empty(shape)
        for at, (row, observation) in enumerate(zip(rows.tolist(), self.observed(rows), strict=True)):
            found[at] = [self._outcome(readers, row, observation, action) for action in self.choices]
        for at, each in enumerate(constraints):
            each.check_totals(found[..., 1 + 2 * at].ravel())
            each.check_per(found[..., 2 + 2 * at].ravel())
        return found

    def _outcome(self, readers: list[tuple[str, Any]], row: int, observation: Any, action: Any) -> list[Any]:
        values: list[Any] = []
        step = Step(observation, action, None, None, True, Row(self.table, self.values, row))
        for subject, read in readers:
            try:
                value = read(step)
            except Exception as error:
                reason = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                raise self._fault(subject, row, action, f"failed: {reason}".rstrip(".")) from error
            try:
                values.append(value if type(value) in PLAIN and math.isfinite(value) else as_number(value))
            except InputError:
                raise self._fault(subject, row, action, f"is {value!r:.80}, not a finite number") from None
            if len(values) == 1:
                step = Step(observation, action, values[0], None, True, step.info)
        return values

    def _fault(self, subject: str, row: int, action: Any, complaint: str) -> InputError:
        return InputError(f"{self.table.row(row)}, action {action!r}: {subject} {complaint}.")

    def __repr__(self) -> str:
        return f"Rows({self.table.name}: {len(self.episodes):,} rows, {len(self.held_out):,} of them held out)"


def read_rows(
    source: Any,
    *,
    observation: str | Sequence[str],
    actions: Sequence[Any],
    reward: Callable[[Step], Any],
    types: Mapping[str, str] | None = None,
    unit: str | bool | None = None,
    time: str | None = None,
    held_out: float = 0.3,
    seed: int = 0,
) -> RowSet:
    """Read a data set. Each row is one decision, whose outcome can be computed for every one of the `actions`.

    Args:
        source: A CSV, Parquet or Excel file, a DataFrame, a list of dicts, or a Hugging Face `Dataset`.
        observation: The column that a policy sees, or a list of them.
        actions: Texts or numbers.
        reward: A function of a step, as a signal is. `step.info` is the whole row.
        types, unit, time, held_out, seed: As in `read_logs`. A column's type may also be "image".
    """
    arguments = split_arguments(types, held_out, seed) | {"source": path_of(source), "unit": unit, "time": time}
    names = checked_names(Names(listed(observation), [], "", unit=unit, time=time))
    if not names.observation:
        raise InputError("observation must name at least one column.")
    if not callable(reward):
        raise InputError(
            f"reward must be a function of a step, such as lambda step: step.action == step.info['label']; found "
            f"{reward!r}."
        )
    choices = _checked_actions(actions)
    table = open_table(_as_frame(source), names.columns)
    table.declare(types or {}, (), with_arrays=True)
    column = observation if isinstance(observation, str) else None
    arguments |= {"observation": column or names.observation, "actions": choices}
    columns = {name: table[name].values for name in names.observation}
    episodes, lots = split_episodes(table, names)
    return RowSet(table, names, columns, episodes, lots, arguments, choices=choices, reward=reward, column=column)


def _as_frame(source: Any) -> Any:
    if isinstance(source, Mapping) and all(hasattr(each, "to_pandas") for each in source.values()):
        raise InputError(f"this data set has the splits {list(source)}. Give one of them, or join them.")
    return source.to_pandas() if hasattr(source, "to_pandas") else source


def _checked_actions(actions: Any) -> list[Any]:
    is_listed = np.iterable(actions) and not isinstance(actions, str | Mapping | set | frozenset)
    choices = [each.item() if isinstance(each, np.generic) else each for each in actions] if is_listed else []
    if len(choices) < 2 or not all(isinstance(each, str | int | float) and storable(each) == each for each in choices):
        raise InputError(f"actions must list two or more texts or numbers, none blank; found {actions!r:.200}.")
    if len(choices) > MOST_OPTIONS:
        raise InputError(f"there are {len(choices):,} actions, more than the limit of {MOST_OPTIONS:,}. Group them.")
    for each, count in Counter(choices).most_common(1):
        if count > 1:
            raise InputError(f"actions lists {each!r} {count} times. Keep one.")
    return choices


def _reader(name: str, signal: Callable[[Step], Any] | str | None) -> Callable[[Step], Any]:
    if isinstance(signal, str):
        return Selector.parse(name, signal)
    return signal or (lambda step: 1.0)
