"""What policy evaluation hands to the actor and the multipliers."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Estimate:
    """Action values of the current policy. Signal 0 is the reward; the constraints follow.

    Attributes:
        log_probs: `[run, stage, action, state]`, the policy that was evaluated.
        optimistic: `[run, stage, signal, action, state]`, with bonuses.
        plain: The same without bonuses; under the paper's method, the optimistic values again.
        regulariser: `[run, stage, action, state]`, the value of −log(π / anchor).
        totals: `[run, signal]`, expected episode totals according to `plain`.
        occupancy: `[run, stage, state]`, how often an episode is in each state.
        bonus: `[run]`, the reward bonus that an episode collects.
        fit_error: `[run]`, the root mean squared distance of the reward head from its mean targets.
    """

    log_probs: Tensor
    optimistic: Tensor
    plain: Tensor
    regulariser: Tensor
    totals: Tensor
    occupancy: Tensor
    bonus: Tensor
    fit_error: Tensor

    def scalarize(self, prices: Tensor, tau: Tensor) -> Tensor:
        """Return Q of the reward + Σ prices · signals + τ · regulariser, `[run, stage, action, state]`.

        Args:
            prices: `[run, constraint]`, the multipliers, negated for costs.
            tau: `[run]`.
        """
        values = torch.addcmul(self.optimistic[:, :, 0], tau[:, None, None, None], self.regulariser)
        for index, price in enumerate(prices.T, start=1):
            values.addcmul_(price[:, None, None, None], self.optimistic[:, :, index])
        return values

    def totals_after(self, log_probs: Tensor) -> Tensor:
        """Forecast the totals `[run, signal]` of a nearby policy, by the performance difference lemma."""
        shift = self.occupancy[:, :, None] * (log_probs.exp() - self.log_probs.exp())
        return self.totals + (self.plain.flatten(3) @ shift.flatten(2)[..., None]).sum((1, 3))

    def episode_sum(self, values: Tensor) -> Tensor:
        """Sum `[run, stage, state]` along an episode, in expectation, giving `[run]`."""
        return (self.occupancy * values).sum((1, 2))
