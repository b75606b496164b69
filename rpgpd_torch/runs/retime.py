"""Carrying a policy to another horizon: it acts as it did at the same share of the episode."""

import torch
from torch import Tensor

from rpgpd_torch.arrays import beside


def stretched(before: int, now: int) -> list[int]:
    """Return, for each of `now` stages, the one of `before` that lies as far into its episode."""
    return [stage * before // now for stage in range(now)]


def retimed(earlier: dict[str, Tensor], own: dict[str, Tensor], spending: int) -> dict[str, Tensor]:
    """Return the weights of an actor or a critic that change with the clock, by least squares over the stages.

    The fit is exact where each new stage has an input of its own.

    Args:
        earlier, own: The `state_dict` for each horizon.
        spending: The number of a layer's inputs that come after the clock.
    """
    (name,) = (each for each in ("head.hidden.clock", "heads.hidden.clock") if each in own)
    old, new = earlier[name].cpu().double(), own[name].cpu().double()
    fit = torch.linalg.pinv(torch.nn.functional.pad(new, (0, 1), value=1.0)) @ old[stretched(len(old), len(new))]
    changed: dict[str, Tensor] = {name: own[name]}
    for layer in ("head.hidden.layer", "heads.hidden.layer", "heads.waves.phase"):
        if (weight := earlier.get(f"{layer}.weight")) is not None:
            first, clock, last = weight.split([weight.shape[1] - old.shape[1] - spending, old.shape[1], spending], 1)
            by_stage = clock @ beside(fit.T.float(), weight)
            changed[f"{layer}.weight"] = torch.cat([first, by_stage[:, :-1], last], dim=1)
            changed[f"{layer}.bias"] = earlier[f"{layer}.bias"] + by_stage[:, -1]
    return changed
