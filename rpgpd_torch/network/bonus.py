"""How new a state is, against all the data: the paper's two bonuses, on the features that the critic's heads read."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from rpgpd_torch.critic.function_classes import FunctionClass, LinearisedClass, elliptical_width
from rpgpd_torch.critic.stable_bonus import StableBonus

# StableBonus's α, which puts a linear class's widths on the scale of the covariance bonus, and its oversampling.
RADIUS, OVERSAMPLING = 1 / 28, 8.0


class Bonus(Protocol):
    def __call__(self, data: Tensor, queries: Tensor) -> Tensor:
        """Return the width at each query. Both are `[point, dim]`; `data` is an even sample of the replay."""


class CovarianceBonus:
    """‖φ‖ in the inverse covariance. That is rebuilt each time, so it follows the features as they learn."""

    def __init__(self, ridge: float) -> None:
        self.ridge = ridge

    def __call__(self, data: Tensor, queries: Tensor) -> Tensor:
        data, queries = nn.functional.normalize(data), nn.functional.normalize(queries)
        return elliptical_width(data, torch.ones_like(data[:, 0]), self.ridge, queries)


class SensitivityBonus:
    """StableBonus, on a class that `function_class` builds from the number of features. By default it is linear."""

    def __init__(
        self, dim: int, ridge: float, generator: torch.Generator, function_class: Callable[[int], FunctionClass] | None
    ) -> None:
        self.generator = generator
        self.functions = function_class(dim) if function_class else LinearisedClass(dim, math.sqrt(7 * RADIUS / ridge))

    def __call__(self, data: Tensor, queries: Tensor) -> Tensor:
        data, queries = nn.functional.normalize(data), nn.functional.normalize(queries)
        accuracy = math.sqrt(RADIUS / len(data))
        bonus = StableBonus(self.functions, RADIUS, len(data), accuracy, accuracy / 10, OVERSAMPLING)
        return bonus(torch.zeros_like(data[0]), data, torch.ones_like(data[:, 0]), queries, self.generator)
