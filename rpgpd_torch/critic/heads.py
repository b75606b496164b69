"""The neural critic's heads: a value and an advantage of each action, for every component."""

import torch
from torch import Tensor, nn

from rpgpd_torch.features.staged import StagedLayer

# How fast the units follow the targets.
UNIT_RATE = 0.3


class Heads(nn.Module):
    """Linear heads on one hidden layer or, if `separate`, a small MLP for each component.

    The network works in units of its targets, so the problem's units do not matter. Advantages have units of
    their own, since on a long horizon they are far smaller than the values.

    Attributes:
        units: `[component, 2]`, for the value and the advantages.
        trend: `[2, component]`, a constant and a slope in the time left, fitted in closed form. It carries a
            constant reward exactly, which would otherwise drown a bonus in approximation error.
    """

    units: Tensor
    trend: Tensor

    def __init__(self, shape: tuple[int, int, int], dim: int, width: int, *, separate: bool, standardise: bool) -> None:
        """`shape` is the number of stages, components and actions."""
        super().__init__()
        self.horizon, components, actions = shape
        self.groups = components if separate else 1
        self.hidden = StagedLayer(dim, self.horizon, self.groups * width, standardise=standardise)
        self.weight = nn.Parameter(torch.zeros(components, 1 + actions, width, device="cpu"))
        self.bias = nn.Parameter(torch.zeros(components, 1 + actions, device="cpu"))
        self.register_buffer("units", torch.zeros(components, 2, device="cpu"))
        self.register_buffer("trend", torch.zeros(2, components, device="cpu"))

    def forward(self, features: Tensor, stages: Tensor) -> Tensor:
        """Return `[row, component, 1 + action]` in the network's units: the value, then raw advantages."""
        hidden = self.hidden(features, stages)
        if self.groups == 1:
            return nn.functional.linear(hidden, self.weight.flatten(0, 1), self.bias.flatten()).view(
                -1, *self.bias.shape
            )
        return torch.einsum("ngw,gow->ngo", hidden.unflatten(1, (self.groups, -1)), self.weight) + self.bias

    def evaluate(self, features: Tensor, stages: Tensor, probs: Tensor) -> tuple[Tensor, Tensor]:
        """Return values `[row, component]` and advantages `[row, component, action]` in the problem's units."""
        outputs = self(features, stages)
        advantages = outputs[..., 1:] - (outputs[..., 1:] * probs[:, None]).sum(-1, keepdim=True)
        return outputs[..., 0] * self.units[:, 0] + self.basis(stages) @ self.trend, advantages * self.units[:, 1:]

    def basis(self, stages: Tensor) -> Tensor:
        return torch.stack([torch.ones_like(stages), self.horizon - stages], dim=1).float()

    def line(self, stages: Tensor, values: Tensor, weights: Tensor) -> Tensor:
        """Return the least-squares trend of `values` `[row, component]`. `weights`, `[row]`, sum to 1."""
        left = (self.horizon - stages).double()
        weights, values = weights.double() / weights.double().sum(), values.double()
        centred = left - weights @ left
        slope = (weights * centred) @ values / (weights @ centred.square() + 1e-9)
        return torch.stack([weights @ values - slope * (weights @ left), slope]).float()

    def set_units(self, wanted: Tensor) -> None:
        """Move the units toward `wanted`, and the last layer the other way, so no output changes."""
        units = torch.where(self.units > 0, self.units.lerp(wanted, UNIT_RATE), wanted)
        ratio = self.units / units
        ratio = torch.cat([ratio[:, :1], ratio[:, 1:].expand(-1, self.bias.shape[1] - 1)], dim=1)
        self.weight.mul_(ratio[..., None])
        self.bias.mul_(ratio)
        self.units.copy_(units)
