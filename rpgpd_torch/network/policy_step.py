"""The regularised policy-gradient step, log π ← (1 − ητ) log π + η Q, at some rows.

For a Gaussian of a given deviation, that step moves the mean along the slope of Q.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from rpgpd_torch.network import constants
from rpgpd_torch.network.actions import entropy_of, masked_log_softmax
from rpgpd_torch.network.schedule import Schedule

BISECTIONS = 10


class Priced(NamedTuple):
    """A policy, and the priced sum of the critic's components.

    Attributes:
        log_probs, allowed, values: `[row, axis, level]`.
        means, slopes: `[row, axis]`, of the continuous axes.
        scale: `[row]`, the size of a difference of values that matters there.
    """

    log_probs: Tensor
    allowed: Tensor
    values: Tensor
    means: Tensor
    slopes: Tensor
    scale: Tensor


class PolicyStep(Protocol):
    def __call__(self, at: Priced, schedule: Schedule) -> tuple[Tensor, Tensor]:
        """Return the new logits and means."""


def adaptive_step(at: Priced, schedule: Schedule) -> tuple[Tensor, Tensor]:
    """Choose τ for the scheduled entropy, and η from it. No units matter."""
    # Values may span orders of magnitude, and the largest must not take the whole step.
    relative = at.scale.reciprocal().nan_to_num(0.0, 0.0)[:, None]
    logits, slopes = at.log_probs, at.slopes * relative
    if logits.numel():
        goal = softmax_with_entropy(at.values * relative[..., None], at.allowed, schedule.entropy)
        logits = logits.lerp(goal.clamp(min=schedule.deepest), constants.DAMPING)
    direction = (slopes / slopes.square().mean().sqrt()).nan_to_num(0.0)
    return logits, at.means + constants.MEAN_STEP * schedule.deviation * direction


class FixedStep(NamedTuple):
    """η and τ in the reward's units."""

    step_size: float
    tau: float

    def __call__(self, at: Priced, schedule: Schedule) -> tuple[Tensor, Tensor]:
        logits = (1 - self.step_size * self.tau) * at.log_probs + self.step_size * at.values
        return logits, at.means + self.step_size * schedule.deviation**2 * at.slopes


def policy_step(step_size: float | None, tau: float | None) -> PolicyStep:
    """If the user fixed only one of the two, the other makes ητ what it usually is."""
    if step_size is not None:
        return FixedStep(step_size, constants.DAMPING / step_size if tau is None else tau)
    return FixedStep(constants.DAMPING / tau, tau) if tau else adaptive_step


def softmax_with_entropy(values: Tensor, allowed: Tensor, share: float) -> Tensor:
    """Return log softmax(values / τ), with the one τ that leaves this share of the greatest entropy."""
    wanted = share * allowed.sum(-1).log().sum()
    values = values - values.masked_fill(~allowed, -torch.inf).amax(-1, keepdim=True)
    values = (values / (values * allowed).abs().mean()).nan_to_num(0.0)
    log_sharpness, step = values.new_full((), 2.0), 3.0
    for _ in range(BISECTIONS):
        log_probs = masked_log_softmax(values * log_sharpness.exp(), allowed)
        log_sharpness, step = log_sharpness + step * (entropy_of(log_probs).sum() - wanted).sign(), step / 2
    return log_probs
