"""A network's outputs as users get them: probabilities, and Gaussians in the action space's own units."""

import torch
from torch import Tensor

from rpgpd_torch.spaces.actions import FORBIDDEN, Actions
from rpgpd_torch.spaces.axes import Axes, deviations_of


def named_outputs(actions: Actions, outputs: Tensor, masks: Tensor | None, is_final: bool = True) -> dict[str, Tensor]:
    """`actions` is on the device of the `outputs`, `[n, output]`.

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
        named |= {"mean": (centre + half * means).to(dtype), "deviation": (half * deviations).to(dtype)}
    return named


def _likeliest(logits: Tensor, allowed: Tensor | None) -> Tensor:
    best = (logits if allowed is None else logits.masked_fill(~allowed, -torch.inf)).argmax(-1, keepdim=True)
    return (torch.arange(logits.shape[-1], device=logits.device) == best).float()


def _softmax(logits: Tensor, allowed: Tensor | None) -> Tensor:
    if allowed is not None:
        logits = torch.where(allowed, logits, logits.amin(-1, keepdim=True) + FORBIDDEN)
    return logits.softmax(-1).float()
