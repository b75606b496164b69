"""The discrete actions of logs as a numbered list."""

import itertools
import math
from typing import Any

import numpy as np

from rpgpd_torch.arrays import on_host
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import MOST_OPTIONS
from rpgpd_torch.spaces.columns import Labels


class Choices:
    """Every combination of the values that the `columns` have, sorted. The last column counts fastest.

    Attributes:
        logged: `[row]`, the position of each row's action.
        returned: For each column, the texts that a controller has returned for it.
        space: For messages.
    """

    def __init__(self, columns: dict[str, np.ndarray]) -> None:
        self.levels = [levels_of(each) for each in columns.values()]
        self.counts = [len(each) for each in self.levels]
        if len(self) > MOST_OPTIONS:
            raise InputError(
                f"the logs have {len(self):,} actions, more than the limit of {MOST_OPTIONS:,}. Group them."
            )
        self._columns = [Labels(each) for each in self.levels]
        self.logged = np.ravel_multi_index(list(map(positions_in, self._columns, columns.values())), self.counts)
        self.returned: list[set[str]] = [set() for _ in columns]
        self.space = f"the logged {' by '.join(f'{each!s:.200}' for each in self.levels)}"

    def __len__(self) -> int:
        return math.prod(self.counts)

    def values(self) -> list[Any]:
        return list(itertools.product(*self.levels)) if len(self.levels) > 1 else self.levels[0]

    def position(self, action: Any) -> int:
        """Raises a `ValueError` with the reason if it has none."""
        entries = self._entries(action)
        if len(entries) != len(self.levels):
            raise ValueError(f"an action has {len(self.levels)} values, one for each column")
        position = 0
        for each, column, count in zip(entries, self._columns, self.counts, strict=True):
            position = position * count + column.position(each)
        return position

    def read(self, action: Any) -> np.ndarray:
        """Return the position of a controller's action, and note how it was spelt."""
        position = self.position(action)
        for texts, each in zip(self.returned, self._entries(action), strict=True):
            texts.update([str(each)] if isinstance(each, str) else [])
        return np.asarray(position)

    @staticmethod
    def _entries(action: Any) -> list[Any]:
        if hasattr(action, "shape"):
            return list(on_host(action).ravel().tolist())
        return list(action) if isinstance(action, tuple | list) else [action]


def levels_of(values: np.ndarray) -> list[Any]:
    """Return the distinct values, sorted: numbers, then text, then None."""
    return sorted(set(values.tolist()), key=lambda each: (each is None, isinstance(each, str), each))


def positions_in(space: Labels, values: np.ndarray) -> np.ndarray:
    """Return the position of each value, or −1."""
    found = {each: space.find(each) for each in set(values.tolist())}
    return np.array([found[each] for each in values.tolist()], int)
