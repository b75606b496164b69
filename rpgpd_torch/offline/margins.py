"""How far inside a budget to aim, for the held-out episodes to show that it is kept."""

import math
from dataclasses import dataclass

import numpy as np

from rpgpd_torch.certificate.weighted import effective_size
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.logs.findings import FEWEST, seen_span
from rpgpd_torch.offline import constants


@dataclass(frozen=True)
class Rehearsal:
    """A constraint's certificate, tried on the validation episodes.

    Attributes:
        constraint: As a budget on a mean.
        totals: `[episode]`, as logged.
        by_choice: `[episode, action]`, if episodes have one step and the signal is known for every action.
        held_out: How many episodes the certificate will have.
    """

    constraint: Constraint
    totals: np.ndarray
    by_choice: np.ndarray | None
    held_out: int
    horizon: int

    def margin(self, weights: np.ndarray, probs: np.ndarray, error: float) -> float:
        """Return 0 if that would take over half of the room that the budget leaves, as it does far from the logger.

        Args:
            weights, probs: The policy's: of each episode, and of each action at the first step.
            error: The standard error of the learner's own estimate.
        """
        budget, is_floor = self.constraint.budget, self.constraint.sign > 0
        low, high = self.constraint.episode_range or seen_span(self.totals, budget, self.horizon)
        if self.by_choice is not None:
            values = (probs * self.by_choice).sum(1)
        elif effective_size(weights) >= FEWEST and weights.mean() > 0.5:
            values = weights / weights.mean() * (self.totals - (low if is_floor else high))
        else:
            return 0.0
        spread = float(values.std()) / math.sqrt(self.held_out)
        least = constants.BOUND**2 / 2 * (high - low) / self.held_out
        margin = constants.BOUND * spread + least + constants.LUCK * math.hypot(spread, error)
        return margin if margin < self.room / 2 else 0.0

    @property
    def room(self) -> float:
        """How far inside the budget the best logged episode is."""
        return max(float((self.constraint.sign * (self.totals - self.constraint.budget)).max()), 0.0)
