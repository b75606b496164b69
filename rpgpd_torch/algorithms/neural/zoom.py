"""The part of each continuous axis that is of use. Real simulators' bounds can be a hundred times wider."""

import math

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.spaces.actions import Actions, Axes

# The scales that are tried at first, toward the actions' zero. The last is next to doing nothing.
PROBES = tuple(4.0**-each for each in range(6))


class Zoom:
    """The networks read, give and explore actions in units of `scale`, around `centre`. No action is ruled out.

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
        """
        reach = (actions - self.middle).square().mean(0).sqrt()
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
