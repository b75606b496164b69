"""What policy evaluation hands to the actor and the multipliers."""

from dataclasses import dataclass, replace
from functools import cached_property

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

    @cached_property
    def probs(self) -> Tensor:
        return self.log_probs.exp()

    @cached_property
    def state_values(self) -> Tensor:
        """The policy's average of `plain`, `[run, stage, signal, state]`."""
        return (self.probs[:, :, None] * self.plain).sum(3)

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

    def entropy(self) -> Tensor:
        """Return the policy's, `[run, stage, state]`."""
        return -(self.probs * self.log_probs).sum(2)

    def over_all_stages(self, known: Tensor, horizon: int) -> "Estimate":
        """Return the estimate for a stationary policy: one stage, with each state's mean values over its visits.

        Where the horizon cuts episodes short, the policy will run on beyond it. A state that is met only near the end
        must not be given up for lack of time. So to that extent the actor takes its values from early stages.

        Args:
            known: `[run, stage, state]`, the data behind the values, which may be pooled from other stages.
        """
        stages = self.occupancy.shape[1]
        left = horizon - torch.arange(stages, device=known.device)[:, None]
        shares, early = (_shares_of_stages(each) for each in (self.occupancy, known * left**2))
        cut_short = self.occupancy[:, -1].sum(1)[:, None, None, None] * (stages == horizon)
        steering = shares.lerp(early, cut_short)
        return replace(
            self,
            log_probs=self.log_probs[:, :1],
            optimistic=(steering[:, :, None] * self.optimistic).sum(1, keepdim=True),
            plain=(shares[:, :, None] * self.plain).sum(1, keepdim=True),
            regulariser=(steering * self.regulariser).sum(1, keepdim=True),
            occupancy=self.occupancy.sum(1, keepdim=True),
        )

    def change(self, log_probs: Tensor) -> Tensor:
        """Forecast how a nearby policy's totals differ, `[run, signal]`, by the performance difference lemma."""
        shift = self.occupancy[:, :, None] * (log_probs.exp() - self.probs)
        return (self.plain.flatten(3) @ shift.flatten(2)[..., None]).sum((1, 3))

    def episode_sum(self, values: Tensor) -> Tensor:
        """Sum `[run, stage, state]` along an episode, in expectation, giving `[run]`."""
        return (self.occupancy * values).sum((1, 2))

    def step_mean(self, values: Tensor) -> Tensor:
        """Average `[run, stage, state]` over the steps of an episode, giving `[run]`."""
        return self.episode_sum(values) / self.occupancy.sum((1, 2))

    def size(self, values: Tensor) -> Tensor:
        """Return how much `[run, stage, action, state]` differs among the policy's actions, as a deviation `[run]`."""
        centred = values - (self.probs * values).sum(2, keepdim=True)
        return self.step_mean((self.probs * centred.square()).sum(2)).sqrt()

    def covariance(self) -> Tensor:
        """Return how each total answers to a tilt of the logits by each signal, `[run, constraint, constraint]`."""
        advantages = (self.plain - self.state_values[:, :, :, None])[:, :, 1:]
        weight = self.occupancy[:, :, None] * self.probs
        return torch.einsum("rhas,rhcas,rhdas->rcd", weight, advantages, advantages)

    def action_variance(self) -> Tensor:
        """Bound how fast each total answers to its multiplier, per unit of step size, `[run, constraint]`.

        Constraints that pull the same way answer to one another's multipliers too, so their correlations add up.
        """
        covariance = self.covariance()
        deviation = covariance.diagonal(dim1=1, dim2=2).sqrt()
        return deviation * (covariance.abs() / deviation[:, None]).nan_to_num(0.0).sum(-1)


def _shares_of_stages(weights: Tensor) -> Tensor:
    """Return `[run, stage, 1, state]`, from `[run, stage, state]`."""
    weights = weights + 1e-12
    return (weights / weights.sum(1, keepdim=True))[:, :, None]
