"""The bonus: the width of the critic's confidence set at a state and an action, given all the data so far.

Near its fitted weights the critic is linear in their gradient, so a *point* is that gradient at a state and an action.
A layer's is the outer product of what it reads and of the gradient by what it gives. That is too long to invert a
covariance of, so one factor is projected at random and multiplied with the other. Inner products keep their means.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.critic import Critic
from rpgpd_torch.algorithms.neural.replay import Buffer, Steps
from rpgpd_torch.critic.function_classes import FunctionClass, LinearisedClass, elliptical_width
from rpgpd_torch.critic.stable_bonus import StableBonus
from rpgpd_torch.models.items import KEY

# StableBonus's α, which puts a linear class's widths on the scale of the covariance bonus, and its oversampling.
RADIUS = 1 / 28
OVERSAMPLING = 8.0


class CovarianceBonus:
    """‖φ(s, a)‖ in the inverse covariance, where φ is what the critic's linear heads read.

    Every component's heads read the same φ, so they have the same width, each in its own unit.

    Attributes:
        dim: The length of a point.
    """

    def __init__(self, critic: Critic, ridge: float) -> None:
        self.critic, self.ridge = critic, ridge
        self.width, self.options = critic.ensemble.heads.weight.shape[1], KEY if critic.items else critic.axes.logits
        self.dim, self._seeded = self.width * (2 if self.options else 1), torch.Generator().manual_seed(0)
        self.of_actions = self._projection(self.options)

    def __call__(self, replay: Buffer, steps: Steps) -> Tensor:
        """Return the width at each of the `steps`. The features move, so the covariance is measured anew each time."""
        data, queries = (nn.functional.normalize(self.points(each)) for each in (replay.rows(constants.SURVEY), steps))
        return self.widths(data, len(replay) / len(data), queries)

    def points(self, steps: Steps) -> Tensor:
        """A head for the state, and one for each level of a discrete axis or each entry of a key."""
        critic, states = self.critic, self.critic.states(steps)
        levels, continuous = critic.axes.taken(steps.actions)
        hidden, action = critic.hidden(states, continuous), levels.flatten(1)
        if not self.options:
            return hidden
        if states.keys is not None:
            action = states.keys.at(action)
        return torch.cat([hidden, hidden * (nn.functional.normalize(action) @ self.of_actions)], dim=1)

    def widths(self, data: Tensor, count: float, queries: Tensor) -> Tensor:
        """The `data` is an even sample, of which each point stands for that `count` of rows."""
        return elliptical_width(data, torch.full_like(data[:, 0], count), self.ridge, queries)

    def _projection(self, inputs: int) -> Tensor:
        signs = torch.randn(inputs, self.width, generator=self._seeded, device="cpu").sign()
        return signs.to(self.critic.unit.device)


class SensitivityBonus(CovarianceBonus):
    """StableBonus, on the class of the critic's own MLP: its hidden layers may move too.

    Args:
        function_class: The user's, to sample on in its place. It is built from the length of a point.
    """

    def __init__(
        self,
        critic: Critic,
        ridge: float,
        generator: torch.Generator,
        function_class: Callable[[int], FunctionClass] | None,
    ) -> None:
        super().__init__(critic, ridge)
        self.of_inputs = [self._projection(each.weight.shape[1]) for each in critic.ensemble.hidden]
        self.dim += self.width * len(self.of_inputs)
        self.generator = generator
        norm = math.sqrt(7 * RADIUS / ridge)
        self.functions = function_class(self.dim) if function_class else LinearisedClass(self.dim, norm)

    def points(self, steps: Steps) -> Tensor:
        """The heads count for as much as each hidden layer."""
        layers = zip(self.critic.gradients(steps), self.of_inputs, strict=True)
        parts = [gradient * (inputs @ projection) for (inputs, gradient), projection in layers]
        return torch.cat([nn.functional.normalize(each) for each in (super().points(steps), *parts)], dim=1)

    def widths(self, data: Tensor, count: float, queries: Tensor) -> Tensor:
        count = max(round(count), 1)
        accuracy = math.sqrt(RADIUS / (count * len(data)))
        bonus = StableBonus(self.functions, RADIUS, count * len(data), accuracy, accuracy / 10, OVERSAMPLING)
        return bonus(torch.zeros_like(data[0]), data, torch.full_like(data[:, 0], count), queries, self.generator)
