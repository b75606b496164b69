"""What a network's schedule does differently when some axes of the action are continuous."""

from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.estimate import NetworkEstimate
from rpgpd_torch.critic.optimism import Optimism
from rpgpd_torch.data.options import Noise
from rpgpd_torch.dual.rates import Rates
from rpgpd_torch.schedules.adaptive import between
from rpgpd_torch.schedules.network import EXPLORING, NetworkSchedule, while_exploring
from rpgpd_torch.settings.resolved import FixedRates
from rpgpd_torch.spaces.actions import FORBIDDEN
from rpgpd_torch.spaces.axes import NODES

# How many deviations an update moves the means, if the advantages hold on fresh episodes.
MOVE = 1.0
# A Gaussian's least deviation. Left alone, noise is the first thing that a policy gives up,
# and a robot learns to stand still.
DEVIATION = (0.4, 1e-3)
# Noise that costs less than this share of the return is kept, since without it the critic sees no advantages.
CHEAP_NOISE = 0.004
# The multipliers' cap, in parities. A robot that is let run too fast is slow to find a way back.
CAP = (2.0, 8.0)


class GaussianSchedule(NetworkSchedule):
    """The last `continuous` axes are Gaussian."""

    def __init__(self, fixed: FixedRates, margin: float, budgets: Budgets, continuous: int) -> None:
        super().__init__(fixed, margin, budgets)
        self.continuous, self.cap = continuous, CAP

    def optimism(self, low: Tensor, high: Tensor, noise: Tensor, progress: float) -> Optimism:
        return replace(super().optimism(low, high, noise, progress), centring=while_exploring(progress))

    def rates(
        self, estimate: NetworkEstimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float
    ) -> Rates:
        rates = super().rates(estimate, multipliers, gaps, errors, progress)
        # An entropy bonus of α widens an axis by η α / 2, until its noise costs α / 2 a step.
        half_bonus = CHEAP_NOISE * self.stake(estimate) / (estimate.occupancy.sum() * self.continuous)
        least_deviation = between(DEVIATION, (progress - EXPLORING / 2) / (1 - EXPLORING / 2))
        noise = Noise(least_deviation, widening=(rates.learning * rates.step_size * half_bonus).float())
        return replace(rates, noise=noise, excused=rates.learning * self._excused(estimate, gaps + rates.margins))

    def _move(self, estimate: NetworkEstimate, multipliers: Tensor) -> Tensor:
        """A mean that follows noise walks away for good, so it moves only as far as the priced signals are trusted."""
        weights = (estimate.sizes * pad(multipliers, (1, 0), value=1.0)).square() + 1e-30
        return MOVE * (weights * estimate.trust).sum(1) / weights.sum(1)

    def _excused(self, estimate: NetworkEstimate, gaps: Tensor) -> Tensor:
        """Return the part of each gap that is due to the Gaussians' noise, which no price lowers while it is held.

        It counts double, since a total that is nearly all noise is not known to within a budget.
        """
        log_probs = estimate.log_probs.clone()
        log_probs[:, -self.continuous :] = FORBIDDEN
        log_probs[:, -self.continuous :, NODES.index(0)] = 0
        return 2 * (self.budgets.signs * estimate.change(log_probs)[:, 1:]).minimum(gaps).clamp(min=0)
