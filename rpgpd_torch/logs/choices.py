"""The discrete actions of logs as a numbered list."""

import itertools
import math
from typing import Any

import numpy as np

from rpgpd_torch.arrays import on_host
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.logs.column import plain
from rpgpd_torch.logs.logs import Logs
from rpgpd_torch.spaces.action_kinds import MOST_OPTIONS


class Choices:
    """Every combination of the values that were logged, sorted. The last column counts fastest.

    Attributes:
        logged: `[row]`, the position of each row's action.
        space: For messages.
    """

    def __init__(self, logs: Logs) -> None:
        found = [np.unique(each, return_inverse=True) for each in logs.actions.values()]
        self.levels = [levels.tolist() for levels, _ in found]
        self.counts = [len(each) for each in self.levels]
        if len(self) > MOST_OPTIONS:
            raise InputError(
                f"the logs have {len(self):,} actions, more than the limit of {MOST_OPTIONS:,}. Group them."
            )
        self.logged = np.ravel_multi_index([positions for _, positions in found], self.counts)
        self.space = f"the logged {' by '.join(f'{each!s:.200}' for each in self.levels)}"
        self._positions = [{_key(value): at for at, value in enumerate(each)} for each in self.levels]

    def __len__(self) -> int:
        return math.prod(self.counts)

    def values(self) -> list[Any]:
        return list(itertools.product(*self.levels)) if len(self.levels) > 1 else self.levels[0]

    def read(self, action: Any) -> np.ndarray:
        """Return the position of a controller's action. Raises a `ValueError` with the reason if it has none."""
        entries = list(action) if isinstance(action, tuple | list) else [action]
        if hasattr(action, "shape"):
            entries = on_host(action).ravel().tolist()
        if len(entries) != len(self.levels):
            raise ValueError(f"an action has {len(self.levels)} values, one for each column")
        for each, known, levels in zip(entries, self._positions, self.levels, strict=True):
            if _key(each) not in known:
                hint = suggest(each, map(str, levels)) if isinstance(each, str) else ""
                raise ValueError(f"no row has {each!r}{hint and '.'}{hint.removesuffix('?')}")
        places = [known[_key(each)] for each, known in zip(entries, self._positions, strict=True)]
        return np.asarray(np.ravel_multi_index(places, self.counts))


def _key(value: Any) -> Any:
    """A number may have been rounded to 32 bits on its way."""
    is_number = isinstance(value, int | float | np.number | np.bool_)
    return (int(value) if value % 1 == 0 else float(f"{value:.6g}")) if is_number else plain(value)
