"""What the critic says that a shift of the prices would do."""

import math

import torch
from torch import Tensor

from rpgpd_torch.network import constants
from rpgpd_torch.network.actions import entropy_of, masked_log_softmax, variance_over_actions
from rpgpd_torch.network.actor import Actor, at_shift
from rpgpd_torch.network.critic import Critic, slope_of
from rpgpd_torch.network.replay import Steps


class Forecast:
    """By the performance difference lemma, on recent `steps` of episodes that have about that `length`.

    Attributes:
        sizes: `[component]`, how much each one's value differs between actions, for Gaussians of that `deviation`.
    """

    def __init__(self, actor: Actor, critic: Critic, steps: Steps, length: float, deviation: float) -> None:
        self.axes, self.length, self.blocks = actor.axes, length, actor.anchor.blocks(steps)
        self.allowed = self.axes.allowed(steps.masks)
        logits, means = self.axes.split(self.blocks[:, 0])
        log_probs, states = masked_log_softmax(logits, self.allowed), critic.states(steps)
        with torch.set_grad_enabled(self.axes.continuous > 0):
            continuous = self.axes.clip(means).requires_grad_()
            values = critic(states, steps.stages, continuous)
            slopes = [slope_of(each, continuous) for each in values.under(log_probs.exp()).sum(0)]
        self.by_level, self.slopes = values.by_level.detach(), torch.stack(slopes, dim=1)
        # Among the policy's own actions the priced values tie, so sizes taken there would only echo the price.
        evenly = self.allowed / self.allowed.sum(-1, keepdim=True)
        variances = variance_over_actions(self.by_level, evenly[:, None])
        self.sizes = (variances + (deviation * self.slopes).square().sum(2)).mean(0).sqrt()

    def entropy(self, shift: Tensor) -> Tensor:
        """Return the policy's, in nats a step."""
        logits, _ = self.axes.split(at_shift(self.blocks, shift))
        gaussian = math.log(constants.LAST_DEVIATION * math.sqrt(2 * math.pi * math.e))
        return entropy_of(masked_log_softmax(logits, self.allowed)).mean() + self.axes.continuous * gaussian

    def __call__(self, shift: Tensor) -> Tensor:
        """Return each component's total at that shift, `[component]`, up to a constant."""
        logits, means = self.axes.split(at_shift(self.blocks, shift))
        probs = masked_log_softmax(logits, self.allowed).exp()
        discrete = torch.einsum("rcal,ral->c", self.by_level, probs)
        return self.length / len(probs) * (discrete + torch.einsum("rca,ra->c", self.slopes, self.axes.clip(means)))
