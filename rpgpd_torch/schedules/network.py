"""The default method's rates for a network, measured in the spread of each signal's advantages."""

import math

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.estimate import Estimate, NetworkEstimate
from rpgpd_torch.critic.optimism import Optimism
from rpgpd_torch.dual.rates import Rates
from rpgpd_torch.schedules.adaptive import between, final_rates, final_step_size, fixed_or
from rpgpd_torch.settings.resolved import FixedRates
from rpgpd_torch.spaces.actions import FORBIDDEN

# The bonus's weight beside each signal runs between these over the share of the allowance that explores.
RADIUS, EXPLORING = (2.0, 0.2), 0.5
# How far an update moves the logits, from `STEADY` of the allowance to its end.
MOVE, STEADY = (0.6, 0.03), 0.7
# Advantages smaller than this share of their sampling noise move the logits less.
NOISE = 0.05
# The anchor is flattened to keep this share of the greatest entropy, since a certain policy stops learning about
# the other actions and stops answering to its multipliers. The share falls to 0 over `COOLING` of the allowance.
ENTROPY, COOLING = 0.45, (0.6, 0.95)
# At parity, a priced signal's advantages are as large as the reward's. This is the multipliers' cap in parities,
# by the share of the allowance spent. It starts low, so exploration outlasts the budgets. It stays near parity for
# long, because some costs only fall as the task is learnt, and a higher price would drown the reward that teaches it.
CAP = {0.0: 0.03, 0.35: 1.0, 0.7: 2.5, 0.95: 30.0}
# One update changes a multiplier by at most `GROWTH` of itself plus `START` reward spreads per signal spread, and a
# gap of `QUIET` standard errors gets half of that. It closes at most the share `RESPONSE` of a gap.
GROWTH, START, QUIET, RESPONSE = 0.25, 0.3, 5.0, 0.5
# Beyond this many parities the signal already steers the policy. More mostly drowns the reward, so growth slows.
DOMINANT = 5.0
# The multipliers' anchor follows this much more slowly than the actor's. A network takes many updates to answer
# a new price, and meanwhile a faster anchor would wind the multiplier up far beyond the right one.
SLOWER = 4.0
# The margin takes at most this share of a budget. A rare cost in small batches would otherwise take all of it.
MOST_MARGIN = 0.6
# The margin is phased in over this part of the allowance. Early totals are too noisy to measure one by.
CAREFUL = 0.4, 0.65


class NetworkSchedule:
    def __init__(self, fixed: FixedRates, margin: float, budgets: Budgets) -> None:
        self.fixed, self.margin, self.budgets = fixed, margin, budgets
        self.room = torch.full_like(budgets.bounds, math.inf)
        self.tempering = budgets.signal_signs.new_full((), 0.01)

    def optimism(self, low: Tensor, high: Tensor, noise: Tensor, progress: float) -> Optimism:
        radius, budgets = self._radius(progress), self.budgets
        # A cost that is never negative cannot be brought below zero, and likewise a utility that is never positive.
        bounded = torch.where(budgets.signs < 0, low[:, 1:], high[:, 1:]) == 0
        self.room = torch.where(bounded, (-budgets.signs * budgets.bounds).clamp(min=0), math.inf)
        radii = radius * budgets.signal_signs[None]
        return Optimism(radii, low, high, exploring=radius > 0, tempering=self.tempering)

    def rates(
        self, estimate: NetworkEstimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float
    ) -> Rates:
        spread = estimate.spread
        self._temper(estimate, progress)
        step_size = final_step_size(self.fixed, self._step_size(estimate, spread, multipliers, progress))

        errors, price = (errors + 1e-4 * spread)[:, 1:], spread[:, :1] / spread[:, 1:]
        margins = (self.margin * errors).minimum(MOST_MARGIN * self.room) * _ramp(CAREFUL, progress)
        pull = _pull(estimate) + NOISE * spread
        parity = pull[:, :1] / pull[:, 1:]
        pressure = multipliers / (1 + (gaps + margins > 0) * multipliers / (DOMINANT * parity))
        growing = GROWTH * (pressure + START * price) / ((gaps + margins).abs() + QUIET * errors)
        dual_step_size = 1 / (1 / growing + step_size[:, None] * estimate.action_variance() / RESPONSE)
        cap = parity * math.exp(np.interp(progress, list(CAP), np.log(list(CAP.values()))))
        return final_rates(self.fixed, step_size, dual_step_size, cap, margins)

    def _step_size(self, estimate: Estimate, spread: Tensor, multipliers: Tensor, progress: float) -> Tensor:
        noise = (spread[:, 0].square() + (multipliers * spread[:, 1:]).square().sum(-1)).sqrt()
        payoff = estimate.scalarize(multipliers * self.budgets.signs, torch.zeros_like(noise))
        advantages = payoff - (estimate.probs * payoff).sum(2, keepdim=True)
        variance = estimate.episode_sum((estimate.probs * advantages.square()).sum(2)) / estimate.occupancy.sum((1, 2))
        move = between(MOVE, (progress - STEADY) / (1 - STEADY))
        return move / (variance.sqrt() + NOISE * noise * math.hypot(1, self._radius(progress)))

    def _temper(self, estimate: Estimate, progress: float) -> None:
        """Flatten the anchor more while the entropy is under its aim, and less while it is over."""
        allowed = (estimate.log_probs > FORBIDDEN / 2).sum(2)
        entropy = estimate.episode_sum(-(estimate.probs * estimate.log_probs).sum(2))[0]
        share = entropy / (estimate.episode_sum(allowed.log())[0] + 1e-6)
        warmth = 1 - _ramp(COOLING, progress)
        self.tempering = (self.tempering * (2 * (ENTROPY * warmth - share)).exp()).clamp(0.01 * warmth, warmth)

    def _radius(self, progress: float) -> float:
        fading = between(RADIUS, progress / EXPLORING) if progress < EXPLORING else 0.0
        return fixed_or(self.fixed.bonus_radius, fading)


def _ramp(ends: tuple[float, float], progress: float) -> float:
    return float(np.interp(progress, ends, (0, 1)))


def _pull(estimate: Estimate) -> Tensor:
    """Return the root mean square of each signal's learnt advantages, `[run, signal]`."""
    advantages = estimate.plain - estimate.state_values[:, :, :, None]
    weight = estimate.occupancy[:, :, None] * estimate.probs
    return ((weight[:, :, None] * advantages.square()).sum((1, 3, 4)) / weight.sum((1, 2, 3))[:, None]).sqrt()
