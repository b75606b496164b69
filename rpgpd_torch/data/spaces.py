"""The spaces of a policy that is learnt from logs. Their entries are the logs' columns, in order."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.data.choices import levels_of, positions_in
from rpgpd_torch.data.column import Column
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.columns import Labels, Quantity
from rpgpd_torch.spaces.leaves import Leaf, leaves_of, nest
from rpgpd_torch.spaces.observations import Rows

# A policy tells apart this many categories of a column, the commonest, unless the column declares more.
MOST_CATEGORIES = 1000
# With more categories than this, and fewer than two rows to each, a column is taken for identifiers.
FEWEST_IDENTIFIERS = 100


def observation_space(logs: Logs) -> Space:
    """It follows from the rows that are not held out, so those that are test how it reads what is new."""
    if logs.spaces:
        return logs.spaces[0]
    if not logs.observations:
        raise InputError("a policy needs an observation. Name at least one column, even if it is constant.")
    rows = logs.training.rows if len(logs.training) else logs.held_out.rows
    columns = {name: column_space(logs.table[name], rows) for name in logs.observations}
    if not logs.is_shaped:
        return spaces.Dict(list(columns.items()))
    # A whole number that was recorded as all of the observation is the state of a `Discrete`.
    if (state := logs.observations.get("observation")) is not None and state.dtype.kind == "i":
        return Labels(levels_of(state))
    return _shaped(columns)


def action_space(logs: Logs) -> Space:
    """A quantity may be anywhere between the least and the most that training sees."""
    if logs.spaces:
        return logs.spaces[1]
    columns: dict[str, Space] = {}
    for (name, values), is_continuous in zip(logs.actions.items(), logs.continuous, strict=True):
        seen = values[logs.training.rows] if len(logs.training) else values
        columns[name] = (
            spaces.Box(seen.min(), seen.max(), (), np.float64) if is_continuous else Labels(levels_of(values))
        )
    if logs.is_shaped:
        return _shaped(columns)
    first, *others = columns.values()
    return spaces.Tuple([first, *others]) if others else first


def by_leaf(space: Space, columns: Iterable[Any]) -> Iterator[tuple[Leaf, list[Any]]]:
    """Yield each leaf with the columns that hold it."""
    waiting = iter(columns)
    for leaf in leaves_of(space):
        yield leaf, list(itertools.islice(waiting, 1 if leaf.is_text else leaf.width))


def takes_values(space: Space) -> bool:
    """Whether it stands for one column, and takes that column's own values."""
    return isinstance(space, Labels | Quantity | spaces.Text)


def entries_of(space: Space, columns: Iterable[np.ndarray], dtype: type = float) -> np.ndarray:
    """Return `[row, entry]`, as `Rows` encodes them. A label that the `space` lacks has the position −1."""
    entries = []
    for leaf, own in by_leaf(space, columns):
        if isinstance(leaf.space, Labels):
            entries.append(positions_in(leaf.space, own[0]))
        elif isinstance(leaf.space, Quantity):
            entries.append(leaf.space.inputs(leaf.space.measure(own[0])))
        else:
            entries.extend(Rows(leaf.space).encode(own[0].tolist()).T if leaf.is_text else own)
    return np.stack(entries, axis=1, dtype=dtype, casting="unsafe")


def values_of(space: Space, columns: Iterable[np.ndarray]) -> list[Any]:
    """Return each row of the columns as a value of the `space`."""
    parts = []
    for leaf, own in by_leaf(space, columns):
        if takes_values(leaf.space):
            parts.append(own[0].tolist())
        else:
            values = np.stack(own, axis=1).reshape(-1, *leaf.shape).astype(leaf.space.dtype)
            parts.append(values if leaf.shape else values.tolist())
    return [nest(space, iter(each)) for each in zip(*parts, strict=True)]


def column_space(column: Column, rows: np.ndarray) -> Space:
    if column.kind == "text":
        return spaces.Text(2 * max(map(len, column.values)) + 1, min_length=0)
    if column.kind == "category":
        return _categories(column, rows)
    unit: Any = column.kind
    return Quantity.like(column.quantities[rows], unit, unit == "time" and column.day_first)


def _categories(column: Column, rows: np.ndarray) -> Labels:
    """Any other category is read as a missing one or, if no row's is missing, as the commonest."""
    counts = Counter(column.values[rows].tolist())
    if not column.stated and len(counts) > max(FEWEST_IDENTIFIERS, len(rows) / 2):
        raise InputError(
            f"{column.source}: nearly every row has its own '{column.name}', so a policy could only learn them by "
            f"heart. Leave it out of the observation, or say what it holds, as in {column.advice('text')}. The other "
            "types are 'number', 'category' and 'time'."
        )
    commonest = [each for each, _ in counts.most_common(MOST_CATEGORIES)]
    if column.is_declared:
        labels = column.series.cat.categories.tolist() + [None] * (None in counts)
    else:
        labels = levels_of(np.array(commonest + [None] * (len(counts) > MOST_CATEGORIES), object))
    return Labels(labels, labels.index(None if None in labels else commonest[0]))


def _shaped(columns: dict[str, Space]) -> Space:
    """Rebuild a space from the names that a record gives its entries, such as `observation.speed[1]`."""
    leaves = []
    for name, group in itertools.groupby(columns, lambda each: each.partition("[")[0]):
        names = list(group)
        shape = tuple(int(each) + 1 for each in re.findall(r"\[(\d+)\]", names[-1]))
        if len(names) != np.prod(shape):
            raise InputError(f"the columns of '{name}' are not all there in the order that they were recorded.")
        leaves.append((name.split(".")[1:], _array([columns[each] for each in names], shape)))
    return _nested(leaves)


def _array(entries: list[Any], shape: tuple[int, ...]) -> Space:
    if not shape:
        return entries[0]
    ends = [
        (each.labels[0], each.labels[-1]) if isinstance(each, Labels) else (each.low, each.high) for each in entries
    ]
    low, high = np.array(ends).T.reshape(2, *shape)
    if low.dtype.kind == "i":
        return spaces.MultiDiscrete(high - low + 1, start=low)
    return spaces.Box(low.astype(np.float32), high.astype(np.float32))


def _nested(leaves: list[tuple[list[str], Space]]) -> Space:
    if not leaves[0][0]:
        return leaves[0][1]
    groups = itertools.groupby(leaves, lambda leaf: leaf[0][0])
    parts = [(key, _nested([(path[1:], space) for path, space in group])) for key, group in groups]
    is_tuple = [key for key, _ in parts] == list(map(str, range(len(parts))))
    return spaces.Tuple([part for _, part in parts]) if is_tuple else spaces.Dict(parts)
