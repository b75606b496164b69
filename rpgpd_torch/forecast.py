"""What the actor's next step will do to each constraint, as a function of the multipliers."""

import torch
from einops import rearrange
from torch import Tensor

from rpgpd_torch.critic.estimate import Estimate

# States that an episode meets less often than this cannot move a total enough to matter.
NEGLIGIBLE_OCCUPANCY = 1e-7


class Forecast:
    """The performance difference lemma, with the current policy's occupancy in place of the next one's.

    Args:
        increments: `[run, stage, action, state]`, the logit step at `multipliers`.
        multipliers: `[run, constraint]`.
        signs: `[constraint]`, +1 where more of the signal is better.
        step_size: `[run]`, the actor's.
    """

    def __init__(
        self, estimate: Estimate, increments: Tensor, multipliers: Tensor, signs: Tensor, step_size: Tensor
    ) -> None:
        self.estimate, self.base, self.start = estimate, increments, multipliers
        self.signs, self.step_size = signs, step_size
        stage, state = (estimate.occupancy.amax(0) > NEGLIGIBLE_OCCUPANCY).nonzero(as_tuple=True)

        def cells(values: Tensor) -> Tensor:
            picked = values[:, stage, ..., state]
            return rearrange(picked, "cell run ... -> run ... cell").contiguous()

        self.weight = estimate.occupancy[:, stage, state]
        log_probs = cells(estimate.log_probs)
        self.logits = log_probs + cells(increments)
        values = signs[:, None, None] * cells(estimate.plain[:, :, 1:])
        self.advantages = values - (log_probs.exp()[:, None] * values).sum(2, keepdim=True)

    def increments(self, multipliers: Tensor) -> Tensor:
        """Return the logit step at other multipliers, `[run, stage, action, state]`."""
        moved = self.base.clone()
        for index, change in enumerate((self._logit_prices(multipliers) * self.signs).T, start=1):
            moved.addcmul_(change[:, None, None, None], self.estimate.plain[:, :, index])
        return moved

    def respond(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Return a convex function `[run]` whose gradient is the relief, and the next policy."""
        logits = self.logits + (self._logit_prices(multipliers)[:, :, None, None] * self.advantages).sum(1)
        normaliser = logits.logsumexp(1)
        return (self.weight * normaliser).sum(-1) / self.step_size, (logits - normaliser[:, None]).exp()

    def relief(self, probs: Tensor) -> Tensor:
        """Return how much the policy from `respond` lowers each gap, `[run, constraint]`."""
        return ((self.weight[:, None] * probs)[:, None] * self.advantages).sum((2, 3))

    def curvature(self, probs: Tensor) -> Tensor:
        """Return the relief's derivative by the multipliers, `[run, constraint, constraint]`."""
        centred = self.advantages - (probs[:, None] * self.advantages).sum(2, keepdim=True)
        weighted = (self.weight[:, None] * probs)[:, None] * centred
        return self.step_size[:, None, None] * torch.bmm(weighted.flatten(2), centred.flatten(2).mT)

    def _logit_prices(self, multipliers: Tensor) -> Tensor:
        return self.step_size[:, None] * (multipliers - self.start)
