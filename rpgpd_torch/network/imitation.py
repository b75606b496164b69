"""Beginning at a baseline's level: the actor is fitted to its actions, by maximum likelihood."""

import math
from functools import partial

from torch import Tensor

from rpgpd_torch.network import constants
from rpgpd_torch.network.actions import masked_log_softmax
from rpgpd_torch.network.actor import Actor
from rpgpd_torch.network.descent import Descent
from rpgpd_torch.network.replay import Replay, Steps
from rpgpd_torch.ramps import between


def imitate(actor: Actor, replay: Replay, descent: Descent, usual_fits: float) -> None:
    """No price changes the policy yet."""
    fits = math.ceil(constants.IMITATION_FITS * usual_fits)
    for fit in range(fits):
        steps, pace = replay.rows(constants.FIT * descent.size), between(constants.IMITATION_PACE, fit / fits)
        descent.minimise(partial(imitation_loss, actor, steps), len(steps), pace)
    actor.keep_imitation()


def imitation_loss(actor: Actor, steps: Steps, rows: Tensor) -> Tensor:
    axes, fitted, steps = actor.axes, actor.fitted, steps[rows]
    features = fitted.features(steps.codes) if actor.owns_features else fitted.features.evaluate(steps.codes)
    logits, means = axes.split(fitted(features, steps)[:, 0])
    (levels, continuous), allowed = axes.taken(steps.actions), axes.allowed(steps.masks)
    # The other actions stay possible, so that the critic learns of them.
    labels = (levels * allowed).lerp(allowed / allowed.sum(-1, keepdim=True), constants.EVEN_WEIGHT)
    surprise = -(labels * masked_log_softmax(logits + axes.stands_for, allowed)).sum((1, 2))
    return (steps.weights * (surprise + (means - continuous).square().sum(1))).mean()
