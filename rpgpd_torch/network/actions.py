"""Every action space as the learner sees it: some discrete axes, then some continuous ones."""

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.network import constants
from rpgpd_torch.spaces.actions import FORBIDDEN, Actions
from rpgpd_torch.spaces.axes import Axes
from rpgpd_torch.spaces.simplex import in_half_widths, levelled


class ActionAxes:
    """A list of actions is one discrete axis. Values of discrete axes are laid out `[..., axis, level]`.

    Attributes:
        outputs: How many numbers the actor learns: the logits, then the means.
        clip: Returns the nearest continuous actions that the environment can get.
        stands_for: The log of how many actions each level stands for. It is 0 except in a shortlist.
    """

    def __init__(self, actions: Actions, device: torch.device, listed: int | None = None) -> None:
        real = np.asarray(actions.real) if isinstance(actions, Axes) else np.ones((1, listed or actions.options), bool)
        self.clip = actions.clip if isinstance(actions, Axes) else torch.clone
        self.shares, self.has_shares = actions.shares, bool(actions.shares)
        self.stands_for: Tensor | float = 0.0
        self.real, self.shape = torch.as_tensor(real, device=device), real.shape
        self.discrete, self.logits, self.continuous = len(real), real.size, actions.continuous
        self.outputs = self.logits + self.continuous

    def taken(self, choices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the levels as one-hot `[row, axis, level]`, and the rest as the environment got it, `[row, axis]`."""
        choices = choices.reshape(len(choices), -1)
        levels = choices[:, : self.discrete, None] == torch.arange(self.shape[1], device=choices.device)
        return levels.float(), self.clip(choices[:, self.discrete :].float())

    def moved(self, means: Tensor, stepped: Tensor) -> Tensor:
        """Return the actor's targets, for `means` that a step has taken to `stepped`.

        A share steps from where it is played, and may end below 0. A target that stopped there would have a kink, and
        the errors of its fit would leak into shares that should be empty.
        """
        targets, played = stepped.clamp(-1, 1), self.clip(means)
        for group in self.shares:
            targets[:, group] = in_half_widths(levelled, (played + stepped - means)[:, group])
        return targets

    def allowed(self, masks: Tensor) -> Tensor:
        return masks.unflatten(-1, self.shape) & self.real

    def split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Cut the actor's outputs into logits and means."""
        return outputs[..., : self.logits].unflatten(-1, self.shape), outputs[..., self.logits :]


def masked_log_softmax(logits: Tensor, allowed: Tensor) -> Tensor:
    # A CPU is ten times as fast along a long axis as along a few levels.
    return logits.masked_fill(~allowed, FORBIDDEN).movedim(-1, 0).log_softmax(0).movedim(0, -1)


def entropy_of(log_probs: Tensor) -> Tensor:
    """Return the sum over the axes, `[row]`."""
    return -(log_probs.exp() * log_probs).sum((-2, -1))


def coreset_weights(log_probs: Tensor, allowed: Tensor) -> Tensor:
    """Weigh actions mostly as the policy does, and leave none out."""
    return log_probs.exp().lerp(allowed / allowed.sum(-1, keepdim=True), constants.EVEN_WEIGHT)


def variance_over_actions(values: Tensor, weights: Tensor) -> Tensor:
    """Return half the mean squared difference between two actions drawn by `weights`, summed over the axes."""
    centred = values - (weights * values).sum(-1, keepdim=True)
    return (weights * centred.square()).sum((-2, -1))
