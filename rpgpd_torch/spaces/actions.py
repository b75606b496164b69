"""An action space as a numbered list of the values that `env.step` accepts."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.leaves import Leaf
from rpgpd_torch.spaces.masks import read_mask

MOST_ACTIONS = 1024
# The logit of a forbidden action. It is finite, so that differences of logits stay numbers.
FORBIDDEN = -1e4


class Actions:
    """Joint actions in row-major order: the last entry counts fastest.

    Args:
        grid: For a Box of floats, the number of evenly spaced values on each axis, both bounds included.
    """

    def __init__(self, space: Space, grid: int | Sequence[int] | None = None) -> None:
        self.space, self.grid = space, grid
        if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box):
            raise InputError(
                f"the action space is {space}, but only Discrete, MultiDiscrete, MultiBinary and Box are supported."
            )
        levels = Leaf((), space).levels()
        if levels is not None and grid is not None:
            raise InputError(f"action_grid is for a Box of floats, but the action space is {space}. Leave it unset.")
        self.counts: list[int] = self._grid_counts() if levels is None else levels[1].tolist()
        self.size = math.prod(self.counts)
        if self.size > MOST_ACTIONS:
            raise InputError(
                f"the action space {space} has {self.size:,} joint actions, more than the limit of {MOST_ACTIONS:,}. "
                "Use a coarser action_grid, or wrap the environment to offer fewer actions."
            )
        if levels is None:
            assert isinstance(space, spaces.Box)
            axes = map(np.linspace, space.low.ravel(), space.high.ravel(), self.counts)
        else:
            axes = map(np.arange, levels[0], levels[0] + levels[1])
        self.table = np.array(list(itertools.product(*axes)), dtype=space.dtype).reshape(-1, *Leaf((), space).shape)

    def values(self, indices: np.ndarray) -> list[Any]:
        """Return the actions with these numbers. Arrays are copies, which an environment may change."""
        picked = self.table[indices]
        return picked.tolist() if isinstance(self.space, spaces.Discrete) else list(picked)

    def read_mask(self, mask: Any) -> np.ndarray:
        """Return `[action]`, true where allowed."""
        return read_mask(mask, self.counts, self.space)

    def _grid_counts(self) -> list[int]:
        space = self.space
        assert isinstance(space, spaces.Box)
        if not space.is_bounded():
            raise InputError(f"the action space {space} has an infinite bound, so no grid can cover it.")
        if self.grid is None:
            raise InputError(
                f"the action space {space} is continuous. State a grid: action_grid=5 gives each axis "
                "5 evenly spaced values."
            )
        counts = [self.grid] * space.low.size if isinstance(self.grid, int) else list(self.grid)
        if len(counts) != space.low.size:
            raise InputError(f"action_grid has {len(counts)} entries, but the action space has {space.low.size} axes.")
        return counts


def sample_actions(probs: np.ndarray, draws: np.ndarray, masks: np.ndarray | None = None) -> np.ndarray:
    """Invert each row's distribution function at its uniform draw."""
    if masks is not None:
        # An allowed action stays possible even if the policy had ruled it out.
        probs = (probs.astype(np.float64) + 1e-300) * masks
    thresholds = probs.cumsum(1, dtype=np.float64)
    return (thresholds[:, :-1] <= draws[:, None] * thresholds[:, -1:]).sum(1)
