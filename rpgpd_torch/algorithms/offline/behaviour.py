"""The behaviour policy, fitted by maximum likelihood, and how much the logs show of each step."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.actor import Actor, imitation_loss, keys_and_side
from rpgpd_torch.algorithms.neural.constants import FIT, IMITATION_LR_FACTOR, SURVEY
from rpgpd_torch.algorithms.neural.optimiser import Optimiser
from rpgpd_torch.algorithms.neural.replay import Buffer, Steps
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.models.feature_map import chunks
from rpgpd_torch.models.items import Keys

# The most fits between two looks at the validation episodes.
CHECKED_AFTER = 8
# The ridge on the second moments of the actions' keys, as a share of their mean square.
KEY_RIDGE = 1e-4


@dataclass(frozen=True)
class LoggedSteps(Steps):
    """`leverage` is φᵀΣ⁻¹φ of the observation, over all the rows: about 1 / the number of rows like it."""

    leverage: Tensor


def better_half(steps: Steps, budgets: Budgets) -> Steps:
    """Return the episodes that are least over the budgets and, among equals, have the greatest returns.

    Long episodes differ by who acted more than by luck. The mean of a good and a bad gait is none at all.
    """
    totals = steps.by_episode(steps.signals)
    excess = (budgets.gaps(totals[:, 1:]).clamp(min=0) / totals.std(0)[1:]).nan_to_num(0.0, 0.0).sum(1)
    order = totals[:, 0].argsort(descending=True, stable=True)
    ranks = order[excess[order].argsort(stable=True)].argsort()
    return steps[(2 * ranks < len(ranks))[(steps.stages == 0).cumsum(0) - 1]]


def fit_behaviour(actor: Actor, fitted: Buffer, validation: Buffer, optimiser: Optimiser, most_fits: float) -> None:
    """Clone it in the actor, and keep that as its `imitation`. The learning rate falls when a fit has not helped."""
    rows = torch.randperm(len(validation), generator=optimiser.generator, device=validation.steps.stages.device)
    checked = validation.at(rows[: 8 * SURVEY])
    size, share, before = FIT * optimiser.size, 1.0, math.inf
    at_once = min(math.ceil(len(fitted) / size / 2), CHECKED_AFTER)
    looks = math.ceil(most_fits / at_once)
    for look in range(looks):
        lr_factor = IMITATION_LR_FACTOR[0] / 2 * min(share, 1 - look / looks)
        for steps in (fitted.rows(min(size, len(fitted))) for _ in range(at_once)):
            optimiser.minimise(partial(imitation_loss, actor, steps), len(steps), lr_factor)
        loss = float(imitation_loss(actor, checked, slice(None)))
        share, before = share if loss < before else share * constants.SLOWER, loss
        if share < constants.SETTLED:
            break
    actor.keep_imitation()


def leverage_of(actor: Actor, replay: Buffer, categories: Tensor, ridge: float) -> Tensor:
    """φ is the imitation's last hidden layer, and a one-hot vector for each column of `categories`, `[row, column]`."""
    imitation = actor.imitation
    assert imitation is not None

    def features(rows: Tensor) -> Tensor:
        steps = replay.at(rows)
        _, side = keys_and_side(imitation.items, steps)
        hidden = imitation.hidden(imitation.features.evaluate(steps.codes), steps.stages, side)
        return torch.nn.functional.normalize(hidden.double())

    pieces = [each[:, 0] for each in chunks(torch.arange(len(replay), device=categories.device)[:, None])]
    covariance = ridge * torch.eye(imitation.hidden.width, dtype=torch.float64, device=categories.device)
    for each in map(features, pieces):
        covariance += each.T @ each
    inverse = covariance.inverse()
    leverage = torch.cat([(each @ inverse * each).sum(1) for each in map(features, pieces)]).float()
    for column in categories.T:
        leverage += 1 / column.bincount()[column]
    return leverage


def key_leverage(keys: Keys, behaviour: Tensor) -> Tensor:
    """Return ψᵀM⁻¹ψ of each action's key ψ, where M is the keys' second moment under the `behaviour` probabilities.

    Both are `[row, 1, action]`. With one-hot keys it is 1 / the probability, and similar actions share their rows.
    """
    (listed,) = (each for each in keys if each is not None)
    listed = torch.nn.functional.pad(listed, (0, 1), value=1.0)
    if keys.shared is None:
        leverage = (listed @ _ridge_inverse((listed.mT * behaviour) @ listed) * listed).sum(2)
    else:
        # All rows share each ψψᵀ of a catalogue, so nothing as large as `[row, action, key]` is needed.
        squares = listed[:, :, None] * listed[:, None]
        leverage = _ridge_inverse(torch.tensordot(behaviour[:, 0], squares, 1)).flatten(1) @ squares.flatten(1).T
    return leverage.clamp(min=0)[:, None]


def _ridge_inverse(moments: Tensor) -> Tensor:
    diagonal = moments.diagonal(dim1=1, dim2=2)
    diagonal += KEY_RIDGE * diagonal.mean(1, keepdim=True)
    return torch.linalg.inv_ex(moments).inverse
