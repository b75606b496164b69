"""Single steps on the device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor


@dataclass(frozen=True)
class Steps:
    """Rows in the order they were played, `[step, ...]` each.

    Attributes:
        codes: The observation, after any frozen part of the encoder.
        spending: A network's inputs for what the episode had spent.
        actions: The choices.
        continues: 1 where the next row is this one's successor, 0 where nothing more accrues.
        weights: 0 for a row that only lends its value to the one before it, else 1.
        chances: The probability or density with which the choice was made, as a geometric mean over its axes.
        masks: `[step, option]`, true where allowed.
    """

    codes: Tensor
    stages: Tensor
    spending: Tensor
    actions: Tensor
    signals: Tensor
    continues: Tensor
    weights: Tensor
    chances: Tensor
    masks: Tensor

    def __len__(self) -> int:
        return len(self.stages)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Steps":
        return Steps(*map(change, vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence["Steps"]) -> "Steps":
        return cls(*(torch.cat([getattr(part, each.name) for part in parts]) for each in fields(cls)))
