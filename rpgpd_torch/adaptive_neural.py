"""The default method's settings for a neural learner, measured in the spread of each signal's advantages."""

import math

import torch
from torch import Tensor

from rpgpd_torch.actor.softmax import FORBIDDEN
from rpgpd_torch.adaptive import DAMPING, action_variance, between
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.ensemble import Optimism
from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.data.sample import Sample
from rpgpd_torch.dual import DualRates
from rpgpd_torch.schedule import Choices, Rates, chosen

# The bonus's weight beside each signal runs between these over the share of the allowance that explores.
RADIUS, EXPLORING = (2.0, 0.2), 0.5
# How far an update moves the logits, from `STEADY` of the allowance to its end.
MOVE, STEADY = (0.6, 0.03), 0.5
# Advantages smaller than this share of their sampling noise move the logits less.
NOISE = 0.05
# The anchor is flattened to keep this share of the greatest entropy, since a certain policy stops learning about
# the other actions and stops answering to its multipliers. The share falls to 0 over `COOLING` of the allowance.
ENTROPY, COOLING = 0.45, (0.6, 0.95)
# A price is one reward spread per signal spread. The multipliers' cap rises through these prices over the share
# `RISING` of the allowance, so exploration outlasts the budgets.
CAP, RISING = (0.03, 1000.0), 0.8
# One update changes a multiplier by at most `GROWTH` of itself plus `START` prices, and a gap of `QUIET` standard
# errors gets half of that. It closes at most the share `RESPONSE` of a gap.
GROWTH, START, QUIET, RESPONSE = 0.25, 0.3, 5.0, 0.5
# Beyond this many prices the signal already steers the policy. More mostly drowns the reward, so growth slows.
DOMINANT = 5.0
# The multipliers' anchor follows this much more slowly than the actor's. A network takes many updates to answer
# a new price, and meanwhile a faster anchor would wind the multiplier up far beyond the right one.
SLOWER = 4.0
# The margin takes at most this share of a budget. A rare cost in small batches would otherwise take all of it.
MOST_MARGIN = 0.6


class NeuralSchedule:
    saved = ("tempering",)

    def __init__(self, choices: Choices, budgets: Budgets) -> None:
        self.choices, self.budgets = choices, budgets
        self.room = torch.full_like(budgets.bounds, math.inf)
        self.tempering = budgets.signal_signs.new_full((), 0.01)

    def optimism(self, data: Sample, noise: Tensor, progress: float) -> Optimism:
        radius, budgets = self._radius(progress), self.budgets
        # A cost that is never negative cannot be brought below zero, and likewise a utility that is never positive.
        bounded = torch.where(budgets.signs < 0, data.low[:, 1:], data.high[:, 1:]) == 0
        self.room = torch.where(bounded, (-budgets.signs * budgets.bounds).clamp(min=0), math.inf)
        radii = radius * budgets.signal_signs[None]
        return Optimism(radii, data.low, data.high, exploring=radius > 0, tempering=self.tempering)

    def rates(self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float) -> Rates:
        spread, choices = estimate.spread, self.choices
        assert spread is not None
        self._temper(estimate, progress)
        step_size = self._step_size(estimate, spread, multipliers, progress)
        tau = torch.ones_like(step_size) * chosen(choices.tau, DAMPING / step_size)

        errors, price = (errors + 1e-4 * spread)[:, 1:], spread[:, :1] / spread[:, 1:]
        margins = (choices.margin * errors).minimum(MOST_MARGIN * self.room)
        pressure = multipliers / (1 + (gaps + margins > 0) * multipliers / (DOMINANT * price))
        growing = GROWTH * (pressure + START * price) / ((gaps + margins).abs() + QUIET * errors)
        dual_step_size = 1 / (1 / growing + step_size[:, None] * action_variance(estimate) / RESPONSE)
        dual = DualRates(
            torch.ones_like(price) * chosen(choices.dual_step_size, dual_step_size),
            (step_size * tau)[:, None],
            torch.ones_like(price) * chosen(choices.multiplier_cap, price * between(CAP, progress / RISING)),
        )
        return Rates(step_size, tau, dual, margins)

    def _step_size(self, estimate: Estimate, spread: Tensor, multipliers: Tensor, progress: float) -> Tensor:
        noise = (spread[:, 0].square() + (multipliers * spread[:, 1:]).square().sum(-1)).sqrt()
        payoff = estimate.scalarize(multipliers * self.budgets.signs, torch.zeros_like(noise))
        advantages = payoff - (estimate.probs * payoff).sum(2, keepdim=True)
        variance = estimate.episode_sum((estimate.probs * advantages.square()).sum(2)) / estimate.occupancy.sum((1, 2))
        move = between(MOVE, (progress - STEADY) / (1 - STEADY))
        step_size = move / (variance.sqrt() + NOISE * noise * math.hypot(1, self._radius(progress)))
        if self.choices.tau:
            step_size = step_size.clamp(max=DAMPING / self.choices.tau)
        return torch.ones_like(noise) * chosen(self.choices.step_size, step_size)

    def _temper(self, estimate: Estimate, progress: float) -> None:
        """Flatten the anchor more while the entropy is under its aim, and less while it is over."""
        allowed = (estimate.log_probs > FORBIDDEN / 2).sum(2)
        entropy = estimate.episode_sum(-(estimate.probs * estimate.log_probs).sum(2))[0]
        share = entropy / (estimate.episode_sum(allowed.log())[0] + 1e-6)
        warmth = min(max((COOLING[1] - progress) / (COOLING[1] - COOLING[0]), 0), 1)
        self.tempering = (self.tempering * (2 * (ENTROPY * warmth - share)).exp()).clamp(0.01 * warmth, warmth)

    def _radius(self, progress: float) -> float:
        return chosen(self.choices.bonus_radius, between(RADIUS, progress / EXPLORING) * (progress < EXPLORING))
