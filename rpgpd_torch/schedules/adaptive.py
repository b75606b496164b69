"""What the table's and the network's schedules share: geometric ramps, and giving way to the user's rates."""

from typing import TypeVar

import torch
from torch import Tensor

from rpgpd_torch.dual.rates import Rates
from rpgpd_torch.settings.resolved import FixedRates

# ητ: the share of the distance to the anchor that one update removes.
DAMPING = 0.3

T = TypeVar("T")


def between(ends: tuple[float, float], share: float) -> float:
    """Run geometrically from the first end to the last, as `share` goes from 0 to 1."""
    first, last = ends
    return first * (last / first) ** min(max(share, 0.0), 1.0)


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
