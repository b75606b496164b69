"""A policy at a batch's rows, as a softmax over a few options on each axis of the action.

Advantages add over the axes, so each axis is treated as a decision of its own. The options of a Gaussian axis are the
`NODES` around its present mean. So the critic, the multipliers and the anchor need not know what kind an axis is.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from rpgpd_torch.data.steps import Steps
from rpgpd_torch.spaces.actions import FORBIDDEN, Actions
from rpgpd_torch.spaces.axes import DEVIATIONS, FIRST_DEVIATION, NODE_WEIGHTS, NODES, Axes, deviations_of

# The most deviations by which one update moves a mean.
REACH = 3.0
# An earlier policy's draw counts as at most this many deviations out.
FARTHEST = 4.0


class Noise(NamedTuple):
    """What a schedule asks of a Gaussian axis.

    Attributes:
        least_deviation, most_deviation: In half-widths of its interval. Wider than at first, most draws would be
            clipped, and then more noise would seem to cost nothing.
        widening: What is added to the log of its deviation, `[axis]`.
    """

    least_deviation: float = DEVIATIONS[0]
    most_deviation: float = FIRST_DEVIATION
    widening: Tensor | float = 0.0


class Kind(Protocol):
    """Some axes of one kind. Values at the options are `[row, axis, option]`.

    Attributes:
        allowed: False for an option that is masked.
        taken: 1 at the choice that was made. A Gaussian's is not among its options, so there it is their probabilities.
        log_chances, entropy, most_entropy: `[row, axis]`. The first is of the choice that was made.
    """

    allowed: Tensor
    taken: Tensor
    log_chances: Tensor
    entropy: Tensor
    most_entropy: Tensor

    def log_probs(self, outputs: Tensor) -> Tensor:
        """Return any policy's log-probabilities of the options, from its network's outputs."""

    def aim(self, increments: Tensor, noise: Noise) -> None:
        """Set the target of `error`: the present policy, with these increments to its logits."""

    def error(self, outputs: Tensor, rows: Tensor | slice) -> Tensor:
        """Return half the mean squared error of the differences between options, `[row, axis]`."""


class Softmaxes:
    """Axes with levels. `allowed` is `[row, axis, level]`, and `choices` `[row, axis]`."""

    def __init__(self, outputs: Tensor, allowed: Tensor, choices: Tensor) -> None:
        self.allowed = allowed
        self.present = self.log_probs(outputs)
        self.taken = torch.zeros_like(self.present).scatter_(2, choices[..., None], 1.0)
        self.log_chances = self.present.gather(2, choices[..., None])[..., 0]
        self.probs = self.present.exp()
        self.entropy, self.most_entropy = -(self.probs * self.present).sum(2), allowed.sum(2).log()

    def log_probs(self, outputs: Tensor) -> Tensor:
        return _log_softmax(self._logits(outputs).masked_fill(~self.allowed, FORBIDDEN))

    def aim(self, increments: Tensor, noise: Noise) -> None:
        self.targets = (self.present + increments) * self.allowed

    def error(self, outputs: Tensor, rows: Tensor | slice) -> Tensor:
        errors, weights = self._logits(outputs) - self.targets[rows], self.probs[rows]
        return (weights * (errors - (weights * errors).sum(2, keepdim=True)).square()).sum(2)

    def _logits(self, outputs: Tensor) -> Tensor:
        _, axes, levels = self.allowed.shape
        return outputs[:, : axes * levels].unflatten(1, (axes, levels))


class Gaussians:
    """Axes with intervals. With z in deviations from the mean, a nearby Gaussian's logits differ by b z + c z².

    Here b is the change of the mean, in deviations, and c the change of the deviation's log.

    Attributes:
        squares: `[row, axis]`, each draw's squared distance from the mean, less the variance, in typical variances.
    """

    def __init__(self, actions: Axes, outputs: Tensor, choices: Tensor) -> None:
        self.actions, self.choices = actions, choices
        _, self.means, scales = actions.split(outputs)
        self.deviations = deviations_of(scales)
        self.scales = (self.deviations / FIRST_DEVIATION).log()
        self.typical_deviation = self.deviations.square().mean().sqrt()
        z = (choices - self.means) / self.deviations
        self.squares = (z.square().clamp(max=FARTHEST**2) - 1) * (self.deviations / self.typical_deviation).square()
        self.log_chances = -z.square() / 2 - self.deviations.log()
        self.taken = torch.stack([torch.full_like(z, each) for each in NODE_WEIGHTS], dim=2)
        self.allowed = torch.ones_like(self.taken, dtype=torch.bool)
        self.most_entropy = torch.full_like(z, math.log(FIRST_DEVIATION / DEVIATIONS[0]))
        self.entropy = self.most_entropy + self.scales

    def log_probs(self, outputs: Tensor) -> Tensor:
        _, means, scales = self.actions.split(outputs)
        shift, widening = (means - self.means) / self.deviations, (deviations_of(scales) / self.deviations).log()
        logits = [math.log(weight) + shift * z + widening * z**2 for z, weight in zip(NODES, NODE_WEIGHTS, strict=True)]
        return _log_softmax(torch.stack(logits, dim=2))

    def aim(self, increments: Tensor, noise: Noise) -> None:
        below, middle, above = increments.unbind(2)
        shift, widening = (above - below) / (2 * NODES[-1]), (above + below - 2 * middle) / 6
        # Outside its interval most draws are clipped alike, and little would bring a mean back.
        self.target_means = (self.means + self.deviations * shift.clamp(-REACH, REACH)).clamp(-1, 1)
        lowest, highest = (math.log(each / FIRST_DEVIATION) for each in (noise.least_deviation, noise.most_deviation))
        self.target_scales = (self.scales + (widening + noise.widening).clamp(-1, 1)).clamp(lowest, highest)

    def error(self, outputs: Tensor, rows: Tensor | slice) -> Tensor:
        _, means, scales = self.actions.split(outputs)
        shift = (means - self.target_means[rows]) / self.deviations[rows]
        return shift.square() + 2 * (scales - self.target_scales[rows]).square()


class Options:
    """All the axes, with the attributes of a `Kind`. An axis with fewer options than another is padded.

    Attributes:
        log_probs, probs: Of the present policy.
        chances: `[row]`, of the choice that was made, as a geometric mean over the axes.
        readout: `[row, 1 + discrete option, 2]`. It reads a value, and the advantage of that choice, from a critic.
    """

    def __init__(self, actions: Actions, outputs: Tensor, steps: Steps) -> None:
        """`actions` is on the device of the `outputs`, which are the actor's at the rows."""
        self.size, (self.softmaxes, self.gaussians) = actions.options, _kinds(actions, outputs, steps)
        self.kinds: list[Kind] = [each for each in (self.softmaxes, self.gaussians) if each is not None]
        self.allowed = self.join([each.allowed for each in self.kinds], False)
        self.taken = self.join([each.taken for each in self.kinds], 0.0)
        self.log_probs = self.log_probs_of(outputs)
        self.probs = self.log_probs.exp()
        self.chances = torch.cat([each.log_chances for each in self.kinds], dim=1).mean(1).exp()
        self.entropy = torch.cat([each.entropy for each in self.kinds], dim=1)
        self.most_entropy = torch.cat([each.most_entropy for each in self.kinds], dim=1)
        self.readout = outputs.new_zeros(len(steps), 1 + actions.mask_size, 2)
        self.readout[:, 0, 0] = 1
        if self.softmaxes is not None:
            self.readout[:, 1:, 1] = (self.softmaxes.taken - self.softmaxes.probs).flatten(1)

    def log_probs_of(self, outputs: Tensor) -> Tensor:
        return self.join([each.log_probs(outputs) for each in self.kinds], FORBIDDEN)

    def aim(self, increments: Tensor, noise: Noise) -> None:
        parts = increments.split([each.allowed.shape[1] for each in self.kinds], dim=1)
        for kind, part in zip(self.kinds, parts, strict=True):
            kind.aim(part[..., : kind.allowed.shape[2]], noise)

    def error(self, outputs: Tensor, rows: Tensor | slice) -> Tensor:
        """Return the mean over the rows of the sum over the axes."""
        first, *others = (each.error(outputs, rows).sum() / len(outputs) for each in self.kinds)
        return sum(others, first)

    def join(self, parts: list[Tensor], filling: float) -> Tensor:
        """Put each kind's values `[..., axis, option]` together."""
        if len(parts) == 1:
            return parts[0]
        return torch.cat([pad(each, (0, self.size - each.shape[-1]), value=filling) for each in parts], dim=-2)


def laid_out(values: Tensor) -> Tensor:
    """Turn `[row, axis, ...]` into `[1, axis, ..., row]`: in an `Estimate`, axes are stages and rows are states."""
    return values.movedim(0, -1)[None].to(torch.float64, memory_format=torch.contiguous_format)


def by_row(values: Tensor) -> Tensor:
    """Undo `laid_out`."""
    return values[0].movedim(-1, 0).to(torch.float32, memory_format=torch.contiguous_format)


def _log_softmax(logits: Tensor) -> Tensor:
    """Along a short last axis, PyTorch's own is several times slower."""
    return logits.permute(2, 1, 0).contiguous().log_softmax(0).permute(2, 1, 0)


def _kinds(actions: Actions, outputs: Tensor, steps: Steps) -> tuple[Softmaxes | None, Gaussians | None]:
    if not isinstance(actions, Axes):
        return Softmaxes(outputs, steps.masks[:, None], steps.actions[:, None]), None
    levels, draws = steps.actions.split([actions.discrete, actions.continuous], dim=1)
    allowed = steps.masks.reshape(len(steps), *actions.real.shape) & actions.real
    softmaxes = Softmaxes(outputs, allowed, levels.long()) if actions.discrete else None
    return softmaxes, Gaussians(actions, outputs, draws) if actions.continuous else None
