"""What ActorFit returns, for a table and a network alike."""

from typing import NamedTuple

from torch import Tensor


class ActorStep(NamedTuple):
    """The outcome of one fit.

    Attributes:
        log_probs: `[run, stage, action, state]`, the new policy at the data.
        error: `[run]`, the root mean squared error that the fit leaves.
    """

    log_probs: Tensor
    error: Tensor
