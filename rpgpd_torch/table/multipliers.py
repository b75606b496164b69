"""The damped Lagrange multipliers."""

import torch
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.table.estimate import Estimate
from rpgpd_torch.table.rates import Rates


class Dual:
    """Multipliers `[run, constraint]`, pulled toward an anchor that follows them at `anchor_rate`."""

    def __init__(self, runs: int, budgets: Budgets, anchor_rate: float) -> None:
        self.budgets, self.anchor_rate = budgets, anchor_rate
        self.multipliers = budgets.bounds.new_zeros(runs, len(budgets))
        self.anchor = torch.zeros_like(self.multipliers)

    def step(self, estimate: Estimate, gaps: Tensor, rates: Rates) -> Tensor:
        """Raise each multiplier by its constraint's gap, `[run, constraint]`.

        Returns:
            The increments that the actor's logits should take: η times the Q of the regularised Lagrangian,
            `[run, stage, action, state]`. As in the paper, it is priced by the multipliers from before the step.
        """
        increments = self._increments(estimate, rates, self.multipliers)
        raised = self._damped(rates) + rates.dual_step_size * (gaps + rates.margins)
        self._move_to(raised.clamp(min=0).minimum(rates.cap))
        return increments

    def _increments(self, estimate: Estimate, rates: Rates, multipliers: Tensor) -> Tensor:
        values = estimate.scalarize(multipliers * self.budgets.signs, rates.tau)
        return values.mul_(rates.step_size[:, None, None, None])

    def _damped(self, rates: Rates) -> Tensor:
        return self.multipliers - rates.damping * (self.multipliers - self.anchor)

    def _move_to(self, multipliers: Tensor) -> None:
        self.multipliers = multipliers
        self.anchor = self.anchor.lerp(multipliers, self.anchor_rate)
