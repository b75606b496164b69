"""Widths for the neural critic, computed afresh at each update so that they follow the learned features."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from rpgpd_torch.critic.function_classes import FunctionClass, LinearisedClass, elliptical_width
from rpgpd_torch.critic.heads import Heads
from rpgpd_torch.critic.stable_bonus import StableBonus
from rpgpd_torch.data.steps import Steps

# StableBonus's α. With this value, a linearised class gives widths on the scale of the covariance bonus.
RADIUS = 1 / 28
# StableBonus's oversampling, and the length to which the hidden layer's gradient is sketched.
OVERSAMPLING, SKETCH = 8.0, 32


class Bonus(Protocol):
    """`components` is 1 if the signals share their widths, else their number."""

    components: int

    def __call__(self, heads: Heads, features: Tensor, steps: Steps) -> Tensor:
        """Return widths `[row, component, action]`, with a single action where those are chosen axis by axis."""


class CovarianceBonus:
    """‖φ‖ in the inverse covariance of each action's rows, where φ is what the linear heads read."""

    components = 1

    def __init__(self, ridge: float) -> None:
        self.ridge = ridge

    def __call__(self, heads: Heads, features: Tensor, steps: Steps) -> Tensor:
        points = _unit_scale(heads.hidden(features, steps.stages, steps.spending))
        widths = [elliptical_width(points, counts, self.ridge, points) for counts in _counts(steps)]
        return torch.stack(widths, dim=1)[:, None]


class SensitivityBonus(nn.Module):
    """StableBonus for each signal's MLP and each action, on the MLP's gradient by its own weights.

    The gradient by the output layer is exact. That by the hidden layer is an outer product, which is sketched.

    Args:
        function_class: Builds the class from the length of a gradient. The default is the linearised MLP.
    """

    output_sketch: Tensor
    input_sketch: Tensor

    def __init__(
        self,
        heads: Heads,
        signals: int,
        ridge: float,
        generator: torch.Generator,
        function_class: Callable[[int], FunctionClass] | None,
    ) -> None:
        super().__init__()
        self.components, self.generator = signals, generator
        width, inputs = heads.weight.shape[-1], heads.hidden.layer.in_features
        self.register_buffer("output_sketch", torch.randn(width, SKETCH, device="cpu"))
        self.register_buffer("input_sketch", torch.randn(inputs, SKETCH, device="cpu") / math.sqrt(SKETCH))
        dim = width + SKETCH
        self.functions = function_class(dim) if function_class else LinearisedClass(dim, math.sqrt(7 * RADIUS / ridge))

    def forward(self, heads: Heads, features: Tensor, steps: Steps) -> Tensor:
        accuracy = math.sqrt(RADIUS / len(steps))
        bonus = StableBonus(self.functions, RADIUS, len(steps), accuracy, accuracy / 10, OVERSAMPLING)
        sketched = heads.hidden.inputs(features, steps.stages, steps.spending) @ self.input_sketch
        hidden = heads.hidden(features, steps.stages, steps.spending).unflatten(1, (heads.groups, -1))
        widths = []
        for signal in range(self.components):
            own, active = hidden[:, signal], (hidden[:, signal] > 0).float()
            layers = heads.weight[signal, 1:] if steps.actions.ndim == 1 else heads.weight[signal, :1]
            for outputs, counts in zip(layers, _counts(steps), strict=True):
                points = _unit_scale(
                    torch.cat([own, (active @ (outputs[:, None] * self.output_sketch)) * sketched], dim=1)
                )
                widths.append(bonus(torch.zeros_like(points[0]), points, counts, points, self.generator))
        return torch.stack(widths, dim=1).unflatten(1, (self.components, -1))


def _counts(steps: Steps) -> Tensor:
    """Return `[action, row]`: 1 where that action was taken.

    Actions of several axes are too many to count, so only their states are. An action still gains by where it leads.
    """
    if steps.actions.ndim > 1:
        return steps.weights[None]
    return (steps.actions == torch.arange(steps.masks.shape[1], device=steps.actions.device)[:, None]) * steps.weights


def _unit_scale(points: Tensor) -> Tensor:
    return nn.functional.normalize(points, dim=1)
