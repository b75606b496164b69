"""The paper's constant step sizes and bonus radius."""

import math

from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.settings.resolved import PaperRates
from rpgpd_torch.table.estimate import Estimate
from rpgpd_torch.table.optimism import Optimism
from rpgpd_torch.table.rates import Rates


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
        return Optimism(radii, low, high.clamp(min=1.0), self.entropy_radius)

    def rates(self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float) -> Rates:
        one = errors.new_ones(len(errors))
        return Rates(
            step_size=self.constants.step_size * one,
            tau=self.constants.tau * one,
            dual_step_size=self.dual_step_size,
            damping=self.damping,
            cap=self.cap,
            margins=self.margin * errors[:, 1:],
        )
