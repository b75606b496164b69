"""Whole episodes as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpgpd_torch.spending import Spending


@dataclass(frozen=True)
class Episodes:
    """Steps are in order, one episode after another.

    Attributes:
        lengths, terminated: `[episode]`.
        last_observations: `[episode, ...]`, where each one stopped. Meaningless after termination.
        observations: `[step, ...]`, encoded.
        actions: `[step, ...]`, as choices.
        signals: `[step, signal]`.
        masks: `[step, option]`, true where allowed; None if the environment gave none.
        spent, last_spent: `[step, limit]` and `[episode, limit]`, the `Spending` totals that go with the observations.
            None until `with_misses`.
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

    @classmethod
    def join(cls, batches: Sequence["Episodes"]) -> "Episodes":
        if len(batches) == 1:
            return batches[0]
        names = [name for name, column in vars(batches[0]).items() if name != "masks" and column is not None]
        columns = {name: np.concatenate([getattr(batch, name) for batch in batches]) for name in names}
        masks = join_masks([each.masks for each in batches], [len(each.actions) for each in batches])
        return cls(**columns, masks=masks)

    def select(self, episodes: Sequence[int] | np.ndarray) -> "Episodes":
        """Return the episodes at these positions."""
        starts = self.starts
        steps = np.concatenate([np.arange(starts[each], starts[each] + self.lengths[each]) for each in episodes])
        positions, kept = np.asarray(episodes), len(self.observations) > 0
        return Episodes(
            self.lengths[positions],
            self.terminated[positions],
            self.last_observations[positions] if kept else self.last_observations,
            self.observations[steps] if kept else self.observations,
            self.actions[steps],
            self.signals[steps],
            None if self.masks is None else self.masks[steps],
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

    @property
    def starts(self) -> np.ndarray:
        """`[episode]`, the position of each one's first step."""
        return self.lengths.cumsum() - self.lengths

    @property
    def stages(self) -> np.ndarray:
        """`[step]`."""
        return np.arange(len(self.actions)) - self.starts.repeat(self.lengths)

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
