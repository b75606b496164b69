"""How much of a neural critic's advantages holds on episodes that it has not been fitted to."""

import torch
from torch import Tensor

# The weight of a new batch in the running means.
RATE = 0.05
# The slope is noisy where it is small, and steps are divided by it.
LEAST_TRUST = 0.2


class Calibration:
    """Running means `[component]` over fresh steps, taken before each fit.

    Attributes:
        agreement: Of the learnt advantage times the sampled one. The noise of either cancels in it.
        power: Of the learnt advantage squared.
    """

    def __init__(self, components: int, device: torch.device) -> None:
        self.agreement = torch.zeros(components, device=device)
        self.power = torch.zeros_like(self.agreement)

    def observe(self, learnt: Tensor, sampled: Tensor) -> None:
        """Both are `[row, component]`, for the actions taken."""
        self.agreement = self.agreement.lerp((learnt * sampled).mean(0), RATE)
        self.power = self.power.lerp(learnt.square().mean(0), RATE)

    def signal(self) -> Tensor:
        """Return the size of the part of the learnt advantages that is real."""
        return self.agreement.clamp(min=0).sqrt()

    def trust(self) -> Tensor:
        return (self.agreement / self.power).nan_to_num(1.0).clamp(LEAST_TRUST, 1)
