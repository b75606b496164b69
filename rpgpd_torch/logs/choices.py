"""The discrete actions of logs as a numbered list."""

import itertools
import math
from typing import Any

import numpy as np

from rpgpd_torch.arrays import on_host
from rpgpd_torch.errors import InputError
from rpgpd_torch.logs.logs import Logs
from rpgpd_torch.spaces.action_kinds import MOST_OPTIONS
from rpgpd_torch.spaces.labels import Labels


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
        self._columns = [Labels(each) for each in self.levels]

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
        places = [column.position(each) for each, column in zip(entries, self._columns, strict=True)]
        return np.asarray(np.ravel_multi_index(places, self.counts))
