"""The default method's rates for a network, measured in the size of each signal's advantages.

A pair of values runs geometrically from the first to the last. A time is a share of the allowance.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.estimate import NetworkEstimate
from rpgpd_torch.critic.optimism import Optimism
from rpgpd_torch.dual.rates import Rates
from rpgpd_torch.schedules.adaptive import between, final_rates, final_step_size, fixed_or
from rpgpd_torch.settings.resolved import FixedRates

# Exploring ends at this time. What is kept for its sake is kept in full for the first half of it.
EXPLORING = 0.5
# The bonus's weight beside each signal, while exploring. There is none after that.
RADIUS = (2.0, 0.5)
# The share of its foresight that a discounting critic uses, while exploring. A robot that fears falls from the start
# learns to stand still, and one that never does keeps falling.
FORESIGHT = (0.2, 1.0)
# How far an update moves the logits. Advantages smaller than the share `NOISE` of their sampling noise move them less.
MOVE, NOISE = 0.6, 0.05
# From the time `STEADY` the share of its step that the actor takes falls, so that fresh episodes can judge it.
LEARNING, STEADY = (1.0, 0.003), 0.62
# The policy keeps this share of the greatest entropy, since a certain one stops learning about the other actions and
# stops answering to its multipliers. The share falls to 0 as exploring ends.
ENTROPY = 0.5
# The multipliers' cap, in parities. At parity a priced signal's advantages are as large as the reward's, so there is no
# price before a reward is found, and any price above it lowers the cost. A far higher one only drowns the reward.
CAP = (0.4, 8.0)
# One update changes a multiplier by at most this share, and by half of it for a gap of `QUIET` standard errors.
GROWTH, QUIET = 0.4, 7.0
# A wider margin shortens the certificate's trial. It is widened up to `WIDEST` times, as long as its price is within
# the share `CHEAP` of the return, and of what training has added to it.
WIDEST, CHEAP = 3.0, 0.005


def while_exploring(progress: float) -> float:
    """Return 1 in the first half of exploring, and then less, down to 0 at its end."""
    return float(np.interp(progress, (EXPLORING / 2, EXPLORING), (1, 0)))


class NetworkSchedule:
    """`tempering` is how far the anchor is flattened and the steps are shortened, to hold the entropy up."""

    def __init__(self, fixed: FixedRates, margin: float, budgets: Budgets) -> None:
        self.fixed, self.margin, self.budgets, self.cap = fixed, margin, budgets, CAP
        self.room = torch.full_like(budgets.bounds, math.inf)
        self.tempering = budgets.signal_signs.new_zeros(())
        self.worst_return = budgets.signal_signs.new_full((1,), math.inf)

    def optimism(self, low: Tensor, high: Tensor, noise: Tensor, progress: float) -> Optimism:
        budgets = self.budgets
        # A cost that is never negative cannot be brought below zero, and likewise a utility that is never positive.
        bounded = (torch.where(budgets.signs < 0, low[:, 1:], high[:, 1:]) == 0) | budgets.are_shares
        self.room = torch.where(bounded, (-budgets.signs * budgets.bounds).clamp(min=0), math.inf)
        fading = between(RADIUS, progress / EXPLORING) if progress < EXPLORING else 0.0
        radius = fixed_or(self.fixed.bonus_radius, fading)
        return Optimism(
            radius * budgets.signal_signs[None],
            low,
            high,
            exploring=radius > 0,
            tempering=self.tempering,
            centring=while_exploring(progress),
            foresight=between(FORESIGHT, progress / EXPLORING),
        )

    def rates(
        self, estimate: NetworkEstimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float
    ) -> Rates:
        self._temper(estimate, progress)
        step_size = final_step_size(self.fixed, self._step_size(estimate, multipliers))
        learning = 1.0 if self.fixed.step_size else between(LEARNING, (progress - STEADY) / (1 - STEADY))

        errors = errors + 1e-4 * estimate.spread
        errors, with_doubt = errors[:, 1:], (errors.square() + estimate.doubt**2).sqrt()[:, 1:]
        self.worst_return = self.worst_return.minimum(estimate.totals[:, 0])
        cheap = (CHEAP * self.stake(estimate)[:, None] / multipliers).nan_to_num(0.0)
        margins = cheap.clamp(self.margin * with_doubt, WIDEST * self.margin * with_doubt)
        # The landing leaves a total alone within a band. Evidence lags, so one that rises to its aim would pass it.
        margins = (-gaps).clamp(margins, margins + (1 - learning) * self.margin * errors)
        # A rare cost in a short run would otherwise lose its whole budget to the margin.
        margins = margins.minimum(self.room / 2)
        pull = estimate.pull() + NOISE / 10 * estimate.spread
        parity = pull[:, :1] / pull[:, 1:]
        excused = self._excused(estimate, multipliers, gaps + margins, progress)
        dual_step_size = GROWTH * (multipliers + parity / 10) / ((gaps + margins - excused).abs() + QUIET * errors)
        cap = parity * between(self.cap, progress)
        rates = final_rates(self.fixed, step_size, dual_step_size, cap, margins)
        return replace(rates, learning=learning, excused=excused)

    def stake(self, estimate: NetworkEstimate) -> Tensor:
        """Return the size of the return or of what training has added to it, whichever is less, `[run]`."""
        return (estimate.totals[:, 0] - self.worst_return).minimum(estimate.totals[:, 0].abs())

    def _excused(self, estimate: NetworkEstimate, multipliers: Tensor, gaps: Tensor, progress: float) -> Tensor | float:
        """Return the part of each gap that the multipliers ignore."""
        return 0.0

    def _move(self, estimate: NetworkEstimate, multipliers: Tensor, size: Tensor) -> Tensor | float:
        """Return how far to move the logits, given the `size` of the Lagrangian's advantages."""
        return MOVE

    def _step_size(self, estimate: NetworkEstimate, multipliers: Tensor) -> Tensor:
        spread = estimate.spread
        noise = (spread[:, 0].square() + (multipliers * spread[:, 1:]).square().sum(-1)).sqrt()
        size = estimate.size(estimate.scalarize(multipliers * self.budgets.signs, torch.zeros_like(noise)))
        return self._move(estimate, multipliers, size) * (1 - self.tempering) ** 2 / (size + NOISE * noise)

    def _temper(self, estimate: NetworkEstimate, progress: float) -> None:
        """Temper more while the entropy is under its aim, and less while it is over."""
        entropy, most = (estimate.episode_sum(each)[0] for each in estimate.entropies)
        share = entropy / (most + 1e-6)
        aim = ENTROPY * while_exploring(progress)
        self.tempering = (self.tempering + (aim - share) / 2).clamp(0, 0.5) if aim else 0 * self.tempering
