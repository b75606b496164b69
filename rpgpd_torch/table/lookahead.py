"""The implicit step of the multipliers: they answer to the next policy rather than the current one."""

from collections.abc import Callable

import torch
from einops import rearrange
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.table.estimate import Estimate
from rpgpd_torch.table.multipliers import Dual
from rpgpd_torch.table.rates import Rates

# The least occupancy of a state that the forecast counts. Rarer ones cannot move a total enough to matter.
NEGLIGIBLE_OCCUPANCY = 1e-7
NEWTON_STEPS, HALVINGS = 12, 12


class LookaheadDual(Dual):
    """The new multipliers price the actor's step, and the gap is that of the policy which they lead to.

    This stays stable at any step size.

    Args:
        project: Maps increments to those that the actor would really take.
    """

    def __init__(self, runs: int, budgets: Budgets, anchor_rate: float, project: Callable[[Tensor], Tensor]) -> None:
        super().__init__(runs, budgets, anchor_rate)
        self.project = project

    def step(self, estimate: Estimate, gaps: Tensor, rates: Rates) -> Tensor:
        increments = self.project(self._increments(estimate, rates, self.multipliers))
        if not len(self.budgets):
            return increments
        forecast = Forecast(estimate, increments, self.multipliers, self.budgets.signs, rates.step_size)
        self._move_to(_implicit_step(self.multipliers, self._damped(rates), gaps + rates.margins, rates, forecast))
        return forecast.increments(self.multipliers)


class Forecast:
    """What the actor's next step will do to each constraint, as a function of the multipliers.

    It is the performance difference lemma, with the current policy's occupancy in place of the next one's.

    Args:
        increments: `[run, stage, action, state]`, the logit step at `multipliers`.
        multipliers: `[run, constraint]`.
        signs: `[constraint]`, +1 where more of the signal is better.
        step_size: `[run]`, the actor's.
    """

    def __init__(
        self, estimate: Estimate, increments: Tensor, multipliers: Tensor, signs: Tensor, step_size: Tensor
    ) -> None:
        self.estimate, self.base, self.start = estimate, increments, multipliers
        self.signs, self.step_size = signs, step_size
        stage, state = (estimate.occupancy.amax(0) > NEGLIGIBLE_OCCUPANCY).nonzero(as_tuple=True)

        def cells(values: Tensor) -> Tensor:
            picked = values[:, stage, ..., state]
            return rearrange(picked, "cell run ... -> run ... cell").contiguous()

        self.weight = estimate.occupancy[:, stage, state]
        log_probs = cells(estimate.log_probs)
        self.logits = log_probs + cells(increments)
        values = signs[:, None, None] * cells(estimate.plain[:, :, 1:])
        self.advantages = values - (log_probs.exp()[:, None] * values).sum(2, keepdim=True)

    def increments(self, multipliers: Tensor) -> Tensor:
        """Return the logit step at other multipliers, `[run, stage, action, state]`."""
        moved = self.base.clone()
        for index, change in enumerate((self._logit_prices(multipliers) * self.signs).T, start=1):
            moved.addcmul_(change[:, None, None, None], self.estimate.plain[:, :, index])
        return moved

    def respond(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Return a convex function `[run]` whose gradient is the relief, and the next policy."""
        logits = self.logits + (self._logit_prices(multipliers)[:, :, None, None] * self.advantages).sum(1)
        normaliser = logits.logsumexp(1)
        return (self.weight * normaliser).sum(-1) / self.step_size, (logits - normaliser[:, None]).exp()

    def relief(self, probs: Tensor) -> Tensor:
        """Return how much the policy from `respond` lowers each gap, `[run, constraint]`."""
        return ((self.weight[:, None] * probs)[:, None] * self.advantages).sum((2, 3))

    def curvature(self, probs: Tensor) -> Tensor:
        """Return the relief's derivative by the multipliers, `[run, constraint, constraint]`."""
        centred = self.advantages - (probs[:, None] * self.advantages).sum(2, keepdim=True)
        weighted = (self.weight[:, None] * probs)[:, None] * centred
        return self.step_size[:, None, None] * torch.bmm(weighted.flatten(2), centred.flatten(2).mT)

    def _logit_prices(self, multipliers: Tensor) -> Tensor:
        return self.step_size[:, None] * (multipliers - self.start)


def _implicit_step(start: Tensor, damped: Tensor, gaps: Tensor, rates: Rates, forecast: Forecast) -> Tensor:
    """Solve λ = clip(damped + step_size · gap(λ)), the minimum of a convex function, by projected Newton."""

    def measure(multipliers: Tensor) -> tuple[Tensor, Tensor]:
        value, probs = forecast.respond(multipliers)
        pull = (multipliers - damped).square() / (2 * rates.dual_step_size)
        return value + (pull - multipliers * gaps).sum(-1), probs

    point = start.minimum(rates.cap)
    value, probs = measure(point)
    for _ in range(NEWTON_STEPS):
        slope = (point - damped) / rates.dual_step_size - gaps + forecast.relief(probs)
        free = ~((point <= 0) & (slope > 0) | (point >= rates.cap) & (slope < 0))
        curvature = forecast.curvature(probs) * (free[:, :, None] & free[:, None, :])
        curvature = curvature + torch.diag_embed(1 / rates.dual_step_size.expand_as(point))
        # Constraints come in any units, so solve with a unit diagonal.
        unit = curvature.diagonal(dim1=1, dim2=2).rsqrt()
        scaled = unit[:, :, None] * curvature * unit[:, None, :]
        direction = -unit * torch.linalg.solve_ex(scaled, unit * slope * free).result
        moving = ((rates.dual_step_size * slope * free).abs() > 1e-4 * point).any(-1)
        if not moving.any():
            break
        for _ in range(HALVINGS):
            trial = (point + direction).clamp(min=0).minimum(rates.cap)
            trial_value, trial_probs = measure(trial)
            better = moving & (trial_value <= value + 0.1 * (slope * (trial - point)).sum(-1).clamp(max=0))
            point = torch.where(better[:, None], trial, point)
            value = torch.where(better, trial_value, value)
            probs = torch.where(better[:, None, None], trial_probs, probs)
            moving = moving & ~better
            if not moving.any():
                break
            direction = direction / 3
    return point
