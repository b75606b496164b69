"""What ActorFit returns and how far it may go."""

from typing import NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.spaces.actions import FORBIDDEN


class ActorStep(NamedTuple):
    """The outcome of one fit.

    Attributes:
        log_probs: `[run, stage, action, state]`, the new policy at the data.
        error: `[run]`, the root mean squared error that the fit leaves.
    """

    log_probs: Tensor
    error: Tensor


def limit_depth(log_probs: Tensor, increments: Tensor, deepest: float) -> Tensor:
    """Shorten the increments that would take an allowed action's log-probability below `deepest`."""
    least = (log_probs + increments).amax(-2, keepdim=True) + deepest - log_probs
    return torch.where(log_probs > FORBIDDEN / 2, increments.maximum(least), increments)
