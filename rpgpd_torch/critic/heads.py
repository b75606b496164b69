"""The neural critic's heads: a value and an advantage of each option on each axis, for every component."""

import math

import torch
from torch import Tensor, nn

from rpgpd_torch.critic.waves import Waves
from rpgpd_torch.data.step_batch import StepBatch
from rpgpd_torch.envs.spec import EnvironmentSpec
from rpgpd_torch.features.staged import StagedLayer

# How fast the units follow the targets.
UNIT_RATE = 0.3


class Heads(nn.Module):
    """Linear heads on one hidden layer or, if `separate`, a small MLP for each component. Continuous axes have `waves`.

    The network works in units of its targets, so the problem's units do not matter. Advantages have units of
    their own, since on a long horizon they are far smaller than the values.

    Attributes:
        units: `[component, 2]`, for the value and the advantages.
        trend: `[2, component]`, a constant and a slope in the time left, fitted in closed form. It carries a
            constant reward exactly, which would otherwise drown a bonus in approximation error.
        continuing: Whether values run on past the horizon. Then they have no clock, and their trend has no slope.
    """

    units: Tensor
    trend: Tensor

    def __init__(
        self,
        spec: EnvironmentSpec,
        components: int,
        dim: int,
        width: int,
        *,
        separate: bool,
        standardise: bool,
        continuing: bool = False,
    ) -> None:
        super().__init__()
        self.horizon, self.groups, actions = spec.horizon, components if separate else 1, spec.actions
        self.hidden = StagedLayer(dim, self.horizon, spec.spending.width, self.groups * width, standardise=standardise)
        self.weight = nn.Parameter(torch.zeros(components, 1 + actions.mask_size, width, device="cpu"))
        self.bias = nn.Parameter(torch.zeros(components, 1 + actions.mask_size, device="cpu"))
        self.waves, self.continuing = None, continuing
        if continuing:
            self.hidden.stop_clock()
        if actions.continuous:
            self.waves = Waves(sum(self.hidden.sizes), actions.continuous, components, math.ceil(width / 2))
        self.register_buffer("units", torch.zeros(components, 2, device="cpu"))
        self.register_buffer("trend", torch.zeros(2, components, device="cpu"))

    def forward(self, features: Tensor, data: StepBatch, rows: Tensor | slice) -> Tensor:
        """Return `[row, component, 2]` in the network's units: the value, and the advantage of the action taken."""
        inputs = self.hidden.inputs(features, data.steps.stages[rows], data.steps.spending[rows])
        outputs, gaussians = self._outputs(inputs), data.options.gaussians
        pairs = torch.bmm(outputs, data.options.readout[rows])
        if self.waves is not None and gaussians is not None:
            pairs = pairs + nn.functional.pad(self.waves(inputs, gaussians, rows)[..., None], (1, 0))
        return pairs

    def at_choices(self, features: Tensor, data: StepBatch) -> tuple[Tensor, Tensor]:
        """Return values, and advantages of the actions taken: `[row, component]` in the problem's units."""
        values, advantages = (self(features, data, slice(None)) * self.units).unbind(2)
        return values + self.basis(data.steps.stages) @ self.trend, advantages

    def at_options(self, features: Tensor, data: StepBatch) -> tuple[Tensor, Tensor]:
        """Return values `[row, component]` and advantages `[row, component, axis, option]` in the problem's units."""
        steps, options, parts = data.steps, data.options, []
        inputs = self.hidden.inputs(features, steps.stages, steps.spending)
        outputs = self._outputs(inputs)
        if options.softmaxes is not None:
            raw = outputs[..., 1:].unflatten(2, options.softmaxes.probs.shape[1:])
            parts.append(raw - (raw * options.softmaxes.probs[:, None]).sum(-1, keepdim=True))
        if self.waves is not None and options.gaussians is not None:
            parts.append(self.waves.at_nodes(inputs, options.gaussians))
        values = outputs[..., 0] * self.units[:, 0] + self.basis(steps.stages) @ self.trend
        return values, options.join(parts, 0.0) * self.units[:, 1:, None]

    def _outputs(self, inputs: Tensor) -> Tensor:
        """Return `[row, component, 1 + option]`: the value, then a raw advantage of each discrete option."""
        hidden = self.hidden.activate(inputs)
        if self.groups == 1:
            outputs = nn.functional.linear(hidden, self.weight.flatten(0, 1), self.bias.flatten())
            return outputs.view(-1, *self.bias.shape)
        return torch.einsum("ngw,gow->ngo", hidden.unflatten(1, (self.groups, -1)), self.weight) + self.bias

    def basis(self, stages: Tensor) -> Tensor:
        return torch.stack([torch.ones_like(stages), self.horizon - stages], dim=1).float()

    def line(self, stages: Tensor, values: Tensor, weights: Tensor) -> Tensor:
        """Return the least-squares trend of `values` `[row, component]`. `weights`, `[row]`, sum to 1."""
        left = (self.horizon - stages).double()
        weights, values = weights.double() / weights.double().sum(), values.double()
        centred = left - weights @ left
        slope = (weights * centred) @ values / (weights @ centred.square() + 1e-9) * (not self.continuing)
        return torch.stack([weights @ values - slope * (weights @ left), slope]).float()

    def set_units(self, wanted: Tensor) -> None:
        """Move the units toward `wanted`, and the last layer the other way, so no output changes."""
        units = torch.where(self.units > 0, self.units.lerp(wanted, UNIT_RATE), wanted)
        ratio = self.units / units
        if self.waves is not None:
            self.waves.amplitudes.mul_(ratio[:, 1:])
            self.waves.bends.mul_(ratio[:, 1:])
        ratio = torch.cat([ratio[:, :1], ratio[:, 1:].expand(-1, self.bias.shape[1] - 1)], dim=1)
        self.weight.mul_(ratio[..., None])
        self.bias.mul_(ratio)
        self.units.copy_(units)
