"""The logger's policy, fitted by maximum likelihood, and how much the logs show of each step."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.actor import Actor, imitation_loss
from rpgpd_torch.algorithms.neural.constants import FIT, IMITATION_PACE, SURVEY
from rpgpd_torch.algorithms.neural.optimiser import Descent
from rpgpd_torch.algorithms.neural.replay import Replay, Steps
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.models.feature_map import chunks

# The most fits between two looks at the validation episodes.
CHECKED_AFTER = 8


@dataclass(frozen=True)
class LoggedSteps(Steps):
    """`leverage` is φᵀΣ⁻¹φ of the observation, over all the rows: about 1 / the number of rows like it."""

    leverage: Tensor


def better_half(steps: Steps, budgets: Budgets) -> Steps:
    """Return the episodes that are least over the budgets and, among equals, have the greatest returns.

    Long episodes differ by who played them more than by luck. The mean of a good and a bad gait is none at all.
    """
    totals = steps.by_episode(steps.signals)
    excess = (budgets.gaps(totals[:, 1:]).clamp(min=0) / totals.std(0)[1:]).nan_to_num(0.0, 0.0).sum(1)
    order = totals[:, 0].argsort(descending=True, stable=True)
    ranks = order[excess[order].argsort(stable=True)].argsort()
    return steps[(2 * ranks < len(ranks))[(steps.stages == 0).cumsum(0) - 1]]


def fit_logger(actor: Actor, fitted: Steps, validation: Steps, descent: Descent, most_fits: float) -> None:
    """Make the actor the logger's like, and keep that as its `imitation`. The pace falls when a fit has not helped."""
    rows = torch.randperm(len(validation), generator=descent.generator, device=validation.stages.device)[: 8 * SURVEY]
    replay = Replay(math.inf, descent.generator)
    replay.keep(fitted)
    size, share, before = FIT * descent.size, 1.0, math.inf
    at_once = min(math.ceil(len(replay) / size / 2), CHECKED_AFTER)
    looks = math.ceil(most_fits / at_once)
    for look in range(looks):
        pace = IMITATION_PACE[0] / 2 * min(share, 1 - look / looks)
        for steps in (replay.rows(min(size, len(replay))) for _ in range(at_once)):
            descent.minimise(partial(imitation_loss, actor, steps), len(steps), pace)
        loss = float(imitation_loss(actor, validation, rows))
        share, before = share if loss < before else share * constants.SLOWER, loss
        if share < constants.SETTLED:
            break
    actor.keep_imitation()


def leverage_of(actor: Actor, steps: Steps, categories: Tensor, ridge: float) -> Tensor:
    """φ is the logger's last hidden layer, and a one-hot vector for each column of `categories`, `[row, column]`."""
    logger = actor.imitation
    assert logger is not None

    def features(rows: Tensor) -> Tensor:
        hidden = logger.hidden(logger.features.evaluate(steps.codes[rows]), steps.stages[rows], steps.spending[rows])
        return torch.nn.functional.normalize(hidden.double())

    pieces = [each[:, 0] for each in chunks(torch.arange(len(steps), device=categories.device)[:, None])]
    covariance = ridge * torch.eye(logger.hidden.width, dtype=torch.float64, device=categories.device)
    for each in map(features, pieces):
        covariance += each.T @ each
    inverse = covariance.inverse()
    leverage = torch.cat([(each @ inverse * each).sum(1) for each in map(features, pieces)]).float()
    for column in categories.T:
        leverage += 1 / column.bincount()[column]
    return leverage
