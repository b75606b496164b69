"""The paper's ActorFit: a regularised step on the priced values, then least squares on differences between actions."""

from typing import NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.network import constants
from rpgpd_torch.network.actions import entropy_of, masked_log_softmax, variance_over_actions
from rpgpd_torch.network.actor import Actor, at_shift
from rpgpd_torch.network.descent import Descent
from rpgpd_torch.network.replay import Steps

BISECTIONS = 10


class Aim(NamedTuple):
    """What the actor should give at some rows, each at its own `shifts`. `weights` are those of the `logits`."""

    shifts: Tensor
    logits: Tensor
    weights: Tensor
    means: Tensor


def softmax_with_entropy(values: Tensor, allowed: Tensor, share: float) -> Tensor:
    """Return log softmax(values / τ), with the one τ that leaves this share of the greatest entropy."""
    wanted = share * allowed.sum(-1).log().sum()
    values = values - values.masked_fill(~allowed, -torch.inf).amax(-1, keepdim=True)
    values = (values / (values * allowed).abs().mean()).nan_to_num(0.0)
    log_sharpness, step = values.new_tensor(2.0), 3.0
    for _ in range(BISECTIONS):
        log_probs = masked_log_softmax(values * log_sharpness.exp(), allowed)
        log_sharpness, step = log_sharpness + step * (entropy_of(log_probs).sum() - wanted).sign(), step / 2
    return log_probs


def step_logits(log_probs: Tensor, values: Tensor, allowed: Tensor, entropy: float) -> Tensor:
    """Return (1 − ητ) log π + η Q, up to a constant at each row. All are `[row, axis, level]`."""
    goal = softmax_with_entropy(values, allowed, entropy).clamp(min=constants.DEEPEST)
    return log_probs.lerp(goal, constants.DAMPING)


def step_means(means: Tensor, slopes: Tensor, deviation: float) -> Tensor:
    """The same step for Gaussians of a given deviation, `[row, axis]`: the mean moves along the slope of Q."""
    direction = (slopes / slopes.square().mean().sqrt()).nan_to_num(0.0)
    return (means + constants.MEAN_STEP * deviation * direction).clamp(-1, 1)


def fit_actor(actor: Actor, steps: Steps, aim: Aim, descent: Descent, pace: float) -> Tensor:
    """Return the mean squared error."""
    fitted = actor.fitted
    known = None if actor.owns_features and not fitted.features.frozen else fitted.features.evaluate(steps.codes)

    def loss_at(rows: Tensor) -> Tensor:
        features = fitted.features(steps.codes[rows]) if known is None else known[rows]
        outputs = at_shift(fitted(features, steps.stages[rows], steps.spending[rows]), aim.shifts[rows])
        logits, means = actor.axes.split(outputs)
        errors = variance_over_actions(logits - aim.logits[rows], aim.weights[rows])
        return (errors + (means - aim.means[rows]).square().sum(1)).mean()

    return descent.minimise(loss_at, len(steps), pace)
