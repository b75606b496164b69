"""A table's damped Lagrange multipliers, and the running estimates of the totals that they follow."""

from collections.abc import Callable

import torch
from einops import rearrange
from torch import Tensor

from rpgpd_torch.algorithms.tabular.critic import Estimate
from rpgpd_torch.algorithms.tabular.schedule import Rates
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.episodes import BatchTotals

# The least occupancy of a state that the forecast counts. Rarer ones cannot move a total enough to matter.
NEGLIGIBLE_OCCUPANCY = 1e-7
NEWTON_STEPS = 12
HALVINGS = 12

# The n-th episode weighs n ** RECENCY, so the averages span about the last third of a run of any length.
RECENCY = 4.0
# The standard errors within which a disagreement is put down to chance. Bad news is believed sooner,
# because a policy optimised against a critic seeks out the places where that critic is too hopeful.
BAD_LUCK = 1.5
GOOD_LUCK = 2.5
# The share of each surprise that `ObservedTotals` takes in, and how many batches the slow multipliers average.
GAIN = 0.7
AVERAGED_BATCHES = 16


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
            `[run, stage, action, state]`. As in the paper, it is weighted by the multipliers from before the step.
        """
        increments = self._increments(estimate, rates)
        raised = self._damped(rates) + rates.dual_step_size * (gaps + rates.margins)
        self._move_to(raised.clamp(min=0).minimum(rates.cap))
        return increments

    def _increments(self, estimate: Estimate, rates: Rates) -> Tensor:
        values = estimate.scalarize(self.multipliers * self.budgets.signs, rates.tau)
        return values.mul_(rates.step_size[:, None, None, None])

    def _damped(self, rates: Rates) -> Tensor:
        return self.multipliers - rates.damping * (self.multipliers - self.anchor)

    def _move_to(self, multipliers: Tensor) -> None:
        self.multipliers = multipliers
        self.anchor = self.anchor.lerp(multipliers, self.anchor_rate)


class LookaheadDual(Dual):
    """The new multipliers weight the actor's step, and the gap is that of the policy which they lead to.

    This stays stable at any step size.

    Args:
        project: Maps increments to those that the actor would really take.
    """

    def __init__(self, runs: int, budgets: Budgets, anchor_rate: float, project: Callable[[Tensor], Tensor]) -> None:
        super().__init__(runs, budgets, anchor_rate)
        self.project = project

    def step(self, estimate: Estimate, gaps: Tensor, rates: Rates) -> Tensor:
        increments = self.project(self._increments(estimate, rates))
        if not len(self.budgets):
            return increments
        before, signs = self.multipliers, self.budgets.signs
        forecast = Forecast(estimate, increments, signs, rates.step_size)
        self._move_to(_implicit_step(before, self._damped(rates), gaps + rates.margins, rates, forecast))
        changes = rates.step_size[:, None] * (self.multipliers - before) * signs
        for signal, change in enumerate(changes.T, start=1):
            increments.addcmul_(change[:, None, None, None], estimate.plain[:, :, signal])
        return increments


class Forecast:
    """What the actor's next step will do to each constraint, as a function of a change to the multipliers.

    It is the performance difference lemma, with the current policy's occupancy in place of the next one's.

    Args:
        increments: `[run, stage, action, state]`, the logit step without that change.
        signs: `[constraint]`, +1 where more of the signal is better.
        step_size: `[run]`, the actor's.
    """

    def __init__(self, estimate: Estimate, increments: Tensor, signs: Tensor, step_size: Tensor) -> None:
        self.step_size = step_size
        stage, state = (estimate.occupancy.amax(0) > NEGLIGIBLE_OCCUPANCY).nonzero(as_tuple=True)

        def cells(values: Tensor) -> Tensor:
            picked = values[:, stage, ..., state]
            return rearrange(picked, "cell run ... -> run ... cell").contiguous()

        self.weight = estimate.occupancy[:, stage, state]
        log_probs = cells(estimate.log_probs)
        self.logits = log_probs + cells(increments)
        values = signs[:, None, None] * cells(estimate.plain[:, :, 1:])
        self.advantages = values - (log_probs.exp()[:, None] * values).sum(2, keepdim=True)

    def respond(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """Return a convex function `[run]` whose gradient is the relief, and the next policy."""
        logits = self.logits + ((self.step_size[:, None] * change)[:, :, None, None] * self.advantages).sum(1)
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


def _implicit_step(start: Tensor, damped: Tensor, gaps: Tensor, rates: Rates, forecast: Forecast) -> Tensor:
    """Solve λ = clip(damped + step_size · gap(λ)), the minimum of a convex function, by projected Newton."""

    def measure(multipliers: Tensor) -> tuple[Tensor, Tensor]:
        value, probs = forecast.respond(multipliers - start)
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


class RunningTotals:
    """The critic's episode totals as they are, as in the paper, and their standard errors. Both are `[run, signal]`.

    Each batch is compared with a forecast made before it was collected, so overfitting shows up too.

    Attributes:
        variance: Of one episode's total, plus whatever the forecasts get wrong.
    """

    least_share = 0.0

    def __init__(self, runs: int, signs: Tensor) -> None:
        """`signs`, `[signal]`, is +1 where more is better."""
        self.signs = signs
        self.expected = signs.new_zeros(runs, len(signs))
        self.bias = torch.zeros_like(self.expected)
        self.variance = torch.zeros_like(self.expected)
        self.episodes = 0
        self.weight = self.squared_weight = 0.0

    def update(self, estimated: Tensor, batch: BatchTotals | None) -> tuple[Tensor, Tensor]:
        """Return the totals to follow and their standard errors, from the critic's and, if it acted, the policy's."""
        if batch is not None:
            surprise, share = self._surprise(batch.means, batch.episodes)
            self.bias = self.bias + share * surprise
        self.expected = estimated
        return estimated, (self.variance / self.episodes).sqrt()

    def forecast(self, estimate: Estimate, log_probs: Tensor) -> None:
        """Note what the critic expects of the next batch, which the policy `log_probs` will collect."""
        self.expected = self.expected + estimate.change(log_probs)

    def _surprise(self, observed: Tensor, episodes: int) -> tuple[Tensor, float]:
        """Return how far a batch was from its forecast, and its share of the running averages."""
        kept = (self.episodes / (self.episodes + episodes)) ** RECENCY
        self.episodes += episodes
        if kept == 0:
            self.expected = observed  # Nothing was forecast for the first batch.
        self.weight = kept * self.weight + episodes
        self.squared_weight = kept**2 * self.squared_weight + episodes
        surprise, share = observed - self.expected - self.bias, max(episodes / self.weight, self.least_share)
        self.variance = self.variance.lerp(episodes * surprise.square(), share)
        return surprise, share


class BiasCorrectedTotals(RunningTotals):
    """The critic's totals, less any bias that the batches have proved. For a critic fitted on all the data."""

    def update(self, estimated: Tensor, batch: BatchTotals | None) -> tuple[Tensor, Tensor]:
        _, error = super().update(estimated, batch)
        bias_variance = self.variance * self.squared_weight / self.weight**2
        luck = torch.where(self.signs * self.bias < 0, BAD_LUCK, GOOD_LUCK)
        doubt = (1 - luck.square() * bias_variance / self.bias.square()).nan_to_num(0.0).clamp(min=0)
        return estimated + doubt * self.bias, error.square().lerp(bias_variance, doubt.square()).sqrt()


class ObservedTotals(RunningTotals):
    """A moving average of the batches. For an on-policy table, whose critic overfits its forecasts."""

    # The least weight of a new batch. Episodes can be short early on and long later, and then their number says
    # little about what is recent.
    least_share = 1 / AVERAGED_BATCHES

    def update(self, estimated: Tensor, batch: BatchTotals | None) -> tuple[Tensor, Tensor]:
        if batch is None:
            return self.expected, (self.variance / AVERAGED_BATCHES).sqrt()
        surprise, _ = self._surprise(batch.means, batch.episodes)
        self.expected = self.expected + GAIN * surprise
        return self.expected, (self.variance / (batch.episodes * AVERAGED_BATCHES)).sqrt()

    def forecast(self, estimate: Estimate, log_probs: Tensor) -> None:
        """The critic's forecasts are ignored."""
