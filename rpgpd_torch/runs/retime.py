"""Carrying a policy to another horizon: it acts as it did at the same share of the episode."""

import torch
from torch import Tensor

from rpgpd_torch.arrays import beside


def stretched(before: int, now: int) -> list[int]:
    """Return, for each of `now` stages, the one of `before` that lies as far into its episode."""
    return [stage * before // now for stage in range(now)]


def retimed(earlier: dict[str, Tensor], layer: str, clock: Tensor, spending: int) -> dict[str, Tensor]:
    """Return the weights of an actor that change with the `clock`, by least squares over the stages.

    The fit is exact where each new stage has an input of its own.

    Args:
        earlier: The `state_dict` for the earlier horizon.
        layer: The name of the one that reads the clock.
        spending: The number of its inputs that come after the clock.
    """
    old, new = earlier["head.hidden.clock"].cpu().double(), clock.cpu().double()
    fit = torch.linalg.pinv(torch.nn.functional.pad(new, (0, 1), value=1.0)) @ old[stretched(len(old), len(new))]
    weight = earlier[f"{layer}.weight"]
    first, timed, last = weight.split([weight.shape[1] - old.shape[1] - spending, old.shape[1], spending], 1)
    by_stage = timed @ beside(fit.T.float(), weight)
    return {
        "head.hidden.clock": clock,
        f"{layer}.weight": torch.cat([first, by_stage[:, :-1], last], dim=1),
        f"{layer}.bias": earlier[f"{layer}.bias"] + by_stage[:, -1],
    }
