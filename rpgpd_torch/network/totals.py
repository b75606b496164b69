"""What fresh episodes say of the present policy's totals."""

import torch
from torch import Tensor

from rpgpd_torch.network import constants

# The batches over which an episode's variance is measured.
WINDOW = 32


class Totals:
    """A Kalman filter for each constraint, `[constraint]`.

    Attributes:
        evidence: How many episodes of the present policy the `mean` is worth.
        low, high: The extremes of an episode's total so far.
        batches: `[3, batch, constraint]`: the count, mean and variance of each of the latest batches.
    """

    def __init__(self, constraints: int, device: torch.device) -> None:
        self.mean = torch.zeros(constraints, dtype=torch.float64, device=device)
        self.evidence = torch.zeros_like(self.mean)
        self.low, self.high = self.mean + torch.inf, self.mean - torch.inf
        self.batches = self.mean.new_zeros(3, WINDOW, constraints)

    @property
    def variance(self) -> Tensor:
        """Of one episode's total."""
        counts, means, variances = self.batches
        shares = counts / counts.sum(0).clamp(min=1)
        return (shares * (variances + (means - (shares * means).sum(0)).square())).sum(0)

    def error(self, more_episodes: float = 0.0) -> Tensor:
        """Return the standard error of the mean, once that many more episodes have been seen."""
        return (self.variance / (self.evidence + more_episodes).clamp(min=1)).sqrt()

    def observe(self, totals: Tensor) -> None:
        """Take in a batch, `[episode, constraint]`."""
        mean = totals.mean(0)
        self.low, self.high = self.low.minimum(totals.amin(0)), self.high.maximum(totals.amax(0))
        self.batches = self.batches.roll(1, 1)
        self.batches[:, 0] = torch.stack([torch.full_like(mean, len(totals)), mean, (totals - mean).square().mean(0)])
        self.evidence = self.evidence + len(totals)
        self.mean = self.mean.lerp(mean, len(totals) / self.evidence)

    def expect(self, change: Tensor) -> None:
        """The policy moves, by a forecast `change` that may be wrong by half."""
        doubt = ((change / 2).square() / self.variance).nan_to_num(0.0)
        self.mean, self.evidence = self.mean + change, self.evidence / (1 + doubt * self.evidence)

    def forget(self) -> None:
        """The policy moves, and nobody knows where."""
        self.evidence = constants.MEMORY * self.evidence
