"""The totals that the multipliers follow, checked against fresh episodes so a wrong critic cannot hide a cost.

Every tensor here is `[run, signal]`.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

# The n-th episode weighs n ** RECENCY, so a judge remembers about the last third of a run of any length.
RECENCY = 4.0
# Disagreements within this many standard errors are put down to chance. Bad news is believed sooner, because
# a policy optimised against a critic seeks out the places where that critic is too hopeful.
BAD_LUCK, GOOD_LUCK = 1.5, 2.5
# The share of each surprise that an `Observer` believes, and how many batches the slow multipliers average.
GAIN, AVERAGED_BATCHES = 0.7, 16


class Judge(ABC):
    """Compares each batch with a forecast made before it was played, so overfitting shows up too.

    Attributes:
        variance: Of one episode's total, plus whatever the forecasts get wrong.
    """

    least_share = 0.0
    saved = ("expected", "bias", "variance", "episodes", "weight", "squared_weight")

    def __init__(self, runs: int, signs: Tensor) -> None:
        """`signs`, `[signal]`, is +1 where more is better."""
        self.signs = signs
        self.expected = signs.new_zeros(runs, len(signs))
        self.bias = torch.zeros_like(self.expected)
        self.variance = torch.zeros_like(self.expected)
        self.episodes = 0
        self.weight = self.squared_weight = 0.0

    @abstractmethod
    def assess(self, estimated: Tensor, observed: Tensor, episodes: int) -> tuple[Tensor, Tensor]:
        """Return the totals to follow and their standard errors, from the critic's and a batch's means."""

    def expect(self, change: Tensor) -> None:
        """Note how much the critic says the actor's step has changed the totals."""
        self.expected = self.expected + change

    def _surprise(self, observed: Tensor, episodes: int) -> tuple[Tensor, float]:
        """Return how far a batch was from its forecast, and its share of the judge's memory."""
        kept = (self.episodes / (self.episodes + episodes)) ** RECENCY
        self.episodes += episodes
        if kept == 0:
            self.expected = observed  # Nothing was forecast for the first batch.
        self.weight = kept * self.weight + episodes
        self.squared_weight = kept**2 * self.squared_weight + episodes
        surprise, share = observed - self.expected - self.bias, max(episodes / self.weight, self.least_share)
        self.variance = self.variance.lerp(episodes * surprise.square(), share)
        return surprise, share


class Believer(Judge):
    """Takes the critic at its word, as the paper does."""

    def assess(self, estimated: Tensor, observed: Tensor, episodes: int) -> tuple[Tensor, Tensor]:
        surprise, share = self._surprise(observed, episodes)
        self.bias, self.expected = self.bias + share * surprise, estimated
        return estimated, (self.variance / self.episodes).sqrt()


class Auditor(Believer):
    """For a critic fitted on all the data: trusts it until the batches prove a bias, then removes that."""

    def assess(self, estimated: Tensor, observed: Tensor, episodes: int) -> tuple[Tensor, Tensor]:
        _, error = super().assess(estimated, observed, episodes)
        bias_variance = self.variance * self.squared_weight / self.weight**2
        luck = torch.where(self.signs * self.bias < 0, BAD_LUCK, GOOD_LUCK)
        doubt = (1 - luck.square() * bias_variance / self.bias.square()).nan_to_num(0.0).clamp(min=0)
        return estimated + doubt * self.bias, error.square().lerp(bias_variance, doubt.square()).sqrt()


class Observer(Judge):
    """For a critic that knows only recent data, and so overfits its forecasts: follows the batches alone."""

    # Episodes can be short early on and long later, and then their number says little about what is recent.
    least_share = 1 / AVERAGED_BATCHES

    def assess(self, estimated: Tensor, observed: Tensor, episodes: int) -> tuple[Tensor, Tensor]:
        surprise, _ = self._surprise(observed, episodes)
        self.expected = self.expected + GAIN * surprise
        return self.expected, (self.variance / (episodes * AVERAGED_BATCHES)).sqrt()

    def expect(self, change: Tensor) -> None:
        """Forecasts are ignored."""
