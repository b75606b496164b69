"""Logs: a table's rows as episodes, some of which are held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from rpgpd_torch.data.table import Table
from rpgpd_torch.episodes import Ragged
from rpgpd_torch.errors import InputError, require_extra


class Names(NamedTuple):
    """The arguments of `read_logs` that say what each column is."""

    observation: list[str]
    action: list[str]
    reward: str
    episode: str | None = None
    step: str | None = None
    probability: str | float | dict[Any, str | float] | None = None
    terminated: str | bool | None = None
    unit: str | bool | None = None
    time: str | None = None

    @property
    def outcomes(self) -> list[str]:
        """The columns that are not known before an action is chosen."""
        names = *self.action, self.reward, self.probability, self.terminated
        return [each for each in names if each and isinstance(each, str)]

    @property
    def of_steps(self) -> list[str]:
        """The columns that make up the steps of episodes."""
        by_action = self.probability.values() if isinstance(self.probability, dict) else ()
        others = (each for each in (self.episode, self.step, *by_action) if isinstance(each, str))
        return [*self.observation, *self.outcomes, *others]

    @property
    def columns(self) -> list[str]:
        return [*self.of_steps, *(each for each in (self.unit, self.time) if isinstance(each, str))]


@dataclass(frozen=True)
class Part(Ragged):
    """Some episodes, one after another.

    Attributes:
        rows: `[step]`, positions in the table.
        terminated: `[episode]`, whether each ended with its last step.
        units: `[episode]`. Episodes with the same number fall on one side of the split, and count as one sample.
    """

    rows: np.ndarray
    lengths: np.ndarray
    terminated: np.ndarray
    units: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def first_rows(self) -> np.ndarray:
        return self.rows[self.starts]

    @cached_property
    def samples(self) -> np.ndarray:
        """`[episode]`, the `units` numbered from 0, in the order in which they come."""
        _, firsts, positions = np.unique(self.units, return_index=True, return_inverse=True)
        return firsts.argsort().argsort()[positions]

    def take(self, chosen: np.ndarray) -> "Part":
        """`chosen` is a mask of the episodes, or their positions."""
        return Part(self.rows[self.steps_of(chosen)], self.lengths[chosen], self.terminated[chosen], self.units[chosen])

    def up_to(self, horizon: int) -> "Part":
        terminated = self.terminated & (self.lengths <= horizon)
        return Part(self.rows[self.stages < horizon], self.lengths.clip(max=horizon), terminated, self.units)

    def are_whole(self, horizon: int) -> np.ndarray:
        return self.terminated | (self.lengths >= horizon)

    def changes(self, by_row: np.ndarray) -> np.ndarray:
        """Return which rows of the table have another value than their episode's first."""
        changed = np.zeros(len(by_row), bool)
        changed[self.rows] = by_row[self.rows] != by_row[self.first_rows].repeat(self.lengths)
        return changed

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_step, self.starts)


@dataclass(repr=False)
class SplitTable:
    """What logs and a data set have in common. Arrays have an entry for each row of the `table`.

    Attributes:
        observations, actions: By column. A data set has no actions that were taken.
        episodes: All of them, in an order that does not depend on the table's.
        lots: Given a seed, returns a number from 0 to 1 for each episode. Those under `held_out` are held out.
        arguments: Those that it was read with. The `source` is None unless a path leads to it.
        uses: How many certificates the held-out episodes have given.
    """

    table: Table
    names: Names
    observations: dict[str, np.ndarray]
    episodes: Part
    lots: Callable[[int], np.ndarray]
    arguments: dict[str, Any]
    actions: dict[str, np.ndarray] = field(default_factory=dict)
    uses: int = 0

    @cached_property
    def are_held_out(self) -> np.ndarray:
        return self.lots(self.arguments["seed"]) < self.arguments["held_out"]

    @cached_property
    def training(self) -> Part:
        return self.episodes.take(~self.are_held_out)

    @cached_property
    def held_out(self) -> Part:
        return self.episodes.take(self.are_held_out)

    def training_rows(self) -> Any:
        """Return a DataFrame of the episodes that are not held out, in the table's order, to choose a rule on."""
        return self.frame(self.training.take(self.training.first_rows.argsort()).rows)

    def frame(self, rows: np.ndarray, names: Sequence[str] | None = None) -> Any:
        """Return a DataFrame of these rows, with the columns of those `names`, or else all."""
        pandas, table, columns = require_extra("pandas", "logs"), self.table, dict[str, Any]()
        places = range(len(table.header)) if names is None else map(table.position, names)
        for at, name in zip(places, table.header if names is None else names, strict=True):
            try:
                columns[name] = table.column(at).values[rows]
            except InputError:  # A column that nothing reads may have faults, and stays as it was written.
                columns[name] = table.frame.iloc[rows, at].to_numpy()
        return pandas.DataFrame(columns, index=table.frame.index[rows]).infer_objects()


@dataclass(repr=False, kw_only=True)
class Logs(SplitTable):
    """What `read_logs` returns.

    Attributes:
        continuous: Whether each column of the actions is a quantity, and not a choice from a list.
        probabilities: The behaviour policy's, of each action that it took, or densities; None if they are not known.
        is_shaped: Whether the columns are the entries of an environment's own observations and actions.
        spaces: Those of a policy, if the source or a stored run fixes them.
        refutations: The doubts that the table raises of its own probabilities, once they have been tested.
    """

    continuous: list[bool]
    rewards: np.ndarray
    probabilities: np.ndarray | None
    is_shaped: bool = False
    spaces: tuple[Space, Space] | None = None
    refutations: list[str] | None = None

    @property
    def longest(self) -> int:
        return int(self.episodes.lengths.max())

    def __repr__(self) -> str:
        return (
            f"Logs({self.table.name}: {len(self.episodes):,} episodes of at most {self.longest:,} steps, "
            f"{len(self.held_out):,} of them held out)"
        )
