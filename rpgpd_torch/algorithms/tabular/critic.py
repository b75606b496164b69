"""The linear critic ensemble: a backward sweep of ridge regressions, with bonuses and truncation."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.settings import TableSettings
from rpgpd_torch.algorithms.tabular.counts import TransitionCounts
from rpgpd_torch.algorithms.tabular.features import OneHot, PairFeatures, minimise, squared_error

# The sweep through the stages that no episode reaches ends once this many of them change no value by more than this
# share of its component's largest.
SETTLING = 16
SETTLED = 1e-4


@dataclass(frozen=True)
class Estimate:
    """Action values of the current policy. Signal 0 is the reward; the constraints follow.

    Attributes:
        log_probs: `[run, stage, action, state]`, the policy that was evaluated.
        optimistic: `[run, stage, signal, action, state]`, with bonuses.
        plain: The same without bonuses; under the paper's method, the optimistic values again.
        regulariser: `[run, stage, action, state]`, the value of −log(π / anchor).
        totals: `[run, signal]`, expected episode totals according to `plain`.
        occupancy: `[run, stage, state]`, how often an episode is in each state.
        bonus: `[run]`, the reward bonus that an episode collects.
        fit_error: `[run]`, the root mean squared distance of the reward head from its mean targets.
    """

    log_probs: Tensor
    optimistic: Tensor
    plain: Tensor
    regulariser: Tensor
    totals: Tensor
    occupancy: Tensor
    bonus: Tensor
    fit_error: Tensor

    @cached_property
    def probs(self) -> Tensor:
        return self.log_probs.exp()

    @cached_property
    def state_values(self) -> Tensor:
        """The policy's average of `plain`, `[run, stage, signal, state]`."""
        return (self.probs[:, :, None] * self.plain).sum(3)

    def scalarize(self, multipliers: Tensor, tau: Tensor) -> Tensor:
        """Return Q of the reward + Σ multipliers · signals + τ · regulariser, `[run, stage, action, state]`.

        Args:
            multipliers: `[run, constraint]`, negated for costs.
            tau: `[run]`.
        """
        values = torch.addcmul(self.optimistic[:, :, 0], tau[:, None, None, None], self.regulariser)
        for index, multiplier in enumerate(multipliers.T, start=1):
            values.addcmul_(multiplier[:, None, None, None], self.optimistic[:, :, index])
        return values

    def entropy(self) -> Tensor:
        """Return the policy's mean over the steps of an episode, `[run]`."""
        return self.episode_sum(-(self.probs * self.log_probs).sum(2)) / self.occupancy.sum((1, 2))

    def over_all_stages(self, known: Tensor, horizon: int) -> "Estimate":
        """Return the estimate for a stationary policy: one stage, with each state's mean values over its visits.

        Where the horizon cuts episodes short, the policy will run on beyond it. A state that is met only near the end
        must not be given up for lack of time. So to that extent the actor takes its values from early stages.

        Args:
            known: `[run, stage, state]`, the data behind the values, which may be pooled from other stages.
        """
        stages = self.occupancy.shape[1]
        left = horizon - torch.arange(stages, device=known.device)[:, None]
        shares, early = (_shares_of_stages(each) for each in (self.occupancy, known * left**2))
        cut_short = self.occupancy[:, -1].sum(1)[:, None, None, None] * (stages == horizon)
        steering = shares.lerp(early, cut_short)
        return replace(
            self,
            log_probs=self.log_probs[:, :1],
            optimistic=(steering[:, :, None] * self.optimistic).sum(1, keepdim=True),
            plain=(shares[:, :, None] * self.plain).sum(1, keepdim=True),
            regulariser=(steering * self.regulariser).sum(1, keepdim=True),
            occupancy=self.occupancy.sum(1, keepdim=True),
        )

    def change(self, log_probs: Tensor) -> Tensor:
        """Forecast how a nearby policy's totals differ, `[run, signal]`, by the performance difference lemma."""
        shift = self.occupancy[:, :, None] * (log_probs.exp() - self.probs)
        return (self.plain.flatten(3) @ shift.flatten(2)[..., None]).sum((1, 3))

    def episode_sum(self, values: Tensor) -> Tensor:
        """Sum `[run, stage, state]` along an episode, in expectation, giving `[run]`."""
        return (self.occupancy * values).sum((1, 2))

    def action_variance(self) -> Tensor:
        """Bound how fast each total answers to its multiplier, per unit of step size, `[run, constraint]`.

        Constraints that pull the same way answer to one another's multipliers too, so their correlations add up.
        """
        advantages = (self.plain - self.state_values[:, :, :, None])[:, :, 1:]
        weight = self.occupancy[:, :, None] * self.probs
        covariance = torch.einsum("rhas,rhcas,rhdas->rcd", weight, advantages, advantages)
        deviation = covariance.diagonal(dim1=1, dim2=2).sqrt()
        return deviation * (covariance.abs() / deviation[:, None]).nan_to_num(0.0).sum(-1)


def _shares_of_stages(weights: Tensor) -> Tensor:
    """Return `[run, stage, 1, state]`, from `[run, stage, state]`."""
    weights = weights + 1e-12
    return (weights / weights.sum(1, keepdim=True))[:, :, None]


@dataclass(frozen=True)
class Optimism:
    """How far each signal's head may stray from its regression.

    Attributes:
        radii: `[run, signal]`, the bonus per unit of width. Negative for a cost, where less is better.
        high: `[run, signal]`, the most that one step's value may be; a head is truncated to its multiples.
        regulariser_radius: The same as `radii`, for the regulariser's head.
    """

    radii: Tensor
    high: Tensor
    regulariser_radius: float = 0.0


class LinearCritic(nn.Module):
    """One linear head per component, all sharing one covariance.

    The components are the signals with bonuses, the regulariser and, with `plain_heads`, the signals again
    without bonuses. With `skip_untried`, an action that the data lacks is given its state's average value;
    a single batch lacks most rare actions, and says nothing for or against them.
    """

    weights: Tensor

    def __init__(
        self, features: PairFeatures, runs: int, signals: int, settings: TableSettings, device: torch.device
    ) -> None:
        super().__init__()
        self.features, self.signals, self.settings = features, signals, settings
        self.horizon, self.plain_heads = settings.horizon, not settings.paper
        self.skip_untried = not settings.paper and settings.has_sparse_data and isinstance(features, OneHot)
        components = 2 * signals + 1 if self.plain_heads else signals + 1
        zeros = torch.zeros(runs, 1, components, features.dim, dtype=torch.float64, device=device)
        self.register_buffer("weights", zeros)

    def evaluate(self, log_probs: Tensor, anchor: Tensor, data: TransitionCounts, optimism: Optimism) -> Estimate:
        """Evaluate a policy. `log_probs` and `anchor` are `[run, stage, action, state]`."""
        if log_probs.shape[1] < data.stages:
            log_probs, anchor = (each.expand(-1, data.stages, -1, -1) for each in (log_probs, anchor))
            known = data.visits.unflatten(-1, (self.features.actions, -1)).sum(2)
            return self.evaluate(log_probs, anchor, data, optimism).over_all_stages(known, self.horizon)
        runs, _, components, _ = self.weights.shape
        grid = self.features.actions, self.features.states
        probs, surprise = log_probs.exp(), anchor - log_probs
        tried = None
        if data.blocked is not None:
            tried, surprise = ~data.blocked[None, None], surprise.masked_fill(data.blocked, 0.0)
        if self.skip_untried:
            tried = data.visits.unflatten(-1, grid) > 0
            probs = torch.nn.functional.normalize(probs * tried, p=1, dim=2, eps=1e-300)
        precision = self.features.precision(data.visits, self.settings.ridge)
        width = self.features.width(precision)
        radii = self._components(optimism.radii, optimism.regulariser_radius, 0 * optimism.radii)[..., None]
        low, high = self._limits(data, optimism)
        # The regulariser's head regresses the future alone, since its immediate term is known.
        sums = self._components(data.sums.mT, 0.0, data.sums.mT).mT.contiguous()
        known = torch.nn.functional.pad((probs * surprise).sum(2), (0, 1))
        source, target = (each.expand(runs, components, -1) for each in (data.source, data.target))

        values = probs.new_zeros(runs, components, grid[1] + 1)
        action_values = probs.new_empty(runs, data.stages, components, *grid)
        of_states, of_regulariser = values[..., :-1], values[:, self.signals]
        reward_targets: deque[Tensor] = deque(maxlen=data.stages)
        all_weights = reward_targets.copy()
        columns = [probs[:, :, None], data.counts[:, :, None], data.visits, sums, precision, width[:, :, None]]
        columns += [low, high, known, action_values.flatten(3)]
        last, *earlier = zip(*(_by_stage(each, data.stages)[::-1] for each in columns), strict=True)
        stages = chain(_repeated(last, self.horizon - len(earlier), values), earlier)
        # On a small table each tensor operation costs more than its arithmetic, so this loop has as few as it can.
        for rule, counts, visits, paid, inverse, spread, floor, ceiling, immediate, q in stages:
            targets = paid.scatter_add(2, source, values.gather(2, target).mul_(counts))
            weights = self._regress(targets, visits, inverse)
            torch.clamp(torch.addcmul(self.features.forward(weights), radii, spread), floor, ceiling, out=q)
            torch.sum(rule * q.view(runs, components, *grid), 2, out=of_states)
            of_regulariser.add_(immediate)
            reward_targets.appendleft(targets[:, 0])
            all_weights.appendleft(weights)
        self.weights = torch.stack([*all_weights], dim=1)

        if tried is not None:
            average = (probs[:, :, None] * action_values).sum(3, keepdim=True)
            action_values = torch.where(tried[:, :, None], action_values, average)
        plain = slice(-self.signals, None) if self.plain_heads else slice(self.signals)
        occupancy = self._occupancy(probs, data)
        return Estimate(
            log_probs=log_probs,
            optimistic=action_values[:, :, : self.signals],
            plain=action_values[:, :, plain],
            regulariser=action_values[:, :, self.signals] + surprise,
            totals=(values[:, plain, :-1] * data.starts[:, None]).sum(-1),
            occupancy=occupancy,
            bonus=optimism.radii[:, 0] * (occupancy * (probs * width.unflatten(-1, grid)).sum(2)).sum((1, 2)),
            fit_error=self._fit_error(torch.stack([*reward_targets], dim=1), data.visits),
        )

    def _regress(self, sums: Tensor, visits: Tensor, precision: Tensor) -> Tensor:
        """Return one stage's ridge weights `[run, component, dim]`, from summed targets `[run, component, pair]`."""
        if self.settings.solver == "closed_form":
            return self.features.solve(precision, sums)
        targets = sums / visits.clamp(min=1)[:, None]

        def loss(weights: Tensor) -> Tensor:
            error = squared_error(self.features(weights), targets, visits[:, None])
            return error + self.settings.ridge * weights.square().sum(-1)

        return minimise(loss, self.weights[:, 0])

    def _components(self, optimistic: Tensor, regulariser: float, plain: Tensor) -> Tensor:
        """Lay out per-signal values along a last, component axis."""
        columns = [optimistic, torch.full_like(optimistic[..., :1], regulariser)]
        if self.plain_heads:
            columns.append(plain)
        return torch.cat(columns, dim=-1)

    def _limits(self, data: TransitionCounts, optimism: Optimism) -> tuple[Tensor, Tensor]:
        """Return each head's range at each stage, `[run, stage, component, 1]` twice."""
        remaining = self.horizon - torch.arange(data.stages, dtype=torch.float64, device=data.low.device)[:, None]
        low = self._components(data.low, 0.0, data.low)[:, None] * remaining
        high = self._components(optimism.high, 0.0, data.high)[:, None] * remaining
        if self.plain_heads:
            low[..., self.signals] = -math.inf  # A negated KL divergence.
        else:
            high[..., self.signals] = (remaining[:, 0] - 1) * math.log(self.features.actions)
        return low[..., None], high[..., None]

    def _occupancy(self, probs: Tensor, data: TransitionCounts) -> Tensor:
        """Push the observed starts through the observed transitions, giving `[run, stage, state]`."""
        states = self.features.states
        transitions = data.counts / data.visits.clamp(min=1)[..., data.source]
        source, target = (each.expand(len(probs), -1) for each in (data.source, data.target))
        nowhere = probs.new_zeros(len(probs), states + 1)
        present = [data.starts]
        for rule, transition in zip(probs.unbind(1)[:-1], _by_stage(transitions, data.stages), strict=False):
            flow = (rule * present[-1][:, None]).flatten(1).gather(1, source).mul_(transition)
            present.append(nowhere.scatter_add(1, target, flow)[:, :-1])
        return torch.stack(present, dim=1)

    def _fit_error(self, sums: Tensor, visits: Tensor) -> Tensor:
        error = squared_error(self.features(self.weights[:, :, 0]), sums / visits.clamp(min=1), visits)
        return (error.mean(1) / visits.sum(2).mean(1)).sqrt()


def _by_stage(tensor: Tensor, stages: int) -> tuple[Tensor, ...]:
    """Split `[run, stage, ...]` by stage. A stage axis of size 1 serves them all."""
    return (tensor[:, 0],) * stages if tensor.shape[1] == 1 else tensor.unbind(1)


def _repeated(stage: tuple[Tensor, ...], times: int, values: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Yield the last stage for each one that it stands for, until the `values` that the sweep writes have settled."""
    before = values.clone()
    for count in range(1, times + 1):
        yield stage
        if count % SETTLING == 0:
            if ((values - before).abs() <= SETTLED * values.abs().amax(-1, keepdim=True)).all():
                return
            before = values.clone()
