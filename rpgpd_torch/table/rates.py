"""The step sizes of one update. A schedule chooses them, and gives way to the user's."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from rpgpd_torch.settings.resolved import FixedRates

# ητ: the share of the distance to the anchor that one update removes.
DAMPING = 0.3

T = TypeVar("T")


@dataclass(frozen=True)
class Rates:
    """The first two are `[run]`, and the others broadcast to `[run, constraint]`.

    Attributes:
        step_size, tau: The actor's η, and the regulariser's weight τ.
        dual_step_size: The multipliers' η.
        damping: ητ, the share of the distance to their anchor that a step of the multipliers removes.
        cap: The most that a multiplier may be.
        margins: How far inside each budget to aim, in the signal's units.
    """

    step_size: Tensor
    tau: Tensor
    dual_step_size: Tensor
    damping: Tensor
    cap: Tensor
    margins: Tensor


def fixed_or(fixed: float | None, adaptive: T) -> float | T:
    return adaptive if fixed is None else fixed


def final_step_size(fixed: FixedRates, adaptive: Tensor) -> Tensor:
    """Return the user's step size, or else the adaptive one, shortened to suit the user's τ."""
    if fixed.tau:
        adaptive = adaptive.clamp(max=DAMPING / fixed.tau)
    return torch.ones_like(adaptive) * fixed_or(fixed.step_size, adaptive)


def final_rates(fixed: FixedRates, step_size: Tensor, dual_step_size: Tensor, cap: Tensor, margins: Tensor) -> Rates:
    """Put the user's τ, dual step size and cap in place of the adaptive ones."""
    tau = torch.ones_like(step_size) * fixed_or(fixed.tau, DAMPING / step_size)
    return Rates(
        step_size=step_size,
        tau=tau,
        dual_step_size=torch.ones_like(cap) * fixed_or(fixed.dual_step_size, dual_step_size),
        damping=(step_size * tau)[:, None],
        cap=torch.ones_like(cap) * fixed_or(fixed.multiplier_cap, cap),
        margins=margins,
    )
