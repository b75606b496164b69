"""StableBonus: the width of a confidence set that is built on a small, weighted, rounded part of the data."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rpgpd_torch.critic.function_classes import FunctionClass


@dataclass(frozen=True)
class Kept:
    """The points that sensitivity sampling kept.

    Attributes:
        weights: Integers, `[point]`; zero for a point that was dropped.
        count: How many occurrences were kept.
        failed: Whether they are too many, or weigh more than twice the data.
    """

    weights: Tensor
    count: Tensor
    failed: Tensor


@dataclass(frozen=True)
class StableBonus:
    """The data is a multiset: `points` with integer `counts`. Nothing here waits on the host.

    Attributes:
        radius: α, the squared radius in the data's norm. It must be at least `most_points` · `accuracy`².
        most_points: M, a bound on the size of the data.
        accuracy: q, below which differences between functions do not matter.
        resolution: ν, of the covers that points and the centre are rounded to.
        oversampling: The paper's C_s · ℓ_M. `theory.oversampling` gives the value that its lemma needs.
        large: The constant in J_M, the most points that may be kept.
    """

    functions: FunctionClass
    radius: float
    most_points: int
    accuracy: float
    resolution: float
    oversampling: float
    large: float = 2.0

    def __post_init__(self) -> None:
        if self.radius < self.most_points * self.accuracy**2 * (1 - 1e-9):
            raise ValueError(f"the radius must be at least most_points * accuracy**2, found {self.radius:g}")

    @property
    def most_kept(self) -> int:
        """J_M."""
        scales = 1 + math.log(max(self.functions.diameter / self.accuracy, 1))
        total = 1 + self.functions.dimension * scales * (1 + math.log(self.most_points))
        return math.ceil(self.large * self.oversampling * total)

    def sample(self, points: Tensor, counts: Tensor, generator: torch.Generator) -> Kept:
        """Keep each occurrence with a probability of one over an integer, and give it that integer as its weight."""
        size = counts.sum().clamp(min=1)
        sensitivities = self.functions.sensitivities(points, counts, size * self.accuracy**2)
        multiples = (self.oversampling * (sensitivities + 1 / size)).clamp(max=1).reciprocal().floor()
        drawn = torch.binomial(counts, multiples.reciprocal(), generator=generator)
        weights = drawn * multiples
        return Kept(weights, drawn.sum(), (drawn.sum() > self.most_kept) | (weights.sum() > 2 * size))

    def __call__(
        self, centre: Any, points: Tensor, counts: Tensor, queries: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Return the bonus at each query. With no data the confidence set is the whole class."""
        functions = self.functions
        if functions.diameter == 0:
            return counts.new_zeros(len(queries))
        kept = self.sample(points, counts, generator)
        weights = kept.weights
        if len(points) > self.most_kept:
            weights, positions = weights.topk(self.most_kept)
            points = points[positions]
        rounded = functions.round_points(points, self.resolution)
        width = functions.width(
            functions.round_function(centre, self.resolution), rounded, weights, 7 * self.radius, queries
        )
        return torch.where(kept.failed, functions.diameter, width.clamp(max=functions.diameter))
