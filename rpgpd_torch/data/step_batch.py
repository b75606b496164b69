"""Single steps on the device: what a neural update works on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Protocol

import torch
from torch import Tensor


class Features(Protocol):
    """A feature map, as a batch uses it. `version` rises whenever the features of a code may have changed."""

    version: int

    def evaluate(self, codes: Tensor) -> Tensor:
        """Return the features of any number of codes, without gradients."""


@dataclass(frozen=True)
class Steps:
    """Rows in the order they were played, `[step, ...]` each.

    Attributes:
        codes: The observation, after any frozen part of the encoder.
        continues: 1 where the next row is this one's successor, 0 where nothing more accrues.
        weights: 0 for a row that only lends its value to the one before it, else 1.
        chances: The probability with which the action was taken.
        masks: `[step, action]`, true where allowed.
    """

    codes: Tensor
    stages: Tensor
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


@dataclass(frozen=True)
class StepBatch:
    """The first `fresh` rows are this update's `episodes`; stretches of the replay follow.

    Attributes:
        low, high: `[1, signal]`, the extremes of one step's signal so far, widened to include 0.
    """

    steps: Steps
    fresh: int
    episodes: int
    low: Tensor
    high: Tensor
    _features: dict[Features, tuple[int, Tensor]] = field(default_factory=dict)

    def features(self, feature_map: Features) -> Tensor:
        """Return every row's features, computed again only when the map has changed."""
        known = self._features.get(feature_map)
        if known is None or known[0] != feature_map.version:
            known = self._features[feature_map] = feature_map.version, feature_map.evaluate(self.steps.codes)
        return known[1]
