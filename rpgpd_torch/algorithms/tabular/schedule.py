"""The step sizes of a table's updates: the default method's, in each signal's own scale, and the paper's."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rpgpd_torch.algorithms.rollouts import between
from rpgpd_torch.algorithms.settings import PaperRates, TableSettings
from rpgpd_torch.algorithms.tabular.critic import Estimate, Optimism
from rpgpd_torch.constraints import Budgets

# ητ: the share of the distance to the anchor that one update removes.
DAMPING = 0.3
# The share of an allowance that explores. The rest has no bonus, so the last policy is not an explorer.
EXPLORING = 0.75
# How far above the best step seen an optimistic value may rise. Near 1, a small sure reward hides a large one.
CEILING = 30.0
# The most that one update changes a multiplier, as a share of it.
GROWTH = 0.5
# The multipliers' cap, in reward scales per signal scale. It starts low, so exploration outlasts the budgets.
CAP = 1.0, 1e4
# From a baseline, this radius follows the exploring, in signal scales. What was never tried then counts as the worst,
# since `overspend` may have cut the exploring short.
CAUTION = -0.01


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


def fixed_or(fixed: float | None, adaptive: Tensor) -> Tensor:
    return adaptive if fixed is None else torch.full_like(adaptive, fixed)


@dataclass(frozen=True)
class TableConstants:
    """The constants that differ between on-policy and off-policy sampling, whose critics differ in noise.

    A pair runs geometrically from its first value to its last.

    Attributes:
        radius: The bonus radius while exploring, in signal scales.
        noise_radius: The least that radius may be, in standard deviations of one step.
        move: Roughly how far an update moves the logits, from `steady` of the allowance to its end.
        memory: The step size answers to the largest recent regret; this is how slowly that is forgotten.
        response: The share of a gap that one step of the multipliers may close. Unlimited under lookahead.
    """

    radius: tuple[float, float]
    noise_radius: float
    move: tuple[float, float]
    steady: float
    memory: float
    response: float


OFF_POLICY = TableConstants(
    radius=(0.3, 0.001), noise_radius=2.0, move=(2.0, 0.1), steady=EXPLORING, memory=0.0, response=0.05
)
ON_POLICY = TableConstants(
    radius=(0.03, 0.001), noise_radius=0.5, move=(0.6, 0.03), steady=0.0, memory=0.97, response=0.4
)


class TableSchedule:
    """A signal's scale is the range of one step's value plus the spread of its value among states.

    A rate that the user has fixed takes the place of the adaptive one.
    """

    def __init__(self, settings: TableSettings, budgets: Budgets, runs: int) -> None:
        self.settings, self.budgets = settings, budgets
        self.constants = ON_POLICY if settings.on_policy else OFF_POLICY
        self.last_radius = CAUTION if settings.baseline and not settings.on_policy else 0.0
        self.signs = budgets.signal_signs
        self.spread = self.signs.new_zeros(runs, len(self.signs))
        self.scale = torch.ones_like(self.spread)
        self.regret = self.signs.new_zeros(runs)

    def optimism(self, low: Tensor, high: Tensor, noise: Tensor, progress: float) -> Optimism:
        size = high - low
        size = torch.where(size > 0, size, 1.0)
        self.scale = size + self.spread
        broad = between(self.constants.radius, progress / EXPLORING) * self.scale
        radii = broad.maximum(self.constants.noise_radius * noise)
        radii = radii if progress < EXPLORING else self.last_radius * self.scale
        radii = self.signs * fixed_or(self.settings.bonus_radius, radii)
        return Optimism(radii, torch.cat([CEILING * size[:, :1], high[:, 1:]], dim=1))

    def rates(self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float) -> Rates:
        self.spread = _value_spread(estimate)
        errors = errors + 1e-6 * self.scale
        settings, step_size = self.settings, self._step_size(estimate, multipliers, errors, progress)
        if settings.tau:
            step_size = step_size.clamp(max=DAMPING / settings.tau)
        step_size = fixed_or(settings.step_size, step_size)
        tau = fixed_or(settings.tau, DAMPING / step_size)
        margins = settings.margin * errors[:, 1:]

        exchange_rate = self.scale[:, :1] / self.scale[:, 1:]
        dual_step_size = GROWTH * (multipliers + 0.01 * exchange_rate) / ((gaps + margins).abs() + errors[:, 1:])
        if not settings.lookahead:
            leverage = step_size[:, None] * estimate.action_variance()
            dual_step_size = 1 / (1 / dual_step_size + leverage / self.constants.response)
        dual_step_size = fixed_or(settings.dual_step_size, dual_step_size)
        cap = fixed_or(settings.multiplier_cap, exchange_rate * between(CAP, progress / EXPLORING))
        return Rates(step_size, tau, dual_step_size, (step_size * tau)[:, None], cap, margins)

    def _step_size(self, estimate: Estimate, multipliers: Tensor, errors: Tensor, progress: float) -> Tensor:
        """Divide by what a greedy step would gain per decision, but never by less than the noise."""
        constants = self.constants
        payoff = estimate.scalarize(multipliers * self.budgets.signs, torch.zeros_like(self.regret))
        regret = estimate.episode_sum(payoff.amax(2) - (estimate.probs * payoff).sum(2))
        self.regret = regret.maximum(constants.memory * self.regret)
        noise = errors[:, 0] + (multipliers * errors[:, 1:]).sum(-1) + 1e-4 * self.scale[:, 0]
        move = between(constants.move, (progress - constants.steady) / (1 - constants.steady))
        return move * estimate.occupancy.sum((1, 2)) / (self.regret + noise)


def _value_spread(estimate: Estimate) -> Tensor:
    """Return how much each signal's value varies among the states that are reached, `[run, signal]`."""
    unreached = (estimate.occupancy <= 0)[:, :, None]
    highest, lowest = (estimate.state_values.masked_fill(unreached, end) for end in (-math.inf, math.inf))
    return (highest.amax(3) - lowest.amin(3)).amax(1).clamp(min=0)


class PaperSchedule:
    """For signals in [0, 1]."""

    def __init__(self, constants: PaperRates, margin: float, budgets: Budgets, actions: int) -> None:
        self.constants, self.margin, self.signs = constants, margin, budgets.signal_signs
        self.entropy_radius = constants.bonus_radius * (1 + math.log(actions))
        self.dual_step_size = self.signs.new_tensor(constants.dual_step_size or constants.step_size)
        self.damping = self.signs.new_tensor(constants.step_size * constants.tau)
        self.cap = self.signs.new_tensor(constants.multiplier_cap or math.inf)

    def optimism(self, low: Tensor, high: Tensor, noise: Tensor, progress: float) -> Optimism:
        radii = (self.constants.bonus_radius * self.signs).expand_as(low)
        return Optimism(radii, high.clamp(min=1.0), self.entropy_radius)

    def rates(self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float) -> Rates:
        one = errors.new_ones(len(errors))
        step_size, tau = self.constants.step_size * one, self.constants.tau * one
        return Rates(step_size, tau, self.dual_step_size, self.damping, self.cap, self.margin * errors[:, 1:])
