"""The settings of each update: constant for the paper's method, adapted to the problem for the default."""

import math
from dataclasses import dataclass
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.ensemble import Optimism
from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.data.transitions import Transitions
from rpgpd_torch.dual import DualRates

PAPER_TAU = 0.02


@dataclass(frozen=True)
class Rates:
    """`step_size` and `tau` are `[run]`; `margins`, in each signal's units, is `[run, constraint]`."""

    step_size: Tensor
    tau: Tensor
    dual: DualRates
    margins: Tensor


@dataclass(frozen=True)
class Choices:
    """What the user fixed, in the problem's own units. None leaves a setting to the schedule."""

    step_size: float | None = None
    tau: float | None = None
    dual_step_size: float | None = None
    multiplier_cap: float | None = None
    bonus_radius: float | None = None
    margin: float | None = None


class Schedule(Protocol):
    """`progress` runs from 0 to 1 over the allowance."""

    def optimism(self, data: Transitions, noise: Tensor, progress: float) -> Optimism: ...

    def rates(
        self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float
    ) -> Rates:
        """`gaps` is `[run, constraint]`; `errors`, the standard errors of the totals, is `[run, signal]`."""


T = TypeVar("T")


def _chosen(choice: float | None, default: T) -> float | T:
    return default if choice is None else choice


class PaperSchedule:
    """Constant settings, for signals in [0, 1]."""

    def __init__(self, choices: Choices, budgets: Budgets, actions: int) -> None:
        assert choices.step_size is not None and choices.tau is not None and choices.bonus_radius is not None
        self.signs = budgets.signal_signs
        self.step_size, self.tau, self.radius = choices.step_size, choices.tau, choices.bonus_radius
        self.entropy_radius = self.radius * (1 + math.log(actions))
        self.margin = _chosen(choices.margin, 0.0)
        dual = _chosen(choices.dual_step_size, self.step_size), self.step_size * self.tau
        self.dual = DualRates(*self.signs.new_tensor([*dual, _chosen(choices.multiplier_cap, math.inf)]))

    def optimism(self, data: Transitions, noise: Tensor, progress: float) -> Optimism:
        radii = (self.radius * self.signs).expand_as(data.low)
        return Optimism(radii, data.low, data.high.clamp(min=1.0), self.entropy_radius)

    def rates(
        self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float
    ) -> Rates:
        one = errors.new_ones(len(errors))
        return Rates(self.step_size * one, self.tau * one, self.dual, self.margin * errors[:, 1:])


DAMPING = 0.3
FIRST_RADIUS, LAST_RADIUS, EXPLORING = 0.3, 0.001, 0.7
FIRST_MOVE, LAST_MOVE = 1.0, 0.1
GROWTH = 0.5
FIRST_CAP, LAST_CAP = 1.0, 1e4
MARGIN = 4.0
NOISE = 1.0
CEILING = 30.0
NOISE_RADIUS = 2.0
COST_OPTIMISM = 1.0


def _between(first: float, last: float, share: float) -> float:
    return first * (last / first) ** min(max(share, 0.0), 1.0)


class AdaptiveSchedule:
    """Settings measured in the observed scale of each signal, so that its units do not matter."""

    def __init__(self, choices: Choices, budgets: Budgets, runs: int) -> None:
        self.choices, self.budgets = choices, budgets
        self.signs = budgets.signal_signs
        self.spread = self.signs.new_zeros(runs, len(self.signs))
        self.scale = torch.ones_like(self.spread)

    def optimism(self, data: Transitions, noise: Tensor, progress: float) -> Optimism:
        size = data.high - data.low
        size = torch.where(size > 0, size, 1.0)
        self.scale = size + self.spread
        broad = _between(FIRST_RADIUS, LAST_RADIUS, progress / EXPLORING) * self.scale
        radii = broad.maximum(NOISE_RADIUS * noise) * (progress < EXPLORING)
        radii = self.signs * _chosen(self.choices.bonus_radius, radii)
        radii = radii.expand_as(size).clone()
        radii[:, 1:] *= COST_OPTIMISM
        high = torch.where(self.signs > 0, CEILING * size, data.high)
        return Optimism(radii, data.low, high)

    def rates(
        self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float
    ) -> Rates:
        probs = estimate.log_probs.exp()
        self.spread = _value_spread(estimate, probs)
        errors = errors + 1e-6 * self.scale
        payoff = estimate.scalarize(multipliers * self.budgets.signs, torch.zeros_like(errors[:, 0]))
        regret = estimate.episode_sum(payoff.amax(2) - (probs * payoff).sum(2))
        move = _between(FIRST_MOVE, LAST_MOVE, (progress - EXPLORING) / (1 - EXPLORING))
        noise = errors[:, 0] + (multipliers * errors[:, 1:]).sum(-1)
        step_size = move * estimate.occupancy.sum((1, 2)) / (regret + NOISE * noise + 1e-4 * self.scale[:, 0])
        one = torch.ones_like(step_size)
        if self.choices.tau:
            step_size = step_size.clamp(max=DAMPING / self.choices.tau)
        step_size = one * _chosen(self.choices.step_size, step_size)
        tau = one * _chosen(self.choices.tau, DAMPING / step_size)

        margins = _chosen(self.choices.margin, MARGIN) * errors[:, 1:]
        price = self.scale[:, :1] / self.scale[:, 1:]
        dual_step_size = GROWTH * (multipliers + 0.01 * price) / ((gaps + margins).abs() + errors[:, 1:])
        cap = price * _between(FIRST_CAP, LAST_CAP, progress / EXPLORING)
        dual = DualRates(
            torch.ones_like(cap) * _chosen(self.choices.dual_step_size, dual_step_size),
            (step_size * tau)[:, None],
            torch.ones_like(cap) * _chosen(self.choices.multiplier_cap, cap),
        )
        return Rates(step_size, tau, dual, margins)


def _value_spread(estimate: Estimate, probs: Tensor) -> Tensor:
    """Return how much each signal's value varies among the states that are reached, `[run, signal]`."""
    values = (probs[:, :, None] * estimate.plain).sum(3)
    unreached = (estimate.occupancy <= 0)[:, :, None]
    highest, lowest = values.masked_fill(unreached, -math.inf), values.masked_fill(unreached, math.inf)
    return (highest.amax(3) - lowest.amin(3)).amax(1).clamp(min=0)
