"""Whole episodes as flat arrays, and their sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rpgpd_torch.constraints import Spending

if TYPE_CHECKING:
    from torch import Tensor


class Ragged:
    """Episodes of different `lengths`, whose steps lie end to end."""

    lengths: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        """`[episode]`, the position of each one's first step."""
        return self.lengths.cumsum() - self.lengths

    @property
    def stages(self) -> np.ndarray:
        """`[step]`."""
        return np.arange(self.lengths.sum()) - self.starts.repeat(self.lengths)

    def steps_of(self, episodes: list[int] | np.ndarray) -> np.ndarray:
        """Return the positions of the steps of these episodes, which are given by position or by a mask."""
        lengths = self.lengths[episodes]
        return np.arange(lengths.sum()) + (self.starts[episodes] - lengths.cumsum() + lengths).repeat(lengths)


@dataclass(frozen=True)
class Episodes(Ragged):
    """What happened in some episodes, whether they were rolled out or logged.

    Attributes:
        lengths, terminated: `[episode]`.
        last_observations: `[episode, ...]`, where each one stopped. Meaningless after termination.
        observations, actions: `[step, ...]`, encoded and as choices. They may be left empty.
        signals: `[step, signal]`.
        masks: `[step, option]`, true where allowed; None if the environment gave none.
        spent, last_spent: `[step, limit]` and `[episode, limit]`, the `Spending` totals that go with the observations.
            None until `with_misses`.
        slots: `[episode, 2]`, a vector environment's copy, and how many episodes that had played since the reset.
    """

    lengths: np.ndarray
    terminated: np.ndarray
    last_observations: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    signals: np.ndarray
    masks: np.ndarray | None
    spent: np.ndarray | None = None
    last_spent: np.ndarray | None = None
    slots: np.ndarray | None = None

    @classmethod
    def none(cls) -> "Episodes":
        return cls(np.arange(0), np.zeros(0, bool), np.empty(0), np.empty(0), np.empty(0), np.empty((0, 1)), None)

    @classmethod
    def join(cls, batches: Sequence["Episodes"]) -> "Episodes":
        batches = [each for each in batches if len(each.lengths)]
        if len(batches) <= 1:
            return batches[0] if batches else cls.none()
        names = [name for name, column in vars(batches[0]).items() if name != "masks" and column is not None]
        columns = {name: np.concatenate([getattr(batch, name) for batch in batches]) for name in names}
        masks = join_masks([each.masks for each in batches], [len(each.signals) for each in batches])
        return cls(**columns, masks=masks)

    def select(self, episodes: list[int] | np.ndarray) -> "Episodes":
        """Return the episodes at these positions."""
        steps = self.steps_of(episodes)
        by_episode = "lengths", "terminated", "last_observations", "last_spent", "slots"
        kept = {name: column for name, column in vars(self).items() if column is not None and len(column)}
        return replace(
            self, **{name: column[episodes if name in by_episode else steps] for name, column in kept.items()}
        )

    def with_misses(self, spending: Spending) -> "Episodes":
        """Return the episodes as the learner takes them, where a budget on single episodes is one on a mean."""
        before, after = spending.running_totals(self.signals, self.lengths)
        signals = spending.as_misses(self.signals, self.lengths, after)
        return replace(self, signals=signals, spent=before, last_spent=after[self.lengths.cumsum() - 1])

    def matches(self, other: "Episodes") -> bool:
        """Whether the same things happened, apart from rounding. Observations count if both have kept them."""
        if not (np.array_equal(self.lengths, other.lengths) and np.array_equal(self.terminated, other.terminated)):
            return False
        pairs = [(self.signals, other.signals), (self.actions, other.actions)]
        if len(self.observations) and len(other.observations):
            pairs.append((self.observations, other.observations))
        return all(np.array_equal(*pair) or np.allclose(*pair, rtol=1e-6, atol=0) for pair in pairs)

    def totals(self) -> np.ndarray:
        """Return `[episode, signal]`."""
        return np.add.reduceat(self.signals, self.starts)


def join_masks(masks: Sequence[np.ndarray | None], steps: Sequence[int]) -> np.ndarray | None:
    """Concatenate masks `[step, action]`. Where some are None, that many `steps` allow every action."""
    actions = next((each.shape[1] for each in masks if each is not None), None)
    if actions is None:
        return None
    pairs = zip(masks, steps, strict=True)
    return np.concatenate([np.ones((count, actions), bool) if each is None else each for each, count in pairs])


@dataclass(frozen=True)
class BatchTotals:
    """What some fresh episodes came to.

    Attributes:
        episodes: In each run.
        steps: In the run that took the most.
        sums: `[run, signal]`, over all the episodes.
        pers: `[run, constraint]`, what each one's sum is a rate over. None unless `sums` are those of a `Lowering`.
    """

    episodes: int
    steps: int
    sums: "Tensor"
    pers: "Tensor | None" = None

    def __add__(self, other: "BatchTotals") -> "BatchTotals":
        pers = None if self.pers is None or other.pers is None else self.pers + other.pers
        return BatchTotals(self.episodes + other.episodes, self.steps + other.steps, self.sums + other.sums, pers)

    @property
    def means(self) -> "Tensor":
        return self.sums / self.episodes
