"""Joining an observation's features with the stage and the spending, since the best action depends on what is left."""

import math

import torch
from torch import Tensor, nn

from rpgpd_torch.features.built_in import dense
from rpgpd_torch.features.standardise import Standardise

# Up to this horizon each stage also has an input of its own.
SHORT_HORIZON = 32
# Without a leak, features that are not centred can switch every unit off for good.
LEAK = 0.01


class StagedInputs(nn.Module):
    """The features, the stage and the spending, side by side.

    Args:
        horizon: None leaves the stage out.
        spending: The number of inputs for the spending, and for whatever else comes after the stage.
        frames: How many observations are read. With several, the features are `[row, frame, dim]`.
        standardise: Whether to normalise the features, whose scale is arbitrary if they were learnt elsewhere.
    """

    clock: Tensor

    def __init__(self, dim: int, horizon: int | None, spending: int, *, standardise: bool, frames: int = 1) -> None:
        super().__init__()
        self.register_buffer("clock", _clock(horizon) if horizon else torch.zeros(1, 0, device="cpu"))
        self.standardise = Standardise(dim, shared=0.01) if standardise else None
        self.stationary, self.sizes = horizon is None, [frames * dim, self.clock.shape[1], spending]
        self.width = sum(self.sizes)

    def stop_clock(self) -> None:
        """Still take the stage, but treat every one alike."""
        self.clock.zero_()

    def observe(self, features: Tensor) -> None:
        if self.standardise is not None:
            self.standardise.observe(features)

    def forward(self, features: Tensor, stages: Tensor, spending: Tensor | None) -> Tensor:
        columns = [(features if self.standardise is None else self.standardise(features)).flatten(1)]
        if not self.stationary:
            columns.append(self.clock.index_select(0, stages))
        if spending is not None and self.sizes[2]:
            columns.append(spending)
        return torch.cat(columns, dim=1)


class StagedLayer(StagedInputs):
    """Hidden layers on those inputs: `depth` of them."""

    def __init__(
        self,
        dim: int,
        horizon: int | None,
        spending: int,
        width: int,
        *,
        standardise: bool,
        frames: int = 1,
        depth: int = 1,
    ) -> None:
        super().__init__(dim, horizon, spending, standardise=standardise, frames=frames)
        self.layer, self.width = dense(self.width, width), width
        self.later = nn.ModuleList(dense(width, width) for _ in range(depth - 1))

    def forward(self, features: Tensor, stages: Tensor, spending: Tensor | None) -> Tensor:
        values = super().forward(features, stages, spending)
        for layer in (self.layer, *self.later):
            values = nn.functional.leaky_relu_(layer(values), LEAK)
        return values


def _clock(horizon: int) -> Tensor:
    """Return each stage's inputs, `[stage, input]`."""
    stages = torch.arange(horizon, dtype=torch.float32, device="cpu")[:, None]
    columns = [2 * stages / horizon - 1, (stages / horizon * 2 * math.pi).cos(), ((stages + 1 - horizon) / 10).exp()]
    if horizon <= SHORT_HORIZON:
        columns.append(torch.eye(horizon, device="cpu"))
    return torch.cat(columns, dim=1)
