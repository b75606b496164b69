"""A network's outputs as users get them: probabilities, and Gaussians in the action space's own units."""

import torch
from torch import Tensor

from rpgpd_torch.spaces.actions import FORBIDDEN, Actions
from rpgpd_torch.spaces.axes import Axes, deviations_of


def named_outputs(actions: Actions, outputs: Tensor, masks: Tensor | None) -> dict[str, Tensor]:
    """`actions` is on the device of the `outputs`, `[n, output]`."""
    if not isinstance(actions, Axes):
        return {"probabilities": _softmax(outputs, masks)}
    named, (logits, means, scales) = {}, actions.split(outputs)
    if actions.discrete:
        allowed = actions.real if masks is None else actions.real & masks.reshape(logits.shape)
        named["probabilities"] = _softmax(logits, allowed)
    if actions.continuous:
        centre, half = (actions.high + actions.low) / 2, (actions.high - actions.low) / 2
        dtype = torch.float32 if actions.fits_float32 else torch.float64
        named |= {"mean": (centre + half * means).to(dtype), "deviation": (half * deviations_of(scales)).to(dtype)}
    return named


def _softmax(logits: Tensor, allowed: Tensor | None) -> Tensor:
    if allowed is not None:
        logits = torch.where(allowed, logits, logits.amin(-1, keepdim=True) + FORBIDDEN)
    return logits.softmax(-1).float()
