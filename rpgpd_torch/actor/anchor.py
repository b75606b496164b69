"""The policy that the actor is regularised toward."""

import torch
from torch import Tensor

# On-policy the floor is higher, because an action that no batch contains cannot be judged.
OFF_POLICY_FLOOR, ON_POLICY_FLOOR = -10.0, -7.0
# Once a policy is certain its steps are huge, and logits left to run would take many updates to come back.
DEEPEST = -30.0


class Anchor:
    """A copy of the policy that follows it at `rate`.

    No action's log-probability falls below `floor`, so one that was ruled out on early evidence, or under
    early pressure from a constraint, is always a few updates from returning.

    With `entropy`, the reference measure is 1 rather than a distribution, so the regulariser
    −log(π / anchor) is the paper's entropy bonus.
    """

    def __init__(self, log_probs: Tensor, rate: float, floor: float, *, entropy: bool) -> None:
        self.rate, self.floor = rate, floor
        self.log_probs = torch.zeros_like(log_probs) if entropy else log_probs.clone()

    def limit(self, log_probs: Tensor, increments: Tensor) -> Tensor:
        """Shorten the increments that would take a log-probability below `DEEPEST`. The paper's method has no limit."""
        if self.rate == 0:
            return increments
        return increments.maximum((log_probs + increments).amax(-2, keepdim=True) + DEEPEST - log_probs)

    def follow(self, log_probs: Tensor) -> None:
        if self.rate > 0:
            self.log_probs = self.log_probs.lerp(log_probs, self.rate).log_softmax(-2).clamp_(min=self.floor)
