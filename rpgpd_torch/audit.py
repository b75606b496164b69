"""Checking the critic against the totals of fresh episodes, so that a wrong critic cannot hide a cost."""

import torch
from torch import Tensor

# The n-th episode weighs n ** RECENCY, so the audit remembers about the last third of a run of any length.
RECENCY = 4.0
# Disagreements within this many standard errors are put down to chance. Bad news is believed sooner, because
# a policy optimised against a critic seeks out the places where that critic is too hopeful.
BAD_LUCK = 0.5
GOOD_LUCK = 2.0


class Audit:
    """A running comparison of forecast and observed totals, `[run, signal]`.

    Each forecast is made before its episodes are played, so errors from overfitting show up too.
    """

    def __init__(self, runs: int, signs: Tensor) -> None:
        """`signs`, `[signal]`, is +1 where more is better."""
        self.signs = signs
        self.expected = signs.new_zeros(runs, len(signs))
        self.bias = torch.zeros_like(self.expected)
        self.variance = torch.zeros_like(self.expected)
        self.episodes = 0
        self.weight = self.squared_weight = 0.0

    def expect(self, totals: Tensor) -> None:
        """Note the critic's forecast for the next batch."""
        self.expected = totals

    def observe(self, means: Tensor, episodes: int) -> None:
        """Take in the mean totals of a fresh batch."""
        kept = (self.episodes / (self.episodes + episodes)) ** RECENCY
        self.episodes += episodes
        if kept == 0:
            return  # Nothing was forecast for the first batch.
        self.weight = kept * self.weight + episodes
        self.squared_weight = kept**2 * self.squared_weight + episodes
        share = episodes / self.weight
        surprise = means - self.expected - self.bias
        self.bias = self.bias + share * surprise
        self.variance = self.variance.lerp(episodes * surprise.square(), share)

    @property
    def effective_episodes(self) -> float:
        """How many equally weighted episodes the running bias is worth."""
        return self.weight**2 / self.squared_weight if self.weight else 1.0

    @property
    def doubt(self) -> Tensor:
        """0 while chance explains the bias, rising to 1 as the critic proves wrong."""
        evidence = self.bias.square() * self.effective_episodes / self.variance
        luck = torch.where(self.signs * self.bias < 0, BAD_LUCK, GOOD_LUCK)
        return (1 - luck.square() / evidence).nan_to_num(0.0).clamp(min=0)

    def correct(self, totals: Tensor) -> Tensor:
        return totals + self.doubt * self.bias

    def standard_error(self, episodes: int) -> Tensor:
        """Return the error of a corrected total, for a critic fitted on `episodes` episodes."""
        extra = max(1 / self.effective_episodes - 1 / episodes, 0.0)
        return (self.variance * (1 / episodes + self.doubt.square() * extra)).sqrt()
