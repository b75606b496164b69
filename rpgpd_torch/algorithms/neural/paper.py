"""`method: paper` on neural features: constant rates, entropy in the values, and multipliers damped toward zero."""

from dataclasses import replace

import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.actor import Lagrangian, entropy_of, masked_log_softmax
from rpgpd_torch.algorithms.neural.algorithm import NeuralAlgorithm
from rpgpd_torch.algorithms.neural.multipliers import Forecast
from rpgpd_torch.algorithms.neural.replay import Steps
from rpgpd_torch.algorithms.neural.schedule import Schedule
from rpgpd_torch.algorithms.settings import PaperRates


class PaperAlgorithm(NeuralAlgorithm):
    """The actor takes one step a round, at no shift. The last component holds both the bonuses and the entropy."""

    largest_shift = 0.0

    @property
    def rates(self) -> PaperRates:
        assert isinstance(self.settings.rates, PaperRates)
        return self.settings.rates

    def schedule(self, time: float) -> Schedule:
        return Schedule(0.0, (1e9, 1e9), self.rates.bonus_radius)

    def _fits_for(self, steps: int, share: float) -> float:
        return 1

    def _step_multipliers(self, forecast: Forecast, margins: Tensor) -> None:
        rates, dual = self.rates, self.dual
        gaps = (dual.budgets.gaps(self.totals.mean) + margins).float()
        raised = (1 - rates.step_size * rates.tau) * dual.centre + (rates.dual_step_size or rates.step_size) * gaps
        dual.cap = torch.full_like(raised, rates.multiplier_cap or torch.inf)
        dual.centre = raised.clamp(min=0).minimum(dual.cap)

    def _policy_step(self, steps: Steps, at: Lagrangian, schedule: Schedule) -> tuple[Tensor, Tensor]:
        step_size, tau = self.rates.step_size, self.rates.tau
        logits = (1 - step_size * tau) * at.log_probs + step_size * at.values
        return logits, at.means + step_size * schedule.std**2 * at.slopes

    def _recentre(self, forecast: Forecast, schedule: Schedule) -> Tensor:
        return torch.ones_like(forecast.sizes[0])

    def _with_components(self, steps: Steps, schedule: Schedule) -> Steps:
        signals, axes = super()._with_components(steps, schedule).signals, self.axes
        logits, _ = axes.split(self.shifted.anchor.blocks(steps)[:, 0])
        entropy = entropy_of(masked_log_softmax(logits, axes.allowed(steps.masks))) * steps.weights
        # Every component is optimistic by the same width, so the bonus is worth the sum of their weights.
        signals[:, -1] = schedule.bonus * (1 + self.dual.centre.sum()) * signals[:, -1] + self.rates.tau * entropy
        return replace(steps, signals=signals)
