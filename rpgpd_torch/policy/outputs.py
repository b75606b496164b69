"""A network's outputs as users get them: probabilities, and Gaussians in the action space's own units."""

import math

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from rpgpd_torch.arrays import on_host
from rpgpd_torch.spaces.actions import FORBIDDEN, Actions, Axes, deviations_of
from rpgpd_torch.spaces.simplex import with_shares


def named_outputs(actions: Actions, outputs: Tensor, masks: Tensor | None, is_final: bool = True) -> dict[str, Tensor]:
    """Return `probabilities`, `mean` and `deviation`, as far as they apply. `actions` is on the `outputs`' device.

    Args:
        is_final: Whether no mask is still to come. Until then a deterministic policy keeps its order of preference.
    """
    spread = _likeliest if actions.is_deterministic and is_final else _softmax
    if not isinstance(actions, Axes):
        return {"probabilities": spread(outputs, masks)}
    named, (logits, means, scales) = {}, actions.split(outputs)
    if actions.discrete:
        allowed = actions.real if masks is None else actions.real & masks.reshape(logits.shape)
        named["probabilities"] = spread(logits, allowed)
    if actions.continuous:
        centre, half = (actions.high + actions.low) / 2, (actions.high - actions.low) / 2
        dtype = torch.float32 if actions.fits_float32 else torch.float64
        deviations = torch.zeros_like(scales) if actions.is_deterministic else deviations_of(scales)
        means = centre + half * means
        means = with_shares(means, means, actions.shares) if actions.is_deterministic else means
        named |= {"mean": means.to(dtype), "deviation": (half * deviations).to(dtype)}
    return named


def probs_of(
    actions: Actions, named: dict[str, Tensor], entries: np.ndarray, piles: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """Return each action's probability, `[n]`, from its `entries` `[n, entry]`. It is 0 outside the space.

    A continuous axis counts with its density or, at a bound, with the probability of being clipped to it.

    Args:
        piles: Two values of each entry that whoever chose these may have been clipped to. A density is no match for
            the probability of that, so it counts as 0 there.
    """
    choices, rows = actions.nearest(entries), np.arange(len(entries))
    listed = np.array(actions.counts) > 0
    probs = np.isclose(actions.entries(choices), entries, rtol=1e-5, atol=1e-8)[:, listed].all(1).astype(float)
    if not isinstance(actions, Axes):
        return probs * on_host(named["probabilities"])[rows, choices]
    for axis in range(actions.discrete):
        probs *= on_host(named["probabilities"])[rows, axis, choices[:, axis].astype(int)]
    if not actions.continuous:
        return probs
    mean, deviation = (on_host(named[name]).astype(float) for name in ("mean", "deviation"))
    values, low, high = entries[:, ~listed], actions.low, actions.high
    is_inside = (low < values) & (values < high)
    for each in piles or ():
        is_inside &= values != each[~listed]
    at_low, at_high = (abs(values - end) <= 2e-7 * abs(end) for end in (low, high))
    density = np.exp(-(((values - mean) / deviation) ** 2) / 2) / (deviation * math.sqrt(2 * math.pi))
    clipped = ndtr((low - mean) / deviation), ndtr((mean - high) / deviation)
    return probs * np.select([at_low, at_high, is_inside], [*clipped, density]).prod(1)


def _likeliest(logits: Tensor, allowed: Tensor | None) -> Tensor:
    best = (logits if allowed is None else logits.masked_fill(~allowed, -torch.inf)).argmax(-1, keepdim=True)
    return (torch.arange(logits.shape[-1], device=logits.device) == best).float()


def _softmax(logits: Tensor, allowed: Tensor | None) -> Tensor:
    if allowed is not None:
        logits = torch.where(allowed, logits, logits.amin(-1, keepdim=True) + FORBIDDEN)
    return logits.softmax(-1).float()
