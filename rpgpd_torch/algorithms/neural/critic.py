"""The paper's OPE: a value for each component, fitted by least squares to λ-returns.

The components are the reward, each constraint's signal, and the bonus: the width of the critic's confidence set at a
state and an action, given all the data so far.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.actor import ActionAxes, keys_and_side
from rpgpd_torch.algorithms.neural.optimiser import Optimiser
from rpgpd_torch.algorithms.neural.replay import Buffer, Steps
from rpgpd_torch.critic.function_classes import FunctionClass, LinearisedClass, elliptical_width
from rpgpd_torch.critic.stable_bonus import StableBonus
from rpgpd_torch.models.feature_map import FeatureMap
from rpgpd_torch.models.inputs import StagedInputs, by_frame
from rpgpd_torch.models.items import KEY, ItemMap, Keys

# A CPU is twice as fast on pieces that fit its cache.
PIECE = 512
# StableBonus's α, which puts a linear class's widths on the scale of the covariance bonus, and its oversampling.
RADIUS = 1 / 28
OVERSAMPLING = 8.0


class BatchedLinear(nn.Module):
    """A linear layer for each member, on `[member, row, input]`."""

    def __init__(self, members: int, inputs: int, outputs: int, scale: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(scale * torch.randn(members, inputs, outputs, device="cpu") / inputs**0.5)
        self.bias = nn.Parameter(scale * torch.randn(members, 1, outputs, device="cpu") / 2)

    def forward(self, inputs: Tensor) -> Tensor:
        if len(inputs) < len(self.weight):
            return torch.baddbmm(self.bias[: len(inputs)], inputs, self.weight[: len(inputs)])
        return torch.baddbmm(self.bias, inputs, self.weight)


class Ensemble(nn.Module):
    """Linear heads, zero at first, on two hidden layers. Layer norm bounds what they say far from the data."""

    def __init__(self, members: int, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.members = members
        self.hidden = nn.ModuleList([BatchedLinear(members, each, width, 1.0) for each in (inputs, width)])
        self.heads = BatchedLinear(members, width, outputs, 0.0)

    def forward(self, inputs: Tensor) -> Tensor:
        """Return `[member, row, output]`, from `[row, input]`."""
        return torch.cat([self.heads(self._hidden(each, self.members)) for each in _pieces(inputs)], dim=1)

    def features(self, inputs: Tensor) -> Tensor:
        """Return what the first member's heads read, `[row, width]`."""
        return torch.cat([self._hidden(each, 1)[0] for each in _pieces(inputs)])

    def traced(self, inputs: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Return the first member's outputs, and what each of its hidden layers reads and gives."""
        values, read, given = inputs[None], [], []
        for layer in self.hidden:
            read.append(values)
            given.append(layer(values))
            values = _activated(given[-1])
        return self.heads(values)[0], read, given

    def _hidden(self, inputs: Tensor, members: int) -> Tensor:
        values = inputs.expand(members, -1, -1)
        for layer in self.hidden:
            values = _activated(layer(values))
        return values


def _activated(values: Tensor) -> Tensor:
    return nn.functional.silu(nn.functional.layer_norm(values, values.shape[-1:]))


def _pieces(inputs: Tensor) -> tuple[Tensor, ...]:
    return inputs.split(PIECE) if inputs.is_cpu else (inputs,)


def following(values: Tensor, steps: int = 1) -> Tensor:
    """Return each row's `steps`-th successor, with zeros past the end."""
    return torch.cat([values[steps:], torch.zeros_like(values[:steps])])


def traced_errors(errors: Tensor, links: Tensor, longest: int) -> Tensor:
    """Solve x[t] = errors[t] + links[t] · x[t + 1] in log2(`longest`) tensor steps, rather than one per stage.

    Args:
        errors: `[row, component]`.
        links: `[row, 1]`, zero at least once in every `longest` rows.
    """
    reach = 1
    while reach < min(longest, len(errors)):
        errors = torch.addcmul(errors, links, following(errors, reach))
        links = links * following(links, reach)
        reach *= 2
    return errors


class States(NamedTuple):
    """The ensemble's `inputs` at some rows, and the actions' `keys` if they have features."""

    inputs: Tensor
    keys: Keys | None = None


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


def weighted_by_noise(losses: Tensor, noise: Tensor) -> Tensor:
    """Weighted least squares, on `[member, row, component]`. The `noise` head learns the size of each row's error.

    A weight follows the critic's inputs, never the target, so it biases no mean.
    """
    sizes = (2 * losses.detach()).sqrt()
    weights = 1 / (noise.detach().clamp(min=0) + constants.LEAST_NOISE * sizes.mean(1, keepdim=True) + 1e-6)
    return (weights / weights.mean(1, keepdim=True) * (losses + (noise - sizes).square() / 2)).mean()


class Critic(nn.Module):
    """A value is `rate` · the discounted steps left, plus `unit` · sinh of a head's output.

    Both are measured on recent returns. So the network learns only what the state and the action add, and errors count
    in absolute terms near the present policy's values, and in relative terms far from them.

    Args:
        horizon: None if values run on for ever.
        items: The map of the actions' features, if they have any. The members share its keys, and give queries.

    Attributes:
        low, high: `[component]`, the extremes of one step so far, widened to include 0.
    """

    rate: Tensor
    unit: Tensor
    low: Tensor
    high: Tensor
    discount: Tensor

    def __init__(
        self,
        features: nn.Module,
        inputs: StagedInputs,
        axes: ActionAxes,
        components: int,
        width: int,
        horizon: int | None,
        items: ItemMap | None = None,
    ) -> None:
        super().__init__()
        self.features, self.inputs, self.axes, self.horizon = features, inputs, axes, horizon
        self.items = items
        sizes = inputs.width + axes.continuous, width, components * (2 + (KEY if items else axes.logits))
        self.ensemble = Ensemble(constants.MEMBERS, *sizes)
        for name in ("rate", "unit", "low", "high"):
            self.register_buffer(name, torch.zeros(components, device="cpu"))
        self.register_buffer("discount", torch.zeros((), dtype=torch.float64, device="cpu"))

    @property
    def trains_features(self) -> bool:
        features = self.features
        return bool(self.items or (isinstance(features, FeatureMap) and features.trained and not features.frozen))

    def states(self, steps: Steps) -> States:
        keys, side = keys_and_side(self.items, steps)
        return States(self.inputs(by_frame(self.features, steps.codes), steps.stages, side), keys)

    def hidden(self, states: States, continuous: Tensor) -> Tensor:
        """Return what the first member's heads read, `[row, width]`."""
        return self.ensemble.features(torch.cat([states.inputs, continuous], dim=1))

    def as_taken(self, steps: Steps) -> tuple[Tensor, Tensor]:
        """Return the ensemble's inputs at the actions that were taken, and the discrete ones: one-hot, or as keys."""
        states, (levels, continuous) = self.states(steps), self.axes.taken(steps.actions)
        action = levels.flatten(1) if states.keys is None else states.keys.at(levels.flatten(1))
        return torch.cat([states.inputs, continuous], dim=1), action

    def gradients(self, inputs: Tensor, action: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return what each hidden layer of the first member reads, and the gradient of the values by what it gives."""
        heads = nn.functional.pad(nn.functional.pad(action, (1, 0), value=1.0), (0, 1)).repeat(1, len(self.unit))
        with torch.enable_grad():
            outputs, read, given = self.ensemble.traced(inputs)
            gradients = torch.autograd.grad((outputs * heads).sum(), given)
        return [(each[0].detach(), gradient[0]) for each, gradient in zip(read, gradients, strict=True)]

    def rezoom(self, stretch: Tensor, offset: Tensor) -> None:
        """A continuous action that was `a` will be `stretch · a + offset`. No value changes."""
        first = self.ensemble.hidden[0]
        assert isinstance(first, BatchedLinear)
        by_action = first.weight[:, self.inputs.width :]
        by_action /= stretch[:, None]
        first.bias.sub_((offset @ by_action)[:, None])

    def members(self, states: States, stages: Tensor, continuous: Tensor) -> Values:
        outputs, left = self._outputs(states, continuous), self._steps_left(stages, self.horizon)
        # The paper's truncation. Without it, the sinh of a state that was never seen can be astronomical.
        reach = ((self.high - self.low) * left / self.unit).nan_to_num(0.0, 0.0).asinh()
        level = outputs[..., 0] + (outputs[..., 0].clamp(-reach, reach) - outputs[..., 0]).detach()
        base, scale = self.rate * left + self.unit * level.sinh(), self.unit * level.detach().cosh()
        return Values(base, (scale[..., None] * outputs[..., 1:-1]).unflatten(3, self.axes.shape), scale)

    def forward(self, states: States, stages: Tensor, continuous: Tensor) -> Values:
        """Return the members' mean."""
        return Values(*(each.mean(0) for each in self.members(states, stages, continuous)))

    def cautious(self, states: States, stages: Tensor, continuous: Tensor) -> Values:
        """The same, with the least of the members' rewards where actions are continuous.

        A mean climbs the critic's errors, and targets would build on them (Fujimoto et al., 2018).
        """
        each = self.members(states, stages, continuous)
        values = Values(*(part.mean(0) for part in each))
        if self.axes.continuous:
            values.base[:, 0] = each.base[..., 0].amin(0)
        return values

    def measure(self, latest: Steps, horizon: int, discount: float) -> None:
        """Move `rate` and `unit` toward those of whole returns: slowly, since every value moves with them."""
        self.discount.fill_(discount)
        self.low.copy_(self.low.minimum(latest.signals.amin(0)))
        self.high.copy_(self.high.maximum(latest.signals.amax(0)))
        returns = traced_errors(latest.signals, discount * latest.continues[:, None], horizon + 1)
        left = self._steps_left(latest.stages, horizon) * latest.weights[:, None]
        share = torch.where(self.unit > 0, constants.RESCALING, 1.0)
        self.rate.lerp_((left * returns).sum(0) / left.square().sum(), share)
        spread = (returns - self.rate * left).square().mean(0).sqrt()
        rounding = 1e-4 * returns.abs().mean(0)
        self.unit.copy_(torch.where(spread > rounding, self.unit.lerp(spread, share), self.unit))

    def targets(self, steps: Steps, values: Values, probs: Tensor) -> Tensor:
        """Return λ-returns, `[row, component]`. They need no probabilities of the behaviour policy.

        On discrete axes this is tree backup (Precup et al., 2000), and on continuous ones Peng's Q(λ).

        Args:
            values: At the policy's own continuous actions.
            probs: The policy's, `[row, axis, level]`.
        """
        levels, _ = self.axes.taken(steps.actions)
        taken, onward = values.under(levels), self.discount * steps.continues[:, None]
        errors = (steps.signals + onward * following(values.under(probs)) - taken) * steps.weights[:, None]
        taken_probs = (probs * levels).sum(2).prod(1, keepdim=True)
        trace = 0.0 if self.axes.has_shares else constants.TRACE
        returns = taken + traced_errors(errors, trace * onward * following(taken_probs), constants.SEGMENT)
        left = self._steps_left(steps.stages, self.horizon)
        return returns.clamp(self.low * left, self.high * left)

    def fit(
        self, steps: Steps, states: States | None, targets: Tensor, optimiser: Optimiser, lr_factor: float
    ) -> Tensor:
        """Return the mean squared error, in units. Without `states`, the features are trained too."""
        levels, continuous = self.axes.taken(steps.actions)
        heads = nn.functional.pad(levels.flatten(1), (1, 0), value=1.0)[:, None] * steps.weights[:, None, None]
        targets = ((targets - self.rate * self._steps_left(steps.stages, self.horizon)) / self.unit).nan_to_num(0, 0, 0)

        def loss_at(rows: Tensor) -> Tensor:
            inputs = self.states(steps[rows]) if states is None else States(states.inputs[rows])
            outputs, noise = self._outputs(inputs, continuous[rows]).split([heads.shape[2], 1], dim=3)
            outputs, noise = outputs * heads[rows], noise[..., 0]
            # The sinh is linearised at the prediction. An asinh of the target would bias the mean.
            level = outputs[..., 0].detach()
            wanted = level + (targets[rows] * steps.weights[rows, None] - level.sinh()) / level.cosh()
            losses = nn.functional.huber_loss(outputs.sum(3), wanted, reduction="none", delta=constants.LARGEST_ERROR)
            return weighted_by_noise(losses, noise)

        return 2 * optimiser.minimise(loss_at, len(steps), lr_factor)

    def _outputs(self, states: States, continuous: Tensor) -> Tensor:
        """Return `[member, row, component, head]`. The heads are the base's, one for each level, and the noise's."""
        outputs = self.ensemble(torch.cat([states.inputs, continuous], dim=1)).unflatten(2, (len(self.unit), -1))
        if states.keys is None:
            return outputs
        base, queries, noise = outputs.split([1, KEY, 1], dim=3)
        scores = states.keys.scores(queries.transpose(0, 1).flatten(1, 2))
        return torch.cat([base, scores.unflatten(1, (len(base), -1)).transpose(0, 1), noise], dim=3)

    def _steps_left(self, stages: Tensor, horizon: int | None) -> Tensor:
        """Return their discounted number, `[row, 1]`."""
        left = torch.full_like(stages, 10**9) if horizon is None else horizon - stages
        return ((1 - self.discount ** left.double()) / (1 - self.discount)).float()[:, None]


class CovarianceBonus:
    """‖φ(s, a)‖ in the inverse covariance, where φ is what the critic's linear heads read.

    Every component's heads read the same φ, so they have the same width, each in its own unit.

    Near its fitted weights the critic is linear in their gradient, so a *point* is that gradient at a state and an
    action. A layer's is the outer product of what it reads and of the gradient by what it gives. That is too long, so
    one factor is projected at random and multiplied with the other, which keeps inner products in the mean.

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
        taken = map(self.critic.as_taken, (replay.rows(constants.SURVEY), steps))
        data, queries = (nn.functional.normalize(self.points(*each)) for each in taken)
        return self.widths(data, len(replay) / len(data), queries)

    def points(self, inputs: Tensor, action: Tensor) -> Tensor:
        """A head for the state, and one for each level of a discrete axis or each entry of a key."""
        hidden = self.critic.ensemble.features(inputs)
        if not self.options:
            return hidden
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
        self.of_inputs = [self._projection(each) for each in (critic.inputs.width + critic.axes.continuous, self.width)]
        self.dim += self.width * len(self.of_inputs)
        self.generator = generator
        norm = math.sqrt(7 * RADIUS / ridge)
        self.functions = function_class(self.dim) if function_class else LinearisedClass(self.dim, norm)

    def points(self, inputs: Tensor, action: Tensor) -> Tensor:
        """The heads count for as much as each hidden layer."""
        layers = zip(self.critic.gradients(inputs, action), self.of_inputs, strict=True)
        parts = [super().points(inputs, action)]
        parts += [gradient * (read @ projection) for (read, gradient), projection in layers]
        return torch.cat([nn.functional.normalize(each) for each in parts], dim=1)

    def widths(self, data: Tensor, count: float, queries: Tensor) -> Tensor:
        count = max(round(count), 1)
        accuracy = math.sqrt(RADIUS / (count * len(data)))
        bonus = StableBonus(self.functions, RADIUS, count * len(data), accuracy, accuracy / 10, OVERSAMPLING)
        return bonus(torch.zeros_like(data[0]), data, torch.full_like(data[:, 0], count), queries, self.generator)
