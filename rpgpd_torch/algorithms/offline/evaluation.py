"""Off-policy evaluation: a policy's totals, from episodes of the behaviour policy that the critic was not fitted to.

The critic's value of the first step is corrected by its errors at every step. Each is weighted by how much more often
the policy would meet that step than the behaviour policy did. Those weights are linear in the critic's features, and
balance the flow of every feature from step to step (after Uehara, Huang and Jiang, 2020). Unlike a product of
importance ratios, they do not grow with the horizon. The estimate is right if either they or the critic are, and it
comes with no guarantee.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.actor import Actor, at_shift, masked_log_softmax
from rpgpd_torch.algorithms.neural.constants import LAST_STD
from rpgpd_torch.algorithms.neural.critic import Critic, following
from rpgpd_torch.algorithms.neural.replay import Buffer, Steps
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.models.feature_map import CHUNK_ROWS
from rpgpd_torch.spaces.actions import Axes

# Directions of the standardised features with less variance than this are left out.
FAINT = 1e-4


class Predictions(NamedTuple):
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


class OffPolicyEvaluation:
    """Evaluates the policy on some whole, logged `episodes`. The actor's imitation must have been fitted.

    Args:
        logged: `[row]`, the behaviour policy's probability or density of each action, if the logs have it.

    Attributes:
        behaviour: `[row]`, its probability of the logged levels. A density holds more than that, so it is estimated.
    """

    def __init__(self, episodes: Buffer, logged: Tensor | None, actor: Actor, critic: Critic, horizon: int) -> None:
        self.episodes, self.logged, self.actor, self.critic, self.horizon = episodes, logged, actor, critic, horizon
        self.steps = episodes.steps
        if logged is None or actor.axes.continuous:
            logits, _ = actor.imitated(episodes.at(slice(None)))
            logged = self._of_logged_levels(masked_log_softmax(logits, actor.axes.allowed(self.steps.masks)).exp())
        self.behaviour = logged

    def predict(self, shift: Tensor) -> Predictions:
        """Return what the networks say of the policy at that shift."""
        pieces = (self.episodes.at(slice(start, start + CHUNK_ROWS)) for start in range(0, len(self.steps), CHUNK_ROWS))
        return Predictions(*map(torch.cat, zip(*(self._predict(each, shift) for each in pieces), strict=True)))

    def ratios(self, predicted: Predictions) -> Tensor:
        """Return the importance ratio of each row's logged levels."""
        ratios = self._of_logged_levels(predicted.probs) / self.behaviour
        return ratios.clamp(max=constants.LARGEST_RATIO) * self.steps.weights

    def totals(self, steps: Steps, predicted: Predictions) -> Tensor:
        """Return `[episode, signal]`, whose mean is the estimate and whose spread gives its standard error.

        Args:
            steps: Its own, with the signals that are to be counted.
        """
        firsts, errors = steps.stages == 0, predicted.errors(steps).double()
        ratios = self.ratios(predicted).double()[:, None]
        here, own = _whitened(steps, predicted, self.horizon)
        flows = here - steps.continues[:, None] * following(own)
        matrix = (ratios * here).T @ flows / len(steps)
        # An episode's slowest change takes its whole length. The fewer the rows, the nearer the weights stay to 1.
        ridge = (0.01 + len(matrix) / len(steps)) * (firsts.sum() / len(steps)) ** 2
        inverse = torch.linalg.solve(matrix.T @ matrix + ridge * torch.eye(len(matrix), device=matrix.device), matrix.T)
        correction = inverse @ (here.T @ (ratios * errors)) / len(steps)
        imbalance = (own[firsts].sum(0) - (ratios * flows).sum(0)) / len(steps)
        weights = ratios * (1 + here @ (imbalance @ inverse))[:, None]
        return (
            predicted.own[firsts] + own[firsts] @ correction + steps.by_episode(weights * (errors - flows @ correction))
        )

    def weights(self, predicted: Predictions) -> np.ndarray:
        """Return the importance weight that a certificate would give each episode."""
        steps, actions, discrete = self.steps, self.actor.policy.actions, predicted.probs.shape[1]
        choices = steps.actions.reshape(len(steps), -1)
        logs = predicted.probs.gather(2, choices[:, :discrete, None].long()).log().sum((1, 2))
        if isinstance(actions, Axes) and actions.continuous:
            widths = np.log(LAST_STD * (actions.high - actions.low) / 2 * math.sqrt(2 * math.pi)).sum()
            logs -= ((choices[:, discrete:] - predicted.means) / LAST_STD).square().sum(1) / 2 + float(widths)
            logs -= math.inf if self.logged is None else self.logged.log()
        else:
            logs -= self.behaviour.log()
        logs = logs.masked_fill(steps.weights == 0, -math.inf)
        return steps.by_episode(logs[:, None])[:, 0].clamp(max=100).exp().cpu().numpy()

    def _of_logged_levels(self, probs: Tensor) -> Tensor:
        return (probs * self.actor.axes.taken(self.steps.actions)[0]).sum(2).prod(1)

    def _predict(self, steps: Steps, shift: Tensor) -> Predictions:
        axes, critic, states = self.actor.axes, self.critic, self.critic.states(steps)
        logits, means = axes.split(at_shift(self.actor.anchor.blocks(steps), shift))
        probs, means = masked_log_softmax(logits, axes.allowed(steps.masks)).exp(), means.clamp(-1, 1)
        levels, continuous = axes.taken(steps.actions)
        logged = own = critic(states, steps.stages, means)
        features = own_features = critic.hidden(states, means)
        if axes.continuous:
            logged, features = critic(states, steps.stages, continuous), critic.hidden(states, continuous)
        # The last component is the bonus.
        values = logged.under(levels)[:, :-1], own.under(probs)[:, :-1], logged.scale[:, :-1]
        return Predictions(*values, features, own_features, probs, means)


def _whitened(steps: Steps, predicted: Predictions, horizon: int) -> tuple[Tensor, Tensor]:
    """Return features at the logged action and at the policy's: the critic's, its values, the stage and a constant."""
    shared = predicted.own, steps.stages[:, None] / horizon
    here, own = (torch.cat([each, *shared], dim=1).double() for each in (predicted.features, predicted.own_features))
    mean, spread = here.mean(0), here.std(0, correction=0)
    gain = torch.where(spread > 1e-6 * mean.abs(), spread.reciprocal(), 0.0).nan_to_num(0.0, 0.0)
    here, own = (here - mean) * gain, (own - mean) * gain
    variances, directions = torch.linalg.eigh(here.T @ here / len(here))
    whitening = directions[:, variances > FAINT] * variances[variances > FAINT].rsqrt()
    here, own = (torch.nn.functional.pad(each @ whitening, (0, 1), value=1) for each in (here, own))
    return here, own


def standard_errors(totals: Tensor) -> Tensor:
    return ((totals - totals.mean(0)).square().mean(0) / (len(totals) - 1)).sqrt()
