"""The spaces of a policy that is learnt from logs. Their entries are the logs' columns, in order."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.errors import InputError
from rpgpd_torch.logs.logs import Logs
from rpgpd_torch.spaces.labels import Labels, named
from rpgpd_torch.spaces.leaves import leaves_of, nest


def observation_space(logs: Logs) -> Space:
    if logs.spaces:
        return logs.spaces[0]
    if not logs.observations:
        raise InputError("a policy needs an observation. Name at least one column, even if it is constant.")
    if logs.is_shaped:
        return _shaped({name: _observed(logs, name, is_alone=name == "observation") for name in logs.observations})
    return spaces.Dict([(name, _observed(logs, name)) for name in logs.observations])


def action_space(logs: Logs) -> Space:
    """A quantity may be anywhere between the least and the most that training sees."""
    if logs.spaces:
        return logs.spaces[1]
    columns: dict[str, Space] = {}
    for (name, values), is_continuous in zip(logs.actions.items(), logs.continuous, strict=True):
        seen = values[logs.training.rows] if len(logs.training) else values
        columns[name] = spaces.Box(seen.min(), seen.max(), (), np.float64) if is_continuous else _labels(values)
    if logs.is_shaped:
        return _shaped(columns)
    first, *others = columns.values()
    return spaces.Tuple([first, *others]) if others else first


def entries_of(space: Space, columns: Iterable[np.ndarray], dtype: type = float) -> np.ndarray:
    """Return `[row, entry]`, with the position of each label, or −1 for one that the `space` lacks."""
    owners = [leaf.space for leaf in leaves_of(space) for _ in range(leaf.width)]
    entries = [_positions(owner, each) for owner, each in zip(owners, columns, strict=True)]
    return np.stack(entries, axis=1, dtype=dtype, casting="unsafe")


def values_of(space: Space, entries: np.ndarray) -> list[Any]:
    """Return each row of `entries` as a value of the `space`."""
    leaves, columns = list(leaves_of(space)), []
    for leaf, part in zip(leaves, np.split(entries, np.cumsum([each.width for each in leaves]), axis=1), strict=False):
        values = part.reshape(len(entries), *leaf.shape).astype(leaf.space.dtype)
        columns.append(named(leaf.space, values if leaf.shape else values.tolist()))
    return [nest(space, iter(each)) for each in zip(*columns, strict=True)]


def _positions(space: Space, values: np.ndarray) -> np.ndarray:
    if not isinstance(space, Labels):
        return values
    found = {each: space.find(each) for each in set(values.tolist())}
    return np.array([found[each] for each in values.tolist()])


def _observed(logs: Logs, name: str, is_alone: bool = False) -> Space:
    """A whole number that was recorded as all of the observation is the state of a `Discrete`."""
    values, column = logs.observations[name], logs.table[name]
    if column.is_declared_category:
        return Labels(column.series.cat.categories.tolist())
    if values.dtype == object or (is_alone and values.dtype.kind == "i"):
        return _labels(values)
    return spaces.Box(-np.inf, np.inf, ())


def _labels(values: np.ndarray) -> Labels:
    return Labels(sorted(set(values.tolist())))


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
