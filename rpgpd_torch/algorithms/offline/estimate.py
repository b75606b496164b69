"""A policy's totals, from episodes that it did not play and that the critic was not fitted to.

The critic's value of the first step is corrected by its errors at every step. Each is weighted by how much more often
the policy would meet that step than the logger did. Those weights are linear in the critic's features, and balance the
flow of every feature from step to step (after Uehara, Huang and Jiang, 2020). Unlike a product of chances, they do not
grow with the horizon. The estimate is right if either they or the critic are, and it comes with no guarantee.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.actor import Actor, at_shift, masked_log_softmax
from rpgpd_torch.algorithms.neural.critic import Critic, following
from rpgpd_torch.algorithms.neural.replay import Steps
from rpgpd_torch.models.feature_map import CHUNK_ROWS

# Directions of the standardised features with less variance than this are left out.
FAINT = 1e-4


class Survey(NamedTuple):
    """What the actor and the critic say at each row. Values are `[row, signal]`.

    Attributes:
        taken, own: The values of the logged action, and of the policy's.
        features, own_features: The critic's, at the logged continuous action and at the policy's.
        probs, means: The policy's, `[row, axis, level]` and `[row, axis]`.
    """

    taken: Tensor
    own: Tensor
    scale: Tensor
    features: Tensor
    own_features: Tensor
    probs: Tensor
    means: Tensor

    def errors(self, steps: Steps, discount: Tensor | float = 1.0) -> Tensor:
        """Return the temporal differences, `[row, signal]`."""
        later = discount * steps.continues[:, None] * following(self.own)
        return (steps.signals + later - self.taken) * steps.weights[:, None]


@dataclass(frozen=True)
class Sample:
    """Episodes in their order. `chances` are the logger's of each action, or its densities, if they were logged."""

    steps: Steps
    chances: Tensor | None

    def survey(self, actor: Actor, critic: Critic, shift: Tensor) -> Survey:
        pieces = (self.steps[start : start + CHUNK_ROWS] for start in range(0, len(self.steps), CHUNK_ROWS))
        return Survey(*map(torch.cat, zip(*(_survey(actor, critic, each, shift) for each in pieces), strict=True)))


def _survey(actor: Actor, critic: Critic, steps: Steps, shift: Tensor) -> Survey:
    axes, states = actor.axes, critic.states(steps)
    logits, means = axes.split(at_shift(actor.anchor.blocks(steps), shift))
    probs, means = masked_log_softmax(logits, axes.allowed(steps.masks)).exp(), means.clamp(-1, 1)
    levels, continuous = axes.taken(steps.actions)
    seen = [
        (critic(states, steps.stages, each), critic.ensemble.features(torch.cat([states, each], dim=1)))
        for each in ((continuous, means) if axes.continuous else (means,))
    ]
    (logged, features), (own, own_features) = seen[0], seen[-1]
    # The last component is the bonus.
    values = logged.under(levels)[:, :-1], own.under(probs)[:, :-1], logged.scale[:, :-1]
    return Survey(*values, features, own_features, probs, means)


def estimated_totals(steps: Steps, survey: Survey, ratios: Tensor, horizon: int) -> Tensor:
    """Return `[episode, signal]`, whose mean is the estimate and whose spread gives its standard error.

    Args:
        ratios: `[row]`, the policy's chance of the logged levels over the logger's.
    """
    firsts, errors = steps.stages == 0, survey.errors(steps).double()
    ratios = ratios.double()[:, None]
    here, own = _whitened(steps, survey, horizon)
    flows = here - steps.continues[:, None] * following(own)
    matrix = (ratios * here).T @ flows / len(steps)
    # An episode's slowest change takes its whole length. The fewer the rows, the nearer the weights stay to 1.
    ridge = (0.01 + len(matrix) / len(steps)) * (firsts.sum() / len(steps)) ** 2
    inverse = torch.linalg.solve(matrix.T @ matrix + ridge * torch.eye(len(matrix), device=matrix.device), matrix.T)
    correction = inverse @ (here.T @ (ratios * errors)) / len(steps)
    imbalance = (own[firsts].sum(0) - (ratios * flows).sum(0)) / len(steps)
    weights = ratios * (1 + here @ (imbalance @ inverse))[:, None]
    return survey.own[firsts] + own[firsts] @ correction + steps.by_episode(weights * (errors - flows @ correction))


def _whitened(steps: Steps, survey: Survey, horizon: int) -> tuple[Tensor, Tensor]:
    """Return features at the logged action and at the policy's: the critic's, its values, the stage and a constant."""
    shared = survey.own, steps.stages[:, None] / horizon
    here, own = (torch.cat([each, *shared], dim=1).double() for each in (survey.features, survey.own_features))
    mean, spread = here.mean(0), here.std(0, correction=0)
    gain = torch.where(spread > 1e-6 * mean.abs(), spread.reciprocal(), 0.0).nan_to_num(0.0, 0.0)
    here, own = (here - mean) * gain, (own - mean) * gain
    variances, directions = torch.linalg.eigh(here.T @ here / len(here))
    whitening = directions[:, variances > FAINT] * variances[variances > FAINT].rsqrt()
    return torch.nn.functional.pad(here @ whitening, (0, 1), value=1), torch.nn.functional.pad(
        own @ whitening, (0, 1), value=1
    )


def standard_errors(totals: Tensor) -> Tensor:
    return ((totals - totals.mean(0)).square().mean(0) / (len(totals) - 1)).sqrt()
