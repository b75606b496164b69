"""The totals that a network's multipliers follow: what fresh episodes say of the policy as it is now."""

import torch
from torch import Tensor

from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.data.totals import BatchTotals

# How many episodes' deviations a total may move unforeseen, per batch and per unit of distance between policies.
FADING = 4.0
# The fewest batches over which surprises are averaged.
BATCHES = 12


class FilteredTotals:
    """A Kalman filter on the batches' means. Every tensor is `[run, signal]`.

    Evidence fades as the policy moves. While it learns, a few batches count; once it is nearly still, they all do.

    Args:
        graded: `[signal]`, true where the critic is charged more than the totals count, and so overstates a saving.

    Attributes:
        evidence: How many episodes of the present policy `expected` is worth.
        variance: Of one episode's total, plus whatever the forecasts get wrong.
        bias: The recent mean of the surprises.
        previous: What was `expected` after the last batch.
    """

    def __init__(self, runs: int, signs: Tensor, graded: Tensor | bool = False) -> None:
        self.signs, self.credence = signs, torch.where(torch.as_tensor(graded, device=signs.device), 0.0, 0.5)
        self.expected = signs.new_zeros(runs, len(signs))
        self.evidence = torch.zeros_like(self.expected)
        self.variance = torch.zeros_like(self.expected)
        self.bias = torch.zeros_like(self.expected)
        self.previous = torch.zeros_like(self.expected)
        self.episodes = self.batch_episodes = 0

    def update(self, estimated: Tensor, batch: BatchTotals, to_come: float) -> tuple[Tensor, Tensor]:
        """The errors are those that will be left after the episodes `to_come`, so a margin does not jump at the end."""
        if not self.episodes:
            self.expected = self.previous = batch.means
        episodes = self.batch_episodes = batch.episodes
        self.episodes += episodes
        surprise = batch.means - self.expected
        remembered = self.evidence.clamp(min=min(self.episodes, BATCHES * episodes))
        self.variance = self.variance.lerp(episodes * surprise.square(), episodes / remembered)
        self._doubt_forecasts(surprise)
        self.evidence = self.evidence + episodes
        self.expected = self.expected + episodes / self.evidence * surprise
        self._follow_scale()
        return self.expected, (self.variance / (self.evidence + to_come)).sqrt()

    def forecast(self, estimate: Estimate, log_probs: Tensor, learning: float) -> None:
        """The actor seeks out the critic's errors. So good news counts by half, and a step of learning not at all."""
        change = (1 - learning) ** 2 * estimate.change(log_probs)
        self.expected = self.expected + torch.where(self.signs * change > 0, self.credence * change, change)
        divergence = ((estimate.probs - log_probs.exp()) * (estimate.log_probs - log_probs)).sum(2)
        self._fade(FADING**2 * estimate.step_mean(divergence)[:, None] / self.batch_episodes)

    def _follow_scale(self) -> None:
        """A total may fall by orders of magnitude, and its variance must not stay behind."""
        deviation = self.variance.sqrt()
        growth = (self.expected.abs() + deviation) / (self.previous.abs() + deviation)
        self.variance = self.variance * growth.nan_to_num(1.0).square()
        self.previous = self.expected

    def _doubt_forecasts(self, surprise: Tensor) -> None:
        """Surprises that lean one way beyond chance show that `expected` has fallen behind."""
        self.bias = self.bias.lerp(surprise, 2 / BATCHES)
        by_chance = 6 / (BATCHES * self.batch_episodes)
        self._fade(((self.bias.square() / self.variance).nan_to_num(0.0) - by_chance).clamp(min=0) / BATCHES)

    def _fade(self, noise: Tensor) -> None:
        """`noise` is a variance of the true total, in units of one episode's."""
        self.evidence = self.evidence / (1 + noise * self.evidence)
