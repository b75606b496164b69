"""The paper's ActorFit: least squares on differences between actions, which for a Gaussian is on its mean."""

from typing import NamedTuple

from torch import Tensor

from rpgpd_torch.network.actions import variance_over_actions
from rpgpd_torch.network.actor import Actor, at_shift
from rpgpd_torch.network.descent import Descent
from rpgpd_torch.network.replay import Steps


class Aim(NamedTuple):
    """What the actor should give at some rows, each at its own `shifts`. `weights` are those of the `logits`."""

    shifts: Tensor
    logits: Tensor
    weights: Tensor
    means: Tensor


def fit_actor(actor: Actor, steps: Steps, aim: Aim, descent: Descent, pace: float) -> Tensor:
    """Return the mean squared error."""
    fitted = actor.fitted
    known = None if actor.owns_features and not fitted.features.frozen else fitted.features.evaluate(steps.codes)

    def loss_at(rows: Tensor) -> Tensor:
        some = steps[rows]
        outputs = at_shift(
            fitted(fitted.features(some.codes) if known is None else known[rows], some), aim.shifts[rows]
        )
        logits, means = actor.axes.split(outputs)
        errors = variance_over_actions(logits - aim.logits[rows], aim.weights[rows])
        return (errors + (means - aim.means[rows]).square().sum(1)).mean()

    return descent.minimise(loss_at, len(steps), pace)
