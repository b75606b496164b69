"""The advantage of a continuous action: a sum of cosines of it, whose phases depend on the state.

The action is an input, so what was learnt at one action serves for others, and for later policies. And a cosine's mean
under a Gaussian has a closed form, so nothing is sampled: E cos(m + s z) = cos(m) exp(−s² / 2).
"""

import math

import torch
from torch import Tensor, nn

from rpgpd_torch.data.options import Gaussians
from rpgpd_torch.spaces.axes import NODES


class Waves(nn.Module):
    """Advantages shrink with the policy's deviation, so they are divided by it and the amplitudes keep their size.

    Attributes:
        bends: `[component, axis]`, the weight of a draw's squared distance from the mean, in any state. Across a narrow
            Gaussian a cosine is a straight line, which would say that noise costs nothing.
    """

    def __init__(self, inputs: int, axes: int, components: int, width: int) -> None:
        super().__init__()
        self.phase = nn.Linear(inputs, width, device="cpu")
        nn.init.normal_(self.phase.weight, std=1 / math.sqrt(2 * inputs))
        nn.init.uniform_(self.phase.bias, -math.pi, math.pi)
        self.frequencies = nn.Parameter(torch.randn(width, axes, device="cpu") / math.sqrt(axes))
        self.amplitudes = nn.Parameter(torch.zeros(components, width, device="cpu"))
        self.bends = nn.Parameter(torch.zeros(components, axes, device="cpu"))

    def forward(self, inputs: Tensor, policy: Gaussians, rows: Tensor | slice) -> Tensor:
        """Return the advantage of the choice that was made, `[row, component]`."""
        phases = self.phase(inputs)
        angles, damping = self._at_the_mean(phases, policy, rows)
        chosen = torch.addmm(phases, policy.choices[rows], self.frequencies.T).cos()
        waves = torch.addcmul(chosen, angles.cos(), damping, value=-1) @ (self.amplitudes.T / policy.typical_deviation)
        return torch.addmm(waves, policy.squares[rows], self.bends.T)

    def at_nodes(self, inputs: Tensor, policy: Gaussians) -> Tensor:
        """Return `[row, component, axis, node]`: along each axis, the quadratic that is nearest under the policy.

        By Stein's lemma, its coefficients are the mean slope and half the mean curvature.
        """
        angles, damping = self._at_the_mean(self.phase(inputs), policy, slice(None))
        amplitudes, deviations = self.amplitudes / policy.typical_deviation, policy.deviations[:, None]

        def summed(waves: Tensor, power: int) -> Tensor:
            weights = amplitudes[:, None] * self.frequencies.T**power
            return torch.einsum("nw,caw->nca", waves * damping, weights) * deviations**power

        slope, curvature = -summed(angles.sin(), 1), -summed(angles.cos(), 2)
        curvature = curvature + 2 * self.bends * (deviations / policy.typical_deviation).square()
        return torch.stack([slope * z + curvature * (z**2 - 1) / 2 for z in NODES], dim=-1)

    def _at_the_mean(self, phases: Tensor, policy: Gaussians, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        exponents = policy.deviations[rows].square() @ (self.frequencies.T.square() / -2)
        return torch.addmm(phases, policy.means[rows], self.frequencies.T), exponents.exp()
