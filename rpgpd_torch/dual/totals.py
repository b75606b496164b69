"""The totals that the multipliers follow, checked against fresh episodes so a wrong critic cannot hide a cost.

Every tensor here is `[run, signal]`.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.data.totals import BatchTotals

# The n-th episode weighs n ** RECENCY, so the averages span about the last third of a run of any length.
RECENCY = 4.0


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
    def update(self, estimated: Tensor, batch: BatchTotals, to_come: float) -> tuple[Tensor, Tensor]:
        """Return the totals to follow and their standard errors, from the critic's and a batch's means."""

    def forecast(self, estimate: Estimate, log_probs: Tensor, learning: float) -> None:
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

    def update(self, estimated: Tensor, batch: BatchTotals, to_come: float) -> tuple[Tensor, Tensor]:
        surprise, share = self._surprise(batch.means, batch.episodes)
        self.bias, self.expected = self.bias + share * surprise, estimated
        return estimated, (self.variance / self.episodes).sqrt()
