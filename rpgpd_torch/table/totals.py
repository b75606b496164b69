"""The totals that the multipliers follow, checked against fresh episodes so a wrong critic cannot hide a cost.

Every tensor here is `[run, signal]`.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.table.estimate import Estimate

# The n-th episode weighs n ** RECENCY, so the averages span about the last third of a run of any length.
RECENCY = 4.0
# The standard errors within which a disagreement is put down to chance. Bad news is believed sooner,
# because a policy optimised against a critic seeks out the places where that critic is too hopeful.
BAD_LUCK, GOOD_LUCK = 1.5, 2.5
# The share of each surprise that `ObservedTotals` takes in, and how many batches the slow multipliers average.
GAIN, AVERAGED_BATCHES = 0.7, 16


class RunningTotals(ABC):
    """Episode totals and their standard errors.

    Each batch is compared with a forecast made before it was played, so overfitting shows up too.

    Attributes:
        variance: Of one episode's total, plus whatever the forecasts get wrong.
    """

    least_share = 0.0

    def __init__(self, runs: int, signs: Tensor) -> None:
        """`signs`, `[signal]`, is +1 where more is better."""
        self.signs = signs
        self.expected = signs.new_zeros(runs, len(signs))
        self.bias = torch.zeros_like(self.expected)
        self.variance = torch.zeros_like(self.expected)
        self.episodes = 0
        self.weight = self.squared_weight = 0.0

    @abstractmethod
    def update(self, estimated: Tensor, batch: BatchTotals | None) -> tuple[Tensor, Tensor]:
        """Return the totals to follow and their standard errors, from the critic's and, if it played, the policy's."""

    def forecast(self, estimate: Estimate, log_probs: Tensor) -> None:
        """Note what the critic expects of the next batch, which the policy `log_probs` will play."""
        self.expected = self.expected + estimate.change(log_probs)

    def _surprise(self, observed: Tensor, episodes: int) -> tuple[Tensor, float]:
        """Return how far a batch was from its forecast, and its share of the running averages."""
        kept = (self.episodes / (self.episodes + episodes)) ** RECENCY
        self.episodes += episodes
        if kept == 0:
            self.expected = observed  # Nothing was forecast for the first batch.
        self.weight = kept * self.weight + episodes
        self.squared_weight = kept**2 * self.squared_weight + episodes
        surprise, share = observed - self.expected - self.bias, max(episodes / self.weight, self.least_share)
        self.variance = self.variance.lerp(episodes * surprise.square(), share)
        return surprise, share


class CriticTotals(RunningTotals):
    """The critic's totals as they are, as in the paper."""

    def update(self, estimated: Tensor, batch: BatchTotals | None) -> tuple[Tensor, Tensor]:
        if batch is not None:
            surprise, share = self._surprise(batch.means, batch.episodes)
            self.bias = self.bias + share * surprise
        self.expected = estimated
        return estimated, (self.variance / self.episodes).sqrt()


class BiasCorrectedTotals(CriticTotals):
    """The critic's totals, less any bias that the batches have proved. For a critic fitted on all the data."""

    def update(self, estimated: Tensor, batch: BatchTotals | None) -> tuple[Tensor, Tensor]:
        _, error = super().update(estimated, batch)
        bias_variance = self.variance * self.squared_weight / self.weight**2
        luck = torch.where(self.signs * self.bias < 0, BAD_LUCK, GOOD_LUCK)
        doubt = (1 - luck.square() * bias_variance / self.bias.square()).nan_to_num(0.0).clamp(min=0)
        return estimated + doubt * self.bias, error.square().lerp(bias_variance, doubt.square()).sqrt()


class ObservedTotals(RunningTotals):
    """A moving average of the batches. For an on-policy table, whose critic overfits its forecasts."""

    # The least weight of a new batch. Episodes can be short early on and long later, and then their number says
    # little about what is recent.
    least_share = 1 / AVERAGED_BATCHES

    def update(self, estimated: Tensor, batch: BatchTotals | None) -> tuple[Tensor, Tensor]:
        if batch is None:
            return self.expected, (self.variance / AVERAGED_BATCHES).sqrt()
        surprise, _ = self._surprise(batch.means, batch.episodes)
        self.expected = self.expected + GAIN * surprise
        return self.expected, (self.variance / (batch.episodes * AVERAGED_BATCHES)).sqrt()

    def forecast(self, estimate: Estimate, log_probs: Tensor) -> None:
        """The critic's forecasts are ignored."""
