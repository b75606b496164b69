"""A network's inputs besides its features, and the running normalisation of those."""

import math
from typing import Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from rpgpd_torch.arrays import Array, cast, library, with_tensors
from rpgpd_torch.spaces.leaves import leaves_of

# A value never seen before would otherwise be thousands of deviations out.
CLIP = 5.0

# Up to this horizon each stage also has an input of its own.
SHORT_HORIZON = 32
# Without a leak, features that are not centred can switch every unit off for good.
LEAK = 0.01


def dense(inputs: int, outputs: int) -> nn.Linear:
    """Return a layer that keeps the scale of its input through a ReLU."""
    layer = nn.Linear(inputs, outputs, device="cpu")
    nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return layer


class Standardise(nn.Module):
    """Subtracts the mean and divides by the deviation of everything observed so far.

    Args:
        shared: The share of the average variance added to each entry's, for entries that have common units.
    """

    count: Tensor
    mean: Tensor
    variance: Tensor
    shift: Tensor
    gain: Tensor

    def __init__(self, width: int, shared: float = 0.0) -> None:
        super().__init__()
        self.shared = shared
        for name, shape in (("count", ()), ("mean", (width,)), ("variance", (width,))):
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64, device="cpu"))
        self.register_buffer("shift", torch.zeros(width, device="cpu"))
        self.register_buffer("gain", torch.ones(width, device="cpu"))

    def observe(self, values: Tensor) -> None:
        variance, mean = torch.var_mean(values.double(), 0, correction=0)
        self.count += len(values)
        share = len(values) / self.count
        self.variance.copy_(self.variance.lerp(variance, share) + share * (1 - share) * (mean - self.mean).square())
        self.mean.lerp_(mean, share)
        spread = self.variance + self.shared * self.variance.mean() + (1e-5 * self.mean).square()
        self.shift.copy_(self.mean)
        self.gain.copy_(torch.where(spread > 1e-30, spread.rsqrt(), 1.0))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.shift).mul_(self.gain).clamp_(-CLIP, CLIP)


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


class History:
    """A window of `size` observations, the oldest first. Early in an episode its first one fills the empty places.

    Attributes:
        entries: How many numbers an action has.
        width: The number of a network's inputs for the actions in the window.
        ages: `[size - 1]`, how many steps ago each earlier place was.
    """

    ages: Array

    def __init__(self, size: int, actions: spaces.Space) -> None:
        self.size, self.entries = size, 0
        # An input is one entry's distance from a centre: in half-widths or, for a category, whether it is 0.
        inputs: list[tuple[int, float, float]] = []
        for leaf in leaves_of(actions) if size > 1 else ():
            levels = leaf.levels()
            low, high = (levels[0], levels[0] + levels[1] - 1) if levels else (leaf.space.low, leaf.space.high)
            for first, last in zip(low.ravel().tolist(), high.ravel().tolist(), strict=True):
                if isinstance(leaf.space, spaces.Discrete | spaces.MultiDiscrete):
                    inputs += [(self.entries, each, 0.0) for each in range(first, last + 1)]
                else:
                    inputs.append((self.entries, (first + last) / 2, (last - first) / 2))
                self.entries += 1
        entry, self.centre, half = np.array(inputs).reshape(-1, 3).T
        self.entry, self.is_category, self.half = entry.astype(np.int64), half == 0, np.where(half == 0, 1.0, half)
        self.ages, self.width = np.arange(size - 1, 0, -1), (size - 1) * (1 + len(inputs))

    def __bool__(self) -> bool:
        return self.size > 1

    def inputs(self, actions: Array, known: Array) -> Array:
        """Return `[n, width]`: for each earlier step whether there was one, and its action.

        Args:
            actions: Their entries, `[n, size - 1, entry]`.
            known: `[n]`, how many steps the episode has had. The places before those are ignored.
        """
        arrays, happened = library(actions), (self.ages <= known[:, None])[..., None]
        offsets = (actions[..., self.entry] - self.centre) / self.half
        values = arrays.where(self.is_category, cast(offsets == 0, np.float32), cast(offsets, np.float32))
        values = arrays.concatenate([cast(happened, np.float32), arrays.where(happened, values, 0)], axis=2)
        return values.reshape(-1, self.width)

    def to(self, device: torch.device) -> Self:
        """Return a copy that takes tensors on that device."""
        return with_tensors(self, device)
