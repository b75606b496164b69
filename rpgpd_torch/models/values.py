"""The head of a policy on rows: an ensemble of critics, and a softmax that is linear in their mean values."""

from typing import Any

import torch
from torch import Tensor, nn

from rpgpd_torch.arrays import Array

# The length of a typical row of scaled features.
NORM = 3.0


class Ensemble(nn.Module):
    """Each member is a linear model beside one hidden layer. It maps features to the logits of some targets."""

    def __init__(self, dim: int, members: int, width: int, targets: int) -> None:
        super().__init__()
        self.shift = nn.Buffer(torch.zeros(dim, device="cpu"))
        self.gain = nn.Buffer(torch.ones(dim, device="cpu"))
        self.hidden = nn.Parameter(torch.randn(members, width, dim, device="cpu") / (2 * NORM))
        self.hidden_bias = nn.Parameter(torch.zeros(members, width, device="cpu"))
        self.output = nn.Parameter(0.01 * torch.randn(members, targets, width, device="cpu"))
        self.linear = nn.Parameter(torch.zeros(members, targets, dim, device="cpu"))
        self.bias = nn.Parameter(torch.zeros(members, targets, device="cpu"))

    def scale_to(self, features: Tensor) -> None:
        """Centre them, and even out their scales only in part, or a rare category would weigh as a common one does."""
        variance, mean = torch.var_mean(features, 0, correction=0)
        gain = (variance + variance.sum() / variance.count_nonzero()).rsqrt().nan_to_num(1.0)
        self.shift.copy_(mean)
        self.gain.copy_(gain * (NORM / (gain.square() @ variance).sqrt()).nan_to_num(1.0, 1.0))

    def take(self, other: "Ensemble", members: slice, sharpness: float, centre: Tensor) -> None:
        """Become those members of a larger one, with logits that are that many times as far from the `centre`."""
        weights = {name: each[members] for name, each in other.named_parameters()}
        weights |= {name: sharpness * weights[name] for name in ("output", "linear")}
        self.load_state_dict(other.state_dict() | weights | {"bias": centre.lerp(weights["bias"], sharpness)})

    def forward(self, features: Tensor) -> Tensor:
        """Return `[row, member, target]`."""
        scaled = (features - self.shift) * self.gain
        hidden = (scaled @ self.hidden.flatten(0, 1).T).unflatten(1, self.hidden_bias.shape) + self.hidden_bias
        linear = (scaled @ self.linear.flatten(0, 1).T).unflatten(1, self.bias.shape) + self.bias
        return linear + torch.einsum("rmw,mtw->rmt", hidden.relu(), self.output)


class ValueHead(nn.Module):
    """An action's logit is its Lagrangian over τ: a weighted sum of the components of its predicted outcome.

    Args:
        exclusive: Whether the targets are classes, of which each row has one. Otherwise each is a share of its own.
        gates: How many groups can be told from the observation, and so have weights of their own.

    Attributes:
        readout: `[1 + target, action * component]`, the components' values from 1 and the predicted targets.
        weights: `[1 + gate, component]`. The first row always counts, and another where its gate is open.
        gate_columns, gate_values: A gate is open where the encoded observation has that value in that column.
    """

    history = items = None
    reads_masks = False

    def __init__(
        self,
        dim: int,
        members: int,
        width: int,
        targets: int,
        exclusive: bool,
        actions: int,
        components: int,
        gates: int,
    ) -> None:
        super().__init__()
        self.sizes: dict[str, Any] = {"dim": dim, "members": members, "width": width, "targets": targets}
        self.sizes |= {"exclusive": exclusive, "actions": actions, "components": components, "gates": gates}
        self.ensemble = Ensemble(dim, members, width, targets)
        self.readout = nn.Buffer(torch.zeros(1 + targets, actions * components, device="cpu"))
        self.weights = nn.Buffer(torch.zeros(1 + gates, components, device="cpu"))
        self.gate_columns = nn.Buffer(torch.zeros(gates, dtype=torch.int64, device="cpu"))
        self.gate_values = nn.Buffer(torch.zeros(gates, device="cpu"))

    def predictions(self, logits: Tensor) -> Tensor:
        return logits.softmax(-1) if self.sizes["exclusive"] else logits.sigmoid()

    def values(self, predictions: Tensor) -> Tensor:
        """Return `[row, action, component]`, from `[row, target]`."""
        return (self.readout[0] + predictions @ self.readout[1:]).unflatten(1, (self.sizes["actions"], -1))

    def forward(self, features: Tensor, stages: Tensor, side: Tensor | None, rows: Tensor, masks: Array) -> Tensor:
        weights = self.weights[:1]
        if self.sizes["gates"]:
            weights = weights + (rows[:, self.gate_columns] == self.gate_values).float() @ self.weights[1:]
        return (self.values(self.predictions(self.ensemble(features)).mean(1)) * weights[:, None]).sum(2)
