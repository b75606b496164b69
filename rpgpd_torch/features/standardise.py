"""Running normalisation. Its statistics are buffers, so they are saved with the policy."""

import torch
from torch import Tensor, nn

# A value never seen before would otherwise be thousands of deviations out.
CLIP = 5.0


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
