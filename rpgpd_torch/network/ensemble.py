"""Several small networks, run as one batched product."""

import torch
from torch import Tensor, nn

# A CPU is twice as fast on pieces that fit its cache.
PIECE = 512


class BatchedLinear(nn.Module):
    """A linear layer for each member, on `[member, row, input]`."""

    def __init__(self, members: int, inputs: int, outputs: int, scale: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(scale * torch.randn(members, inputs, outputs, device="cpu") / inputs**0.5)
        self.bias = nn.Parameter(scale * torch.randn(members, 1, outputs, device="cpu") / 2)

    def forward(self, inputs: Tensor) -> Tensor:
        if len(inputs) < len(self.weight):
            return torch.baddbmm(self.bias[: len(inputs)], inputs, self.weight[: len(inputs)])
        return torch.baddbmm(self.bias, inputs, self.weight)


class Ensemble(nn.Module):
    """Linear heads, zero at first, on two hidden layers. Layer norm bounds what they say far from the data."""

    def __init__(self, members: int, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.members = members
        self.hidden = nn.ModuleList([BatchedLinear(members, each, width, 1.0) for each in (inputs, width)])
        self.heads = BatchedLinear(members, width, outputs, 0.0)

    def forward(self, inputs: Tensor) -> Tensor:
        """Return `[member, row, output]`, from `[row, input]`."""
        return torch.cat([self.heads(self._hidden(each, self.members)) for each in _pieces(inputs)], dim=1)

    def features(self, inputs: Tensor) -> Tensor:
        """Return what the first member's heads read, `[row, width]`."""
        return torch.cat([self._hidden(each, 1)[0] for each in _pieces(inputs)])

    def _hidden(self, inputs: Tensor, members: int) -> Tensor:
        values = inputs.expand(members, -1, -1)
        for layer in self.hidden:
            values = layer(values)
            values = nn.functional.silu(nn.functional.layer_norm(values, values.shape[-1:]))
        return values


def _pieces(inputs: Tensor) -> tuple[Tensor, ...]:
    return inputs.split(PIECE) if inputs.is_cpu else (inputs,)
