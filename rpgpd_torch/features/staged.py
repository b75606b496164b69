"""Joining an observation's features with the stage, since the best action depends on the time left."""

import math

import torch
from torch import Tensor, nn

from rpgpd_torch.features.built_in import dense
from rpgpd_torch.features.standardise import Standardise

# Up to this horizon each stage also has an input of its own.
SHORT_HORIZON = 32
# Without a leak, features that are not centred can switch every unit off for good.
LEAK = 0.01


class StagedLayer(nn.Module):
    """One hidden layer on the features and the stage.

    Args:
        standardise: Whether to normalise the features, whose scale is arbitrary if they were learnt elsewhere.
    """

    clock: Tensor

    def __init__(self, dim: int, horizon: int, width: int, *, standardise: bool) -> None:
        super().__init__()
        stages = torch.arange(horizon, dtype=torch.float32, device="cpu")[:, None]
        columns = [
            2 * stages / horizon - 1,
            (stages / horizon * 2 * math.pi).cos(),
            ((stages + 1 - horizon) / 10).exp(),
        ]
        if horizon <= SHORT_HORIZON:
            columns.append(torch.eye(horizon, device="cpu"))
        self.register_buffer("clock", torch.cat(columns, dim=1))
        self.standardise = Standardise(dim, shared=0.01) if standardise else None
        self.layer = dense(dim + self.clock.shape[1], width)

    def observe(self, features: Tensor) -> None:
        if self.standardise is not None:
            self.standardise.observe(features)

    def inputs(self, features: Tensor, stages: Tensor) -> Tensor:
        if self.standardise is not None:
            features = self.standardise(features)
        return torch.cat([features, self.clock.index_select(0, stages)], dim=1)

    def forward(self, features: Tensor, stages: Tensor) -> Tensor:
        return nn.functional.leaky_relu_(self.layer(self.inputs(features, stages)), LEAK)
