"""What a neural update works on."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from rpgpd_torch.data.options import Options
from rpgpd_torch.data.steps import Steps


class Features(Protocol):
    """A feature map, as a batch uses it. `version` rises whenever the features of a code may have changed."""

    version: int

    def evaluate(self, codes: Tensor) -> Tensor:
        """Return the features of any number of codes, without gradients."""


class KnownFeatures:
    """Returns a map's features of all the `codes`, computed again only when the map has changed."""

    def __init__(self, codes: Tensor) -> None:
        self.codes = codes
        self.known: dict[Features, tuple[int, Tensor]] = {}

    def __call__(self, feature_map: Features) -> Tensor:
        known = self.known.get(feature_map)
        if known is None or known[0] != feature_map.version:
            known = self.known[feature_map] = feature_map.version, feature_map.evaluate(self.codes)
        return known[1]


@dataclass(frozen=True)
class StepBatch:
    """The first `fresh` rows are this update's `episodes`; stretches of the replay follow.

    Attributes:
        options: The policy at the rows, as the update found it.
        effort: The rows that a fit visits in each of its epochs.
        low, high: `[1, signal]`, the extremes of one step's signal so far, widened to include 0.
        luck, doubt: `[1, signal]`, where steps are charged what they were expected to cost: how much more the fresh
            ones did cost in all, and the standard error of an episode's expected total.
    """

    steps: Steps
    features: KnownFeatures
    options: Options
    fresh: int
    effort: int
    episodes: int
    low: Tensor
    high: Tensor
    luck: Tensor | float = 0.0
    doubt: Tensor | float = 0.0
