"""The paper's OPE: a value for each component, fitted by least squares to λ-returns.

The components are the reward, each constraint's signal, and the bonus.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rpgpd_torch.critic.returns import following, traced_errors
from rpgpd_torch.features.feature_map import FeatureMap
from rpgpd_torch.features.staged import StagedInputs
from rpgpd_torch.network import constants
from rpgpd_torch.network.actions import ActionAxes
from rpgpd_torch.network.descent import Descent
from rpgpd_torch.network.ensemble import Ensemble
from rpgpd_torch.network.replay import Steps


class Values(NamedTuple):
    """Action values at some rows and continuous actions. Those of the discrete axes add up.

    Attributes:
        base: `[..., row, component]`.
        by_level: `[..., row, component, axis, level]`, what each level adds.
        scale: `[..., row, component]`, the size of an error that matters at that row.
    """

    base: Tensor
    by_level: Tensor
    scale: Tensor

    def under(self, probs: Tensor) -> Tensor:
        """Return the mean value, `[..., row, component]`, if the levels are drawn from `[row, axis, level]`."""
        return self.base + (self.by_level * probs[:, None]).sum((-2, -1))


def slope_of(value: Tensor, continuous: Tensor) -> Tensor:
    """Return the gradient by the continuous actions, of which there may be none."""
    return torch.autograd.grad(value, continuous, retain_graph=True)[0] if continuous.numel() else continuous.detach()


class Critic(nn.Module):
    """A value is `rate` · the discounted steps left, plus `unit` · sinh of a head's output.

    Both are measured on recent returns. So the network learns only what the state and the action add, and errors count
    in absolute terms near the present policy's values, and in relative terms far from them.

    Args:
        horizon: None if values run on for ever.

    Attributes:
        low, high: `[component]`, the extremes of one step so far, widened to include 0.
    """

    rate: Tensor
    unit: Tensor
    low: Tensor
    high: Tensor

    def __init__(
        self,
        features: nn.Module,
        inputs: StagedInputs,
        axes: ActionAxes,
        components: int,
        width: int,
        horizon: int | None,
    ) -> None:
        super().__init__()
        self.features, self.inputs, self.axes, self.horizon = features, inputs, axes, horizon
        sizes = sum(inputs.sizes) + axes.continuous, width, components * (1 + axes.logits)
        self.ensemble = Ensemble(constants.MEMBERS, *sizes)
        for name in ("rate", "unit", "low", "high"):
            self.register_buffer(name, torch.zeros(components, device="cpu"))
        self.discount = 0.0

    @property
    def trains_features(self) -> bool:
        return isinstance(self.features, FeatureMap) and bool(self.features.trained) and not self.features.frozen

    def states(self, steps: Steps) -> Tensor:
        return self.inputs.inputs(self.features(steps.codes), steps.stages, steps.spending)

    def features_at(self, steps: Steps) -> Tensor:
        """Return what the first member's heads read, `[row, width]`."""
        return self.ensemble.features(torch.cat([self.states(steps), self.axes.taken(steps.actions)[1]], dim=1), 1)[0]

    def members(self, states: Tensor, stages: Tensor, continuous: Tensor) -> Values:
        features = self.ensemble.features(torch.cat([states, continuous], dim=1))
        outputs = self.ensemble.heads(features).unflatten(2, (len(self.unit), -1))
        left = self._steps_left(stages, self.horizon)
        # The paper's truncation. Without it, the sinh of a state that was never seen can be astronomical.
        reach = ((self.high - self.low) * left / self.unit).nan_to_num(0.0, 0.0).asinh()
        level = outputs[..., 0] + (outputs[..., 0].clamp(-reach, reach) - outputs[..., 0]).detach()
        base, scale = self.rate * left + self.unit * level.sinh(), self.unit * level.detach().cosh()
        return Values(base, (scale[..., None] * outputs[..., 1:]).unflatten(3, self.axes.shape), scale)

    def forward(self, states: Tensor, stages: Tensor, continuous: Tensor) -> Values:
        """Return the members' mean."""
        return Values(*(each.mean(0) for each in self.members(states, stages, continuous)))

    def cautious(self, states: Tensor, stages: Tensor, continuous: Tensor) -> Values:
        """The same, with the least of the members' rewards where actions are continuous.

        A mean climbs the critic's errors, and targets would build on them (Fujimoto et al., 2018).
        """
        each = self.members(states, stages, continuous)
        values = Values(*(part.mean(0) for part in each))
        if self.axes.continuous:
            values.base[:, 0] = each.base[..., 0].amin(0)
        return values

    def measure(self, latest: Steps, horizon: int, discount: float) -> None:
        """Set `rate` and `unit` from whole returns. A component whose returns do not vary keeps its unit."""
        self.discount = discount
        self.low.copy_(self.low.minimum(latest.signals.amin(0)))
        self.high.copy_(self.high.maximum(latest.signals.amax(0)))
        returns = traced_errors(latest.signals, discount * latest.continues[:, None], horizon + 1)
        left = self._steps_left(latest.stages, horizon) * latest.weights[:, None]
        self.rate.copy_((left * returns).sum(0) / left.square().sum())
        spread = (returns - self.rate * left).square().mean(0).sqrt()
        rounding = 1e-4 * returns.abs().mean(0)
        self.unit.copy_(torch.where(spread > rounding, spread, self.unit))

    def targets(self, steps: Steps, values: Values, probs: Tensor) -> Tensor:
        """Return λ-returns, `[row, component]`. They need no probabilities of whoever played.

        On discrete axes this is tree backup (Precup et al., 2000), and on continuous ones Peng's Q(λ).

        Args:
            values: At the policy's own continuous actions.
            probs: The policy's, `[row, axis, level]`.
        """
        levels, _ = self.axes.taken(steps.actions)
        taken, onward = values.under(levels), self.discount * steps.continues[:, None]
        errors = (steps.signals + onward * following(values.under(probs)) - taken) * steps.weights[:, None]
        chances = (probs * levels).sum(2).prod(1, keepdim=True)
        returns = taken + traced_errors(errors, constants.TRACE * onward * following(chances), constants.STRETCH)
        left = self._steps_left(steps.stages, self.horizon)
        return returns.clamp(self.low * left, self.high * left)

    def fit(self, steps: Steps, states: Tensor | None, targets: Tensor, descent: Descent, pace: float) -> Tensor:
        """Return the mean squared error, in units. Without `states`, the features are trained too."""
        levels, continuous = self.axes.taken(steps.actions)

        def loss_at(rows: Tensor) -> Tensor:
            inputs = self.states(steps[rows]) if states is None else states[rows]
            values = self.members(inputs, steps.stages[rows], continuous[rows])
            # The weight follows the prediction. One that followed the target would bias the mean.
            errors = (values.under(levels[rows]) - targets[rows]) / torch.where(self.unit > 0, values.scale, 1.0)
            errors = errors * steps.weights[rows, None]
            return 2 * nn.functional.huber_loss(errors, torch.zeros_like(errors), delta=constants.LARGEST_ERROR)

        return descent.minimise(loss_at, len(steps), pace)

    def _steps_left(self, stages: Tensor, horizon: int | None) -> Tensor:
        """Return their discounted number, `[row, 1]`."""
        left = torch.full_like(stages, 10**9) if horizon is None else horizon - stages
        return ((1 - self.discount ** left.double()) / (1 - self.discount)).float()[:, None]
