"""The regularised policy-gradient step, log π ← (1 − ητ) log π + η Q, at some rows.

For a Gaussian of a given deviation, that step moves the mean along the slope of Q.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.network import constants
from rpgpd_torch.network.actions import entropy_of, masked_log_softmax
from rpgpd_torch.network.schedule import Schedule
from rpgpd_torch.settings.resolved import FixedRates

BISECTIONS = 8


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


def policy_step(
    at: Priced, schedule: Schedule, rates: FixedRates, prior: Tensor | float = 0.0, least_tau: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the new logits and means. Unless the user fixed them, τ gives the scheduled entropy and η follows from it.

    Each row has its own τ, in proportion to its `scale`, so that the largest values do not take the whole step.
    The step is damped toward the `prior` logits.
    """
    relative = at.scale.reciprocal().nan_to_num(0.0, 0.0)[:, None]
    moves = constants.MEAN_STEP * relative_slopes(at)
    if rates.step_size:
        moves = rates.step_size * schedule.deviation * at.slopes
    means, values = at.means + schedule.deviation * moves, at.values * relative[..., None]
    if not values.numel():
        return at.log_probs, means
    if rates.tau:
        sharpness = at.scale[:, None, None] / rates.tau
    else:
        sharpness = sharpness_for(values, at.allowed, schedule.entropy)
        if least_tau is not None:
            sharpness = sharpness.minimum(at.scale[:, None, None] / least_tau).nan_to_num(0.0)
    damping: Tensor | float = constants.DAMPING
    if rates.step_size:
        damping = (rates.step_size * at.scale[:, None, None] / sharpness).nan_to_num(0.0).clamp(max=1)
    if rates.tau == 0:
        undamped = masked_log_softmax(at.log_probs + damping * sharpness * values, at.allowed)
        return undamped.clamp(min=schedule.deepest), means
    goal = masked_log_softmax(prior + sharpness * values, at.allowed).clamp(min=schedule.deepest)
    return at.log_probs + damping * (goal - at.log_probs), means


def relative_slopes(at: Priced) -> Tensor:
    """Return them over each row's scale, with a mean square of 1."""
    slopes = at.slopes * at.scale.reciprocal().nan_to_num(0.0, 0.0)[:, None]
    return (slopes / slopes.square().mean().sqrt()).nan_to_num(0.0)


def sharpness_for(values: Tensor, allowed: Tensor, share: float) -> Tensor:
    """Return the one 1 / τ at which softmax(values / τ) has this share of the greatest entropy."""
    wanted = share * allowed.sum(-1).log().sum()
    values = values - values.masked_fill(~allowed, -torch.inf).amax(-1, keepdim=True)
    sharpness, step = (math.e**2 / (values * allowed).abs().mean()).nan_to_num(0.0, 0.0), 3.0
    for _ in range(BISECTIONS):
        entropy = entropy_of(masked_log_softmax(sharpness * values, allowed)).sum()
        sharpness, step = sharpness * (step * (entropy - wanted).sign()).exp(), step / 2
    return sharpness
