"""What a network's schedule does differently when some axes of the action are continuous."""

from dataclasses import replace

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.estimate import NetworkEstimate
from rpgpd_torch.data.options import Noise
from rpgpd_torch.dual.rates import Rates
from rpgpd_torch.schedules.network import NetworkSchedule
from rpgpd_torch.settings.resolved import FixedRates
from rpgpd_torch.spaces.axes import FIRST_DEVIATION, NODES

# The least that an update moves the means, in deviations.
LEAST_MOVE = 0.2
# A Gaussian's least and most deviation, by time. Noise is the first thing that a policy would give up, and a robot
# would stand still. Later a policy adapts to its noise, which then looks cheap, yet keeps it from being precise.
LEAST_DEVIATION, MOST_DEVIATION = {0.15: 0.4, 0.9: 1e-3}, {0.25: FIRST_DEVIATION, 0.7: 0.15}
# The share of the return that the noise may cost, by time. Without noise the critic sees no advantages.
ALLOWED_LOSS = {0.0: 1.0, 0.45: 0.3, 0.75: 0.01}
# The most that an update narrows a deviation, in its log, to keep within that share. It widens by half as much.
NARROWING = 0.15
# Between these times the noise comes to count as part of the policy: it is no longer steered, nor excused.
SETTLING = (0.75, 0.85)
# How many times the critic's estimate of the noise's part in a total is excused, at least and at most.
# The totals lag while the noise falls. More would keep the price low until the policy is too narrow to answer to it.
EXCUSED = (1.0, 1.3)
# Where noise is all of the loss, the critic's estimate of its part may be this many times too small.
DOUBT = 5.0
# Noise that costs under this share of the return may stay to the end, so it is not excused.
LASTING_LOSS = 0.03
# The multipliers' cap, in parities. A robot that is let run too fast is slow to find a way back.
CAP = (2.0, 8.0)


class GaussianSchedule(NetworkSchedule):
    """The last `continuous` axes are Gaussian. The noise is steered by what it costs, and priced as if it were gone."""

    def __init__(self, fixed: FixedRates, margin: float, budgets: Budgets, continuous: int) -> None:
        super().__init__(fixed, margin, budgets)
        self.continuous, self.cap = continuous, CAP

    def rates(
        self, estimate: NetworkEstimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float
    ) -> Rates:
        rates = super().rates(estimate, multipliers, gaps, errors, progress)
        _, losses, stake = self._noise_costs(estimate, multipliers)
        allowed = _at(progress, ALLOWED_LOSS) * stake / self.continuous
        # An entropy bonus of α widens an axis by η α / 2, until its noise costs α / 2 a step. That alone is slow, since
        # η is set by the means' advantages.
        bonus = rates.learning * rates.step_size * allowed / estimate.occupancy.sum()
        steering = NARROWING * ((allowed - losses) / (allowed + losses.abs())).clamp(max=0.5)
        widening = (bonus + _unsettled(progress) * steering).float()
        return replace(rates, noise=Noise(_at(progress, LEAST_DEVIATION), _at(progress, MOST_DEVIATION), widening))

    def _excused(self, estimate: NetworkEstimate, multipliers: Tensor, gaps: Tensor, progress: float) -> Tensor:
        gains, losses, stake = self._noise_costs(estimate, multipliers)
        return _unsettled(progress) * put_down_to_noise(gaps, (estimate.trust * gains)[:, 1:], losses.sum() / stake)

    def _move(self, estimate: NetworkEstimate, multipliers: Tensor, size: Tensor) -> Tensor:
        """A mean that follows the critic's errors walks away for good, so it moves by the real share of the advantages.

        Near an optimum the priced signals cancel, and their errors do not.
        """
        errors = (estimate.sizes * pad(multipliers, (1, 0), value=1.0)).square() * (1 - estimate.trust)
        return (1 - errors.sum(1) / (size.square() + 1e-30)).clamp(min=LEAST_MOVE)

    def _noise_costs(self, estimate: NetworkEstimate, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return what the noise costs each total `[signal]`, what each axis's costs the Lagrangian, and the stake."""
        advantages = (estimate.plain[0, :, :, NODES.index(0)] - estimate.state_values[0])[-self.continuous :]
        gains = self.budgets.signal_signs * (advantages @ estimate.occupancy[0, 0])
        # Where the budgets push the return down, training adds nothing to it, and what they are worth is at stake.
        stake = self.stake(estimate).maximum(multipliers @ self.budgets.bounds.abs()) + 1e-30
        return gains.sum(0), gains @ pad(multipliers[0], (1, 0), value=1.0), stake


def _unsettled(progress: float) -> float:
    return float(np.interp(progress, SETTLING, (1, 0)))


def _at(progress: float, values: dict[float, float]) -> float:
    """Run geometrically through values that are given by time."""
    return float(np.exp(np.interp(progress, list(values), np.log(list(values.values())))))


def put_down_to_noise(gaps: Tensor, by_noise: Tensor, lost_share: Tensor) -> Tensor:
    """Return the part of each gap that says nothing of the policy without its noise. A price rests while that is all.

    Args:
        by_noise: The noise's part in each total, `[run, constraint]`.
        lost_share: Of the return, to noise. Totals that are all noise are not known to within a budget.
    """
    passing = by_noise.clamp(min=0) * (1 - LASTING_LOSS / lost_share.clamp(min=LASTING_LOSS))
    least, most = (each * passing for each in EXCUSED)
    return gaps.clamp(least, most).lerp(gaps.clamp(min=0).minimum(DOUBT * passing), lost_share.clamp(0, 1))
