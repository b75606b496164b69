"""Carrying entries over to an axis that lists other things, such as another set of constraints."""

import torch
from torch import Tensor

Positions = list[int | None]
"""For each new entry of an axis, the earlier entry that it takes, or None."""


def picked(values: Tensor, axis: int, positions: Positions) -> Tensor:
    """Take these entries along an axis, and zeros where there is None."""
    zeros = values.new_zeros([1 if each == axis else size for each, size in enumerate(values.shape)])
    index = [values.shape[axis] if each is None else each for each in positions]
    return torch.cat([values, zeros], axis).index_select(
        axis, torch.tensor(index, dtype=torch.long, device=values.device)
    )
