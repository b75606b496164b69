"""Logs: a table's rows as episodes, some of which are held out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space

from rpgpd_torch.errors import InputError, require_extra
from rpgpd_torch.logs.table import Table
from rpgpd_torch.spaces.action_kinds import MOST_OPTIONS
from rpgpd_torch.spaces.leaves import leaves_of

# Fractions are a list of actions if each comes this often on average.
REPEATS = 4


@dataclass(frozen=True)
class Part:
    """Some episodes, one after another.

    Attributes:
        rows: `[step]`, positions in the table.
        terminated: `[episode]`, whether each ended with its last step.
    """

    rows: np.ndarray
    lengths: np.ndarray
    terminated: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def starts(self) -> np.ndarray:
        return self.lengths.cumsum() - self.lengths

    @cached_property
    def stages(self) -> np.ndarray:
        return np.arange(len(self.rows)) - self.starts.repeat(self.lengths)

    def take(self, chosen: np.ndarray) -> "Part":
        """`chosen` is a mask of the episodes, or their positions."""
        lengths = self.lengths[chosen]
        steps = np.arange(lengths.sum()) + (self.starts[chosen] - lengths.cumsum() + lengths).repeat(lengths)
        return Part(self.rows[steps], lengths, self.terminated[chosen])

    def up_to(self, horizon: int) -> "Part":
        terminated = self.terminated & (self.lengths <= horizon)
        return Part(self.rows[self.stages < horizon], self.lengths.clip(max=horizon), terminated)

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_step, self.starts)


@dataclass(repr=False)
class Logs:
    """What `read_logs` returns. Arrays have an entry for each row of the `table`.

    Attributes:
        observations, actions: By column.
        probabilities: The logger's chance of each action that it took, or the density; None if they are not known.
        tells_ends: Whether a column says which episodes ended. If not, all are taken to have.
        arguments: Those of `read_logs`. The `source` is None unless a path leads to it.
        is_shaped: Whether the columns are the entries of an environment's own observations and actions.
        spaces: That environment's, if the source has them.
        uses: How many certificates the held-out episodes have given.
    """

    table: Table
    observations: dict[str, np.ndarray]
    actions: dict[str, np.ndarray]
    rewards: np.ndarray
    probabilities: np.ndarray | None
    training: Part
    held_out: Part
    tells_ends: bool
    arguments: dict[str, Any]
    is_shaped: bool = False
    spaces: tuple[Space, Space] | None = None
    uses: int = 0

    @property
    def longest(self) -> int:
        return int(max(each.lengths.max(initial=0) for each in (self.training, self.held_out)))

    @cached_property
    def continuous(self) -> list[bool]:
        """Whether each column of the actions is a quantity, and not a choice from a list."""
        if self.spaces:
            return [leaf.levels() is None for leaf in leaves_of(self.spaces[1]) for _ in range(leaf.width)]
        return [_is_continuous(each) for each in self.actions.values()]

    def training_rows(self) -> Any:
        """Return a DataFrame of the episodes that are not held out, to choose a rule on."""
        pandas, rows = require_extra("pandas", "logs"), self.training.rows
        columns: dict[str, Any] = {}
        for at, name in enumerate(self.table.header):
            try:
                columns[name] = self.table[name].values[rows]
            except InputError:  # A column that nothing reads may have gaps, and stays as it was written.
                columns[name] = self.table.frame.iloc[rows, at].to_numpy()
        return pandas.DataFrame(columns, index=self.table.frame.index[rows])

    def __repr__(self) -> str:
        episodes = len(self.training) + len(self.held_out)
        return (
            f"Logs({self.table.name}: {episodes:,} episodes of at most {self.longest:,} steps, "
            f"{len(self.held_out):,} of them held out)"
        )


def _is_continuous(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and len(np.unique(values)) > min(MOST_OPTIONS, len(values) / REPEATS)
