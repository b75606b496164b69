"""The policy that the actor is regularised toward."""

import torch
from torch import Tensor

from rpgpd_torch.table.actor_step import limit_depth
from rpgpd_torch.table.counts import TransitionCounts, with_stages

# The anchor's least log-probability. On-policy it is higher, because an action that no batch contains cannot be judged.
OFF_POLICY_FLOOR, ON_POLICY_FLOOR = -10.0, -7.0
# The actor's least log-probability. Once a policy is certain its steps are huge, and logits left to run would take
# many updates to come back.
DEEPEST = -30.0


class TableAnchor:
    """A copy of the policy that follows it at `rate`.

    No action's log-probability falls below `floor`, so one that was ruled out on early evidence, or under
    early pressure from a constraint, is always a few updates from returning.

    With `entropy`, the reference measure is 1 rather than a distribution, so the regulariser
    −log(π / anchor) is the paper's entropy bonus.
    """

    def __init__(self, log_probs: Tensor, rate: float, floor: float, *, entropy: bool, stationary: bool) -> None:
        self.rate, self.floor, self.stationary = rate, floor, stationary
        self.table = torch.zeros_like(log_probs) if entropy else log_probs.clone()

    def log_probs(self, data: TransitionCounts) -> Tensor:
        self.table = with_stages(self.table, 1 if self.stationary else data.stages)
        return self.table

    def limit(self, log_probs: Tensor, increments: Tensor) -> Tensor:
        return limit_depth(log_probs, increments, DEEPEST) if self.rate else increments

    def follow(self, log_probs: Tensor) -> None:
        if self.rate > 0:
            self.table = self.table.lerp(log_probs, self.rate).log_softmax(-2).clamp_(min=self.floor)
