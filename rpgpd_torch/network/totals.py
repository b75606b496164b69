"""What fresh episodes say of the present policy's totals, and of how they answer to a price."""

import torch
from torch import Tensor

from rpgpd_torch.network import constants

# The batches over which an episode's variance is measured.
WINDOW = 32
UNKNOWN = 1e6


class Totals:
    """A Kalman filter for each constraint, on its `mean` total and on the `gain`, `[constraint]` each.

    Attributes:
        gain: The true answer to a shift of the prices, as a multiple of the critic's forecast.
        covariance: `[constraint, 2, 2]`, of those two, with the mean in deviations of one episode.
        low, high: The extremes of an episode's total so far.
        batches: `[3, batch, constraint]`: the count, mean and variance of each of the latest batches.
    """

    gain: Tensor

    def __init__(self, constraints: int, device: torch.device) -> None:
        self.mean = torch.zeros(constraints, dtype=torch.float64, device=device)
        self.low, self.high = self.mean + torch.inf, self.mean - torch.inf
        self.batches = self.mean.new_zeros(3, WINDOW, constraints)
        self.covariance = self.mean.new_full((constraints, 2, 2), UNKNOWN)
        self.forget()

    @property
    def variance(self) -> Tensor:
        """Of one episode's total."""
        counts, means, variances = self.batches
        shares = counts / counts.sum(0).clamp(min=1)
        return (shares * (variances + (means - (shares * means).sum(0)).square())).sum(0)

    @property
    def error(self) -> Tensor:
        """The standard error of the mean."""
        return (self.variance * self.covariance[:, 0, 0].clamp(max=1)).sqrt()

    def observe(self, totals: Tensor) -> None:
        """Take in a batch, `[episode, constraint]`."""
        mean = totals.mean(0)
        self.low, self.high = self.low.minimum(totals.amin(0)), self.high.maximum(totals.amax(0))
        self.batches = self.batches.roll(1, 1)
        self.batches[:, 0] = torch.stack([torch.full_like(mean, len(totals)), mean, (totals - mean).square().mean(0)])
        weights = self.covariance[:, 0] / (self.covariance[:, 0, :1] + 1 / len(totals))
        surprise = mean - self.mean
        self.mean = self.mean + weights[:, 0] * surprise
        self.gain = (self.gain + weights[:, 1] * self._in_deviations(surprise)).clamp(*constants.GAINS)
        self.covariance = self.covariance - weights[:, :, None] * self.covariance[:, None, 0]

    def restart(self, totals: Tensor) -> None:
        """Take this batch for all that is known."""
        self.batches, self.covariance = torch.zeros_like(self.batches), torch.full_like(self.covariance, UNKNOWN)
        self.forget()
        self.observe(totals)

    def expect(self, change: Tensor) -> None:
        """The prices shift, and the critic forecasts this `change`."""
        self.mean = self.mean + self.gain * change
        motion = torch.eye(2, dtype=change.dtype, device=change.device).double().repeat(len(change), 1, 1)
        motion[:, 0, 1] = self._in_deviations(change)
        self.covariance = motion @ self.covariance @ motion.mT

    def forget(self) -> None:
        """The networks move, and nobody knows where. The new forecast may be wrong by half."""
        of_mean = (self.covariance[:, 0, 0] / constants.MEMORY).clamp(max=UNKNOWN)
        self.gain = torch.ones_like(self.mean)
        self.covariance = torch.stack([of_mean, self.gain / 4], dim=1).diag_embed()

    def _in_deviations(self, change: Tensor) -> Tensor:
        return (change / self.variance.sqrt()).nan_to_num(0.0).clamp(-(UNKNOWN**0.5), UNKNOWN**0.5)
