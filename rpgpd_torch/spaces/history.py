"""What a policy remembers: its last observations, and its own actions between them."""

from typing import Self

import numpy as np
import torch
from gymnasium import spaces

from rpgpd_torch.arrays import Array, cast, library, with_tensors
from rpgpd_torch.spaces.leaves import leaves_of


class History:
    """A window of `size` observations, the oldest first. Early in an episode its first one fills the empty places.

    Attributes:
        entries: How many numbers an action has.
        width: The number of a network's inputs for the actions in the window.
        ages: `[size - 1]`, how many steps ago each earlier place was.
    """

    ages: Array

    def __init__(self, size: int, actions: spaces.Space) -> None:
        self.size, self.entries = size, 0
        # An input is one entry's distance from a centre: in half-widths or, for a category, whether it is 0.
        inputs: list[tuple[int, float, float]] = []
        for leaf in leaves_of(actions) if size > 1 else ():
            levels = leaf.levels()
            low, high = (levels[0], levels[0] + levels[1] - 1) if levels else (leaf.space.low, leaf.space.high)
            for first, last in zip(low.ravel().tolist(), high.ravel().tolist(), strict=True):
                if isinstance(leaf.space, spaces.Discrete | spaces.MultiDiscrete):
                    inputs += [(self.entries, each, 0.0) for each in range(first, last + 1)]
                else:
                    inputs.append((self.entries, (first + last) / 2, (last - first) / 2))
                self.entries += 1
        entry, self.centre, half = np.array(inputs).reshape(-1, 3).T
        self.entry, self.is_category, self.half = entry.astype(np.int64), half == 0, np.where(half == 0, 1.0, half)
        self.ages, self.width = np.arange(size - 1, 0, -1), (size - 1) * (1 + len(inputs))

    def __bool__(self) -> bool:
        return self.size > 1

    def inputs(self, actions: Array, known: Array) -> Array:
        """Return `[n, width]`: for each earlier step whether there was one, and its action.

        Args:
            actions: Their entries, `[n, size - 1, entry]`.
            known: `[n]`, how many steps the episode has had. The places before those are ignored.
        """
        arrays, happened = library(actions), (self.ages <= known[:, None])[..., None]
        offsets = (actions[..., self.entry] - self.centre) / self.half
        values = arrays.where(self.is_category, cast(offsets == 0, np.float32), cast(offsets, np.float32))
        values = arrays.concatenate([cast(happened, np.float32), arrays.where(happened, values, 0)], axis=2)
        return values.reshape(-1, self.width)

    def to(self, device: torch.device) -> Self:
        """Return a copy that takes tensors on that device."""
        return with_tensors(self, device)
