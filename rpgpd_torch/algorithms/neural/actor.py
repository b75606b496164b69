"""The actor: a linear softmax layer, or a Gaussian's mean, on features φ and on δ · φ for each constraint.

δ is a *shift*: an offset of a log-multiplier, between −1 and 1. So one actor holds the policies for a range of
multipliers. It is fitted by least squares to a mirror-ascent step, which moves a Gaussian's mean along the slope of Q.
"""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.optimiser import Optimiser
from rpgpd_torch.algorithms.neural.replay import Buffer, Shortlisted, Steps
from rpgpd_torch.algorithms.neural.schedule import Schedule
from rpgpd_torch.algorithms.rollouts import between
from rpgpd_torch.algorithms.settings import FixedRates
from rpgpd_torch.models.actor import NetworkActor
from rpgpd_torch.models.encoder import Custom, Norm
from rpgpd_torch.models.feature_map import FeatureMap
from rpgpd_torch.models.inputs import StagedInputs
from rpgpd_torch.models.items import KEY, ItemMap, Keys
from rpgpd_torch.spaces.actions import FIRST_DEVIATION, FORBIDDEN, Actions, Axes
from rpgpd_torch.spaces.simplex import in_half_widths, levelled

BISECTIONS = 8
# The scales that are tried at first, toward the actions' zero. The last is next to doing nothing.
PROBES = tuple(4.0**-each for each in range(6))


class Zoom:
    """The part of each continuous axis that is of use. Real simulators' bounds can be a hundred times wider.

    The networks read, give and explore actions in units of `scale`, around `centre`. No action is ruled out.
    Every tensor is `[axis]`, in half-widths of the interval. At a scale of 1 the centre is the interval's.

    Attributes:
        middle: The mean of the policy's latest actions.
        origin: The action nearest to 0.
        probed: `[probe, 2]`, the mean return at each of the `PROBES` and its standard error. NaN until it is tried.
    """

    def __init__(self, actions: Actions, device: torch.device) -> None:
        origin = np.zeros(actions.continuous)
        if isinstance(actions, Axes):
            origin = ((actions.low + actions.high) / (actions.low - actions.high)).clip(-1, 1)
        self.origin, self.is_lopsided = torch.as_tensor(origin, device=device).float(), bool(origin.any())
        self.middle, self.scale = torch.zeros_like(self.origin), torch.ones_like(self.origin)
        self.probed = np.full((len(PROBES), 2), np.nan)

    @property
    def centre(self) -> Tensor:
        return self.middle * (1 - self.scale)

    def inward(self, actions: Tensor) -> Tensor:
        return (actions - self.centre) / self.scale

    def outward(self, zoomed: Tensor) -> Tensor:
        return self.centre + self.scale * zoomed

    def fitted_to(self, actions: Tensor, noise_hurts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the middle and the scale for a policy that has taken these `actions`, `[step, axis]`.

        The scale shrinks while they fill little of it and the noise hurts, and grows back when it does not. So on a
        plateau it stays wide. If the noise gets too small to show the critic its slopes, the actions scatter.

        An action on a bound counts from the origin, since that bound is not too wide. Otherwise a joint that is held
        at its limit would lose its noise, and stay there.
        """
        reach = (actions - torch.where(actions.abs() < 1, self.middle, self.origin)).square().mean(0).sqrt()
        shrunk = (reach / constants.FILLED).clamp(constants.SHRINKING * self.scale, self.scale)
        scale = torch.where(noise_hurts, shrunk, self.scale / constants.SHRINKING).maximum(reach)
        return actions.mean(0), scale.clamp(PROBES[-1], 1)

    @property
    def probes_left(self) -> int:
        return int(np.isnan(self.probed[:, 0]).sum()) * self.is_lopsided

    def probe(self, returns: np.ndarray) -> None:
        """Take in the `returns` of random actions at the present probe. Go on to the next, or else to the best.

        Past what a simulator can use, such as an order beyond the supply, no slope leads back to the useful range.
        But random actions within it earn more than both larger and smaller ones.
        """
        position, count = len(PROBES) - self.probes_left, len(returns)
        self.probed[position] = returns.mean(), returns.std() / math.sqrt(count - 1) if count > 1 else math.inf
        chosen = position + 1
        if not self.probes_left:
            (means, errors), ends = self.probed.T, [0, -1]
            best = int(means.argmax())
            chosen = best * (means[best] - means[ends] > constants.CLEARLY * np.hypot(errors[best], errors[ends])).all()
        self.middle, self.scale = self.origin.clone(), torch.where(self.origin != 0, PROBES[chosen], 1.0)


class ActionAxes:
    """A list of actions is one discrete axis. Values of discrete axes are laid out `[..., axis, level]`.

    Attributes:
        outputs: How many numbers the actor learns: the logits, then the means.
        zoom: The units of the continuous axes, everywhere but in the replay and in the policy's last layer.
        stands_for: The log of how many actions each level stands for. It is 0 except in a shortlist.
    """

    def __init__(self, actions: Actions, device: torch.device, *, shortlisted: bool = False) -> None:
        listed = constants.SHORTLIST if shortlisted else actions.options
        real = np.asarray(actions.real) if isinstance(actions, Axes) else np.ones((1, listed), bool)
        self.bounded = actions.clip if isinstance(actions, Axes) else torch.clone
        self.zoom = Zoom(actions, device)
        self.shares, self.has_shares = actions.shares, bool(actions.shares)
        self.shortlisted = shortlisted
        self.stands_for: Tensor | float = 0.0
        if shortlisted:
            is_random = torch.arange(listed, device=device) > listed // 2
            self.stands_for = is_random * math.log(2 * actions.options / listed)
        self.real, self.shape = torch.as_tensor(real, device=device), real.shape
        self.discrete, self.logits, self.continuous = len(real), real.size, actions.continuous
        self.outputs = self.logits + self.continuous

    def taken(self, choices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the levels as one-hot `[row, axis, level]`, and the rest as the environment got it, `[row, axis]`."""
        choices = choices.reshape(len(choices), -1)
        levels = choices[:, : self.discrete, None] == torch.arange(self.shape[1], device=choices.device)
        return levels.float(), self.zoom.inward(self.bounded(choices[:, self.discrete :].float()))

    def clip(self, means: Tensor) -> Tensor:
        """Return the nearest continuous actions that the environment can get."""
        return self.zoom.inward(self.bounded(self.zoom.outward(means)))

    def moved(self, means: Tensor, stepped: Tensor) -> Tensor:
        """Return the actor's targets, for `means` that a step has taken to `stepped`.

        A share steps from where it is taken, and may end below 0. A target that stopped there would have a kink, and
        the errors of its fit would leak into shares that should be empty.
        """
        targets, played = self.zoom.inward(self.zoom.outward(stepped).clamp(-1, 1)), self.clip(means)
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


def keys_and_side(items: ItemMap | None, steps: Steps) -> tuple[Keys | None, Tensor]:
    """Return the actions' keys if they have features, and a network's inputs besides its features and the stage."""
    if items is None:
        return None, steps.spending
    return items(steps.codes, steps.masks, steps.spending, steps.options if isinstance(steps, Shortlisted) else None)


class ShiftedActor(nn.Module):
    """Its last layer has a block for no shift, and then one for each constraint. All are 0 at first.

    Where the actions have features, the blocks give queries.
    """

    def __init__(
        self, features: FeatureMap, hidden: StagedInputs, constraints: int, outputs: int, items: ItemMap | None = None
    ) -> None:
        super().__init__()
        self.features, self.hidden, self.items = features, hidden, items
        self.weight = nn.Parameter(torch.zeros(1 + constraints, outputs, hidden.width, device="cpu"))
        self.bias = nn.Parameter(torch.zeros(1 + constraints, outputs, device="cpu"))

    def forward(self, features: Tensor, steps: Steps) -> Tensor:
        """Return each block's outputs, `[row, block, output]`."""
        keys, side = keys_and_side(self.items, steps)
        hidden = self.hidden(features, steps.stages, side)
        outputs = nn.functional.linear(hidden, self.weight.flatten(0, 1), self.bias.flatten())
        outputs = outputs.unflatten(1, self.bias.shape)
        return outputs if keys is None else keys.scores(outputs)

    def blocks(self, steps: Steps) -> Tensor:
        return self(self.features.evaluate(steps.codes), steps)

    def recentre(self, move: Tensor) -> None:
        """Make what was the shift `move` the new zero. No policy changes."""
        for each in (self.weight, self.bias):
            each[0] = at_shift(each.flatten(1)[None], move).view_as(each[0])

    def rezoom(self, stretch: Tensor, offset: Tensor) -> None:
        """Give `stretch · mean + offset` for each mean. They are the last outputs."""
        means = slice(self.bias.shape[1] - len(stretch), None)
        self.weight.data[:, means] *= stretch[:, None]
        self.bias.data[:, means] *= stretch
        self.bias.data[0, means] += offset


def at_shift(blocks: Tensor, shifts: Tensor) -> Tensor:
    """Return the outputs `[row, output]` for `shifts`, `[constraint]` or `[row, constraint]`."""
    return blocks[:, 0] + (shifts[..., None] * blocks[:, 1:]).sum(1)


def new_norms(network: nn.Module) -> list[Norm]:
    """Return the new batch norms of the user's modules in an actor or a critic."""
    own = [(each.treatment, each.module) for each in network.modules() if isinstance(each, Custom)]
    own += [(each.treatment, each.first) for each in network.modules() if isinstance(each, ItemMap)]
    return [norm for treatment, module in own for norm in treatment.norms(module)]


class Actor(nn.Module):
    """`fitted` is trained, and the weights of `anchor` follow it. The anchor at one shift is the `policy` that acts.

    Args:
        owns_features: Whether the actor trains its feature map. A shared one is trained by the critic.
        imitates: Whether it keeps an `imitation` of a baseline or a behaviour policy, to stay near.
    """

    def __init__(
        self, policy: NetworkActor, axes: ActionAxes, constraints: int, owns_features: bool, imitates: bool
    ) -> None:
        super().__init__()
        self.policy, self.axes, self.owns_features = policy, axes, owns_features
        hidden, items = policy.head.hidden, policy.head.items
        self.learnt = KEY if items else axes.outputs

        def another() -> ShiftedActor:
            features = policy.features.fork() if owns_features else policy.features
            return ShiftedActor(features, copy.deepcopy(hidden), constraints, self.learnt, items and items.fork())

        self.anchor = ShiftedActor(policy.features, hidden, constraints, self.learnt, items)
        self.fitted = another()
        self.imitation = another() if imitates else None
        self.paired_norms = list(zip(new_norms(self.anchor), new_norms(self.fitted), strict=True))

    def keep_imitation(self) -> None:
        self.follow(1.0)
        if self.imitation is not None:
            self.imitation.load_state_dict(self.fitted.state_dict())

    def imitated(self, steps: Steps) -> tuple[Tensor, Tensor]:
        """Return the imitation's logits and means."""
        assert self.imitation is not None
        self.imitation.features.frozen = self.fitted.features.frozen
        return self.axes.split(self.imitation.blocks(steps)[:, 0])

    def adopt_policy(self) -> None:
        """Go on from whatever `policy` has been made, at every shift."""
        if self.owns_features:
            self.fitted.features.become(self.policy.features)
        self.fitted.hidden.load_state_dict(self.anchor.hidden.state_dict())
        if self.fitted.items and self.anchor.items:
            self.fitted.items.load_state_dict(self.anchor.items.state_dict())
        layer, learnt, zoom = self.policy.head.output, self.learnt, self.axes.zoom
        for each in (self.anchor, self.fitted):
            each.weight.data.zero_()[0] = layer.weight.data[:learnt]
            each.bias.data.zero_()[0] = layer.bias.data[:learnt]
            each.rezoom(1 / zoom.scale, -zoom.centre / zoom.scale)

    def follow(self, rate: float) -> None:
        for behind, ahead in zip(self.anchor.parameters(), self.fitted.parameters(), strict=True):
            if behind is not ahead:
                behind.lerp_(ahead, rate)
        for anchors, fitted in self.paired_norms:
            anchors.running_mean.lerp_(fitted.running_mean, rate)
            anchors.running_var.lerp_(fitted.running_var, rate)

    def recentre(self, move: Tensor) -> None:
        self.anchor.recentre(move)
        self.fitted.recentre(move)

    def set_policy(self, shift: Tensor, std: float) -> None:
        """Fold the shift, the zoom and the Gaussians' standard deviation into the policy's last layer."""
        layer, learnt, zoom = self.policy.head.output, self.learnt, self.axes.zoom
        for folded, blocks in ((layer.weight, self.anchor.weight), (layer.bias, self.anchor.bias)):
            folded[:learnt] = at_shift(blocks.flatten(1)[None], shift).view_as(blocks[0])
        means = slice(learnt - self.axes.continuous, learnt)
        layer.weight[means] *= zoom.scale[:, None]
        layer.bias[means] = zoom.outward(layer.bias[means])
        layer.weight[learnt:] = 0
        layer.bias[learnt:] = math.log(std / FIRST_DEVIATION) + zoom.scale.log()


class ActorTargets(NamedTuple):
    """What the actor should give at some rows, each at its own `shifts`. `weights` are those of the `logits`."""

    shifts: Tensor
    logits: Tensor
    weights: Tensor
    means: Tensor


def fit_actor(actor: Actor, steps: Steps, targets: ActorTargets, optimiser: Optimiser, lr_factor: float) -> Tensor:
    """Return the mean squared error."""
    fitted = actor.fitted
    known = None if actor.owns_features and not fitted.features.frozen else fitted.features.evaluate(steps.codes)

    def loss_at(rows: Tensor) -> Tensor:
        some = steps[rows]
        features = fitted.features(some.codes) if known is None else known[rows]
        logits, means = actor.axes.split(at_shift(fitted(features, some), targets.shifts[rows]))
        errors = variance_over_actions(logits - targets.logits[rows], targets.weights[rows])
        return (errors + (means - targets.means[rows]).square().sum(1)).mean()

    return optimiser.minimise(loss_at, len(steps), lr_factor)


class Lagrangian(NamedTuple):
    """A policy, and the Lagrangian's action values: the critic's components, weighted by the multipliers.

    Attributes:
        log_probs, allowed, values: `[row, axis, level]`.
        means, slopes: `[row, axis]`, of the continuous axes.
        scale: `[row]`, the size of a difference of values that matters there.
    """

    log_probs: Tensor
    allowed: Tensor
    values: Tensor
    means: Tensor
    slopes: Tensor
    scale: Tensor


def policy_step(
    at: Lagrangian, schedule: Schedule, rates: FixedRates, prior: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return the new logits and means. Unless the user fixed them, τ gives the scheduled entropy and η follows from it.

    Each row has its own τ, in proportion to its `scale`, so that the largest values do not take the whole step.
    The step is damped toward the `prior` logits.
    """
    relative = at.scale.reciprocal().nan_to_num(0.0, 0.0)[:, None]
    moves = constants.MEAN_STEP * relative_slopes(at)
    if rates.step_size:
        moves = rates.step_size * schedule.std * at.slopes
    means, values = at.means + schedule.std * moves, at.values * relative[..., None]
    if not values.numel():
        return at.log_probs, means
    if rates.tau:
        sharpness = at.scale[:, None, None] / rates.tau
    else:
        sharpness = sharpness_for(values, at.allowed, schedule.entropy)
    damping: Tensor | float = constants.DAMPING
    if rates.step_size:
        damping = (rates.step_size * at.scale[:, None, None] / sharpness).nan_to_num(0.0).clamp(max=1)
    if rates.tau == 0:
        undamped = masked_log_softmax(at.log_probs + damping * sharpness * values, at.allowed)
        return undamped.clamp(min=schedule.deepest), means
    goal = masked_log_softmax(prior + sharpness * values, at.allowed).clamp(min=schedule.deepest)
    return at.log_probs + damping * (goal - at.log_probs), means


def relative_slopes(at: Lagrangian) -> Tensor:
    """Return them over each row's scale, with a mean square of 1."""
    slopes = at.slopes * at.scale.reciprocal().nan_to_num(0.0, 0.0)[:, None]
    return (slopes / slopes.square().mean().sqrt()).nan_to_num(0.0)


def sharpness_for(values: Tensor, allowed: Tensor, share: float) -> Tensor:
    """Return the one 1 / τ at which softmax(values / τ) has this share of the greatest entropy."""
    wanted = share * allowed.sum(-1).log().sum()
    values = values - values.masked_fill(~allowed, -torch.inf).amax(-1, keepdim=True)
    sharpness, step = (math.e**2 / (values * allowed).abs().mean()).nan_to_num(0.0, 0.0), 3.0
    for _ in range(BISECTIONS):
        entropy = entropy_of(masked_log_softmax(sharpness * values, allowed)).sum()
        sharpness, step = sharpness * (step * (entropy - wanted).sign()).exp(), step / 2
    return sharpness


def imitate(actor: Actor, replay: Buffer, optimiser: Optimiser, usual_fits: float) -> None:
    """Behaviour cloning. No multiplier changes the policy yet.

    A baseline with one action is fitted by the last layer alone. It has no use for features, so a fit would wipe them
    out, and the policy could never learn to leave it.
    """
    taken, fitted = replay.steps.actions[replay.steps.weights > 0], actor.fitted
    if not fitted.items and bool((taken == taken[0]).all()):
        rates = dict.fromkeys([fitted.weight, fitted.bias], optimiser.adam.param_groups[0]["peak"])
        optimiser = Optimiser(rates, optimiser.epochs, optimiser.size, optimiser.generator)
    fits = math.ceil(constants.IMITATION_FITS * usual_fits)
    for fit in range(fits):
        steps, lr_factor = (
            replay.rows(constants.FIT * optimiser.size),
            between(constants.IMITATION_LR_FACTOR, fit / fits),
        )
        optimiser.minimise(partial(imitation_loss, actor, steps), len(steps), lr_factor)
    actor.keep_imitation()


def imitation_loss(actor: Actor, steps: Steps, rows: Tensor | slice) -> Tensor:
    axes, fitted, steps = actor.axes, actor.fitted, steps[rows]
    features = fitted.features(steps.codes) if actor.owns_features else fitted.features.evaluate(steps.codes)
    logits, means = axes.split(fitted(features, steps)[:, 0])
    (levels, continuous), allowed = axes.taken(steps.actions), axes.allowed(steps.masks)
    # The other actions stay possible, so that the critic learns of them.
    labels = (levels * allowed).lerp(allowed / allowed.sum(-1, keepdim=True), constants.EVEN_WEIGHT)
    surprise = -(labels * masked_log_softmax(logits + axes.stands_for, allowed)).sum((1, 2))
    return (steps.weights * (surprise + (means - continuous).square().sum(1))).mean()
