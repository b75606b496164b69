"""The default method's settings, measured in each signal's observed scale so that its units do not matter."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.ensemble import Optimism
from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.data.transitions import Transitions
from rpgpd_torch.dual import DualRates
from rpgpd_torch.schedule import Choices, Rates, chosen

# The share of an allowance that explores. The rest has no bonus, so the last policy is not an explorer.
EXPLORING = 0.75
# ητ: the share of the distance to the anchor that one update removes.
DAMPING = 0.3
# How far above the best step seen an optimistic value may rise. Near 1, a small sure reward hides a large one.
CEILING = 30.0
# One update changes a multiplier by at most this share of itself.
GROWTH = 0.5
# The multipliers' cap, in reward scales per signal scale. It starts low, so exploration outlasts the budgets.
CAP = 1.0, 1e4


@dataclass(frozen=True)
class Pace:
    """What depends on how noisy the critic is. A pair runs geometrically from its first value to its last.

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


OFF_POLICY = Pace(radius=(0.3, 0.001), noise_radius=2.0, move=(2.0, 0.1), steady=EXPLORING, memory=0.0, response=0.05)
ON_POLICY = Pace(radius=(0.03, 0.001), noise_radius=0.5, move=(0.6, 0.03), steady=0.0, memory=0.97, response=0.4)


def between(ends: tuple[float, float], share: float) -> float:
    first, last = ends
    return first * (last / first) ** min(max(share, 0.0), 1.0)


class AdaptiveSchedule:
    """A signal's scale is the range of one step's value plus the spread of its value among states."""

    saved = ("spread", "regret")

    def __init__(self, choices: Choices, budgets: Budgets, runs: int, pace: Pace, *, lookahead: bool) -> None:
        self.choices, self.budgets, self.pace, self.lookahead = choices, budgets, pace, lookahead
        self.signs = budgets.signal_signs
        self.spread = self.signs.new_zeros(runs, len(self.signs))
        self.scale = torch.ones_like(self.spread)
        self.regret = self.signs.new_zeros(runs)

    def optimism(self, data: Transitions, noise: Tensor, progress: float) -> Optimism:
        size = data.high - data.low
        size = torch.where(size > 0, size, 1.0)
        self.scale = size + self.spread
        broad = between(self.pace.radius, progress / EXPLORING) * self.scale
        radii = broad.maximum(self.pace.noise_radius * noise) * (progress < EXPLORING)
        radii = (self.signs * chosen(self.choices.bonus_radius, radii)).expand_as(size)
        return Optimism(radii, data.low, torch.cat([CEILING * size[:, :1], data.high[:, 1:]], dim=1))

    def rates(self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float) -> Rates:
        self.spread = _value_spread(estimate)
        errors = errors + 1e-6 * self.scale
        step_size = chosen_step_size(self.choices, self._step_size(estimate, multipliers, errors, progress))
        margins = self.choices.margin * errors[:, 1:]

        price = self.scale[:, :1] / self.scale[:, 1:]
        dual_step_size = GROWTH * (multipliers + 0.01 * price) / ((gaps + margins).abs() + errors[:, 1:])
        if not self.lookahead:
            leverage = step_size[:, None] * action_variance(estimate)
            dual_step_size = 1 / (1 / dual_step_size + leverage / self.pace.response)
        cap = price * between(CAP, progress / EXPLORING)
        return chosen_rates(self.choices, step_size, dual_step_size, cap, margins)

    def _step_size(self, estimate: Estimate, multipliers: Tensor, errors: Tensor, progress: float) -> Tensor:
        """Divide by what a greedy step would gain per decision, but never by less than the noise."""
        pace = self.pace
        payoff = estimate.scalarize(multipliers * self.budgets.signs, torch.zeros_like(self.regret))
        regret = estimate.episode_sum(payoff.amax(2) - (estimate.probs * payoff).sum(2))
        self.regret = regret.maximum(pace.memory * self.regret)
        noise = errors[:, 0] + (multipliers * errors[:, 1:]).sum(-1) + 1e-4 * self.scale[:, 0]
        move = between(pace.move, (progress - pace.steady) / (1 - pace.steady))
        return move * estimate.occupancy.sum((1, 2)) / (self.regret + noise)


def chosen_step_size(choices: Choices, adaptive: Tensor) -> Tensor:
    """Return the user's step size, or else the adaptive one, shortened to suit the user's τ."""
    if choices.tau:
        adaptive = adaptive.clamp(max=DAMPING / choices.tau)
    return torch.ones_like(adaptive) * chosen(choices.step_size, adaptive)


def chosen_rates(choices: Choices, step_size: Tensor, dual_step_size: Tensor, cap: Tensor, margins: Tensor) -> Rates:
    """Put the user's τ, dual step size and cap in place of the adaptive ones."""
    tau = torch.ones_like(step_size) * chosen(choices.tau, DAMPING / step_size)
    dual = DualRates(
        torch.ones_like(cap) * chosen(choices.dual_step_size, dual_step_size),
        (step_size * tau)[:, None],
        torch.ones_like(cap) * chosen(choices.multiplier_cap, cap),
    )
    return Rates(step_size, tau, dual, margins)


def _value_spread(estimate: Estimate) -> Tensor:
    """Return how much each signal's value varies among the states that are reached, `[run, signal]`."""
    unreached = (estimate.occupancy <= 0)[:, :, None]
    highest, lowest = (estimate.state_values.masked_fill(unreached, end) for end in (-math.inf, math.inf))
    return (highest.amax(3) - lowest.amin(3)).amax(1).clamp(min=0)


def action_variance(estimate: Estimate) -> Tensor:
    """Bound how fast each total answers to its multiplier, per unit of step size, `[run, constraint]`.

    Constraints that pull the same way answer to one another's multipliers too, so their correlations add up.
    """
    advantages = (estimate.plain - estimate.state_values[:, :, :, None])[:, :, 1:]
    weight = estimate.occupancy[:, :, None] * estimate.probs
    covariance = torch.einsum("rhas,rhcas,rhdas->rcd", weight, advantages, advantages)
    deviation = covariance.diagonal(dim1=1, dim2=2).sqrt()
    return deviation * (covariance.abs() / deviation[:, None]).nan_to_num(0.0).sum(-1)
