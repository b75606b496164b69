"""The totals that a table's multipliers follow. Every tensor here is `[run, signal]`."""

import torch
from torch import Tensor

from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.dual.totals import CriticTotals, RunningTotals

# The standard errors within which a disagreement is put down to chance. Bad news is believed sooner,
# because a policy optimised against a critic seeks out the places where that critic is too hopeful.
BAD_LUCK, GOOD_LUCK = 1.5, 2.5
# The share of each surprise that `ObservedTotals` takes in, and how many batches the slow multipliers average.
GAIN, AVERAGED_BATCHES = 0.7, 16


class BiasCorrectedTotals(CriticTotals):
    """The critic's totals, less any bias that the batches have proved. For a critic fitted on all the data."""

    def update(self, estimated: Tensor, batch: BatchTotals, to_come: float) -> tuple[Tensor, Tensor]:
        _, error = super().update(estimated, batch, to_come)
        bias_variance = self.variance * self.squared_weight / self.weight**2
        luck = torch.where(self.signs * self.bias < 0, BAD_LUCK, GOOD_LUCK)
        doubt = (1 - luck.square() * bias_variance / self.bias.square()).nan_to_num(0.0).clamp(min=0)
        return estimated + doubt * self.bias, error.square().lerp(bias_variance, doubt.square()).sqrt()


class ObservedTotals(RunningTotals):
    """A moving average of the batches. For an on-policy table, whose critic overfits its forecasts."""

    # The least weight of a new batch. Episodes can be short early on and long later, and then their number says
    # little about what is recent.
    least_share = 1 / AVERAGED_BATCHES

    def update(self, estimated: Tensor, batch: BatchTotals, to_come: float) -> tuple[Tensor, Tensor]:
        surprise, _ = self._surprise(batch.means, batch.episodes)
        self.expected = self.expected + GAIN * surprise
        return self.expected, (self.variance / (batch.episodes * AVERAGED_BATCHES)).sqrt()

    def forecast(self, estimate: Estimate, log_probs: Tensor, learning: float) -> None:
        """The critic's forecasts are ignored."""
