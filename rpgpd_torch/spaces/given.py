"""Actions as a user's controller gives them, so that the environment gets them unchanged by a grid or by rounding."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium import Space

from rpgpd_torch.arrays import Array, cast, copied, on_host
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.columns import Labels
from rpgpd_torch.spaces.leaves import Leaf
from rpgpd_torch.spaces.simplex import Simplex

if TYPE_CHECKING:
    import torch

# Scaling an action to its interval in float32 can pass a bound by this share of the larger one.
ROUNDING = 4 * float(np.finfo(np.float32).eps)


class GivenActions(Actions):
    """Actions whose choice is the values of the space's entries. Distributions and masks are those of `learnt`.

    Args:
        space: The environment's own, of which `learnt` may use a part.
    """

    def __init__(self, space: Space, learnt: Actions) -> None:
        vars(self).update({name: getattr(learnt, name) for name in Actions.__annotations__})
        super().__init__(space, None)
        self.learnt = learnt

    def read(self, action: Any) -> np.ndarray:
        """Return the choice that stands for an action. Raises a `ValueError` with the reason if there is none."""
        try:
            parts = [_part(leaf, action) for leaf in self.leaves]
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError("it does not have the space's parts") from None
        return np.concatenate([_entries(*each) for each in zip(self.leaves, parts, strict=True)], dtype=np.float64)

    def distribution(self, outputs: Array) -> Array:
        return self.learnt.distribution(outputs)

    def sample(self, distribution: Array, draws: Array, masks: Array | None = None) -> Array:
        return cast(self.learnt.entries(self.learnt.sample(distribution, draws, masks)), np.float64)

    def certain(self, choice: Any) -> np.ndarray:
        return self.learnt.certain(self.learnt.nearest(choice[None])[0])

    def entries(self, choices: Array) -> Array:
        return copied(choices)

    def nearest(self, entries: np.ndarray) -> np.ndarray:
        return entries

    def read_mask(self, mask: Any) -> np.ndarray:
        return self.learnt.read_mask(mask)

    def mask_by_entry(self, mask: np.ndarray) -> list[np.ndarray]:
        return self.learnt.mask_by_entry(mask)

    def to(self, device: "torch.device") -> Self:
        return type(self)(self.space, self.learnt.to(device))


def _part(leaf: Leaf, action: Any) -> Any:
    return leaf.pick(action) if isinstance(leaf.space, Labels) else on_host(leaf.pick(action))


def _entries(leaf: Leaf, part: Any) -> np.ndarray:
    if isinstance(leaf.space, Labels):
        return np.array([leaf.space.position(part)])
    if part.dtype.kind not in "iufb":
        raise ValueError("it is not made of numbers")
    if part.size != leaf.width:
        raise ValueError(f"its shape is {part.shape}, not {leaf.shape}")
    leaf.require_values(part := part.ravel())
    if leaf.levels():
        return part
    if isinstance(leaf.space, Simplex) and not leaf.space.contains(part):
        raise ValueError(f"shares must not be negative, and must sum to 1. These sum to {part.sum():.6g}")
    # The bounds were rounded to the space's type too.
    part, low, high = part.astype(leaf.space.dtype), leaf.space.low.ravel(), leaf.space.high.ravel()
    if ((part < low) | (part > high)).any():
        inside, sizes = part.clip(low, high), np.nan_to_num(np.abs([low, high], dtype=float), posinf=0).max(0)
        if (np.abs(part.astype(float) - inside) > ROUNDING * sizes).any():
            raise ValueError("it is beyond the bounds. Clip it")
        return inside
    return part
