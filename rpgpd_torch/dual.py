"""The damped Lagrange multipliers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rpgpd_torch.forecast import Forecast

NEWTON_STEPS, HALVINGS = 12, 12


@dataclass(frozen=True)
class DualRates:
    """Settings of one step, each broadcastable to `[run, constraint]`.

    Attributes:
        damping: ητ, the share of the distance to the anchor that a step removes.
    """

    step_size: Tensor
    damping: Tensor
    cap: Tensor


class Dual:
    """Multipliers `[run, constraint]`, pulled toward an anchor that follows them at `anchor_rate`."""

    saved = ("multipliers", "anchor")

    def __init__(self, runs: int, constraints: int, anchor_rate: float, device: torch.device) -> None:
        self.anchor_rate = anchor_rate
        self.multipliers = torch.zeros(runs, constraints, dtype=torch.float64, device=device)
        self.anchor = torch.zeros_like(self.multipliers)

    def step(self, gaps: Tensor, rates: DualRates, forecast: Forecast | None = None) -> Tensor:
        """Raise each multiplier by its constraint's gap; return the ones that price the actor's step.

        Without a forecast, the actor uses the old multipliers and the gap is the current policy's. With one,
        it uses the new ones and the gap is that of the policy they lead to, which stays stable at any step
        size.
        """
        before = self.multipliers
        damped = before - rates.damping * (before - self.anchor)
        if forecast is None or not before.numel():
            self.multipliers = (damped + rates.step_size * gaps).clamp(min=0).minimum(rates.cap)
        else:
            self.multipliers = _implicit_step(before, damped, gaps, rates, forecast)
        self.anchor = self.anchor.lerp(self.multipliers, self.anchor_rate)
        return before if forecast is None else self.multipliers


def _implicit_step(start: Tensor, damped: Tensor, gaps: Tensor, rates: DualRates, forecast: Forecast) -> Tensor:
    """Solve λ = clip(damped + step_size · gap(λ)), the minimum of a convex function, by projected Newton."""

    def measure(multipliers: Tensor) -> tuple[Tensor, Tensor]:
        value, probs = forecast.respond(multipliers)
        pull = (multipliers - damped).square() / (2 * rates.step_size)
        return value + (pull - multipliers * gaps).sum(-1), probs

    point = start.minimum(rates.cap)
    value, probs = measure(point)
    for _ in range(NEWTON_STEPS):
        slope = (point - damped) / rates.step_size - gaps + forecast.relief(probs)
        free = ~((point <= 0) & (slope > 0) | (point >= rates.cap) & (slope < 0))
        curvature = forecast.curvature(probs) * (free[:, :, None] & free[:, None, :])
        curvature = curvature + torch.diag_embed(1 / rates.step_size.expand_as(point))
        # Constraints come in any units, so solve with a unit diagonal.
        unit = curvature.diagonal(dim1=1, dim2=2).rsqrt()
        scaled = unit[:, :, None] * curvature * unit[:, None, :]
        direction = -unit * torch.linalg.solve_ex(scaled, unit * slope * free).result
        moving = ((rates.step_size * slope * free).abs() > 1e-4 * point).any(-1)
        if not moving.any():
            break
        for _ in range(HALVINGS):
            trial = (point + direction).clamp(min=0).minimum(rates.cap)
            trial_value, trial_probs = measure(trial)
            better = moving & (trial_value <= value + 0.1 * (slope * (trial - point)).sum(-1).clamp(max=0))
            point = torch.where(better[:, None], trial, point)
            value = torch.where(better, trial_value, value)
            probs = torch.where(better[:, None, None], trial_probs, probs)
            moving = moving & ~better
            if not moving.any():
                break
            direction = direction / 3
    return point
