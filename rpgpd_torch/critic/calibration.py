"""How much of a neural critic's advantages holds on episodes that it has not been fitted to."""

import torch
from torch import Tensor

# The weight of a new batch in the running means, and in their unit.
RATE, UNIT_RATE = 0.05, 0.3
# The slope is noisy where it is small, and steps are divided by it.
LEAST_TRUST = 0.2


class Calibration:
    """Running means `[component]` over fresh steps, taken before each fit.

    Args:
        relative: Whether the unit follows the sampled advantages. Those of a Gaussian fall by orders of magnitude as it
            narrows, and the first batches would outweigh all later ones.

    Attributes:
        agreement: Of the learnt advantage times the sampled one. The noise of either cancels in it.
        power: Of the learnt advantage squared.
        unit: What both are measured in.
    """

    def __init__(self, components: int, device: torch.device, *, relative: bool) -> None:
        self.agreement = torch.zeros(components, device=device)
        self.power = torch.zeros_like(self.agreement)
        self.unit, self.relative = torch.ones_like(self.agreement), relative

    def observe(self, learnt: Tensor, sampled: Tensor) -> None:
        """Both are `[row, component]`, for the actions taken."""
        if self.relative:
            # While nothing has been learnt, there is no earlier unit to keep to.
            rate = torch.where(self.power > 0, UNIT_RATE, 1.0)
            self.unit = self.unit.lerp(sampled.square().mean(0), rate).clamp(min=1e-30)
        self.agreement = self.agreement.lerp((learnt * sampled).mean(0) / self.unit, RATE)
        self.power = self.power.lerp(learnt.square().mean(0) / self.unit, RATE)

    def signal(self) -> Tensor:
        """Return the size of the part of the learnt advantages that is real."""
        return (self.unit * self.agreement).clamp(min=0).sqrt()

    def trust(self) -> Tensor:
        return (self.agreement / self.power).nan_to_num(1.0).clamp(LEAST_TRUST, 1)
