"""The training loop: Algorithm 1 of the paper."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.actor.step import ActorStep
from rpgpd_torch.critic.estimate import Estimate, NetworkEstimate
from rpgpd_torch.data.counts import TransitionCounts
from rpgpd_torch.data.step_batch import StepBatch
from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.dual.multipliers import Dual
from rpgpd_torch.dual.rates import Rates
from rpgpd_torch.training.allowance import Allowance, Spent
from rpgpd_torch.training.interfaces import (
    Actor,
    ActorFit,
    Anchor,
    Collector,
    Critic,
    Data,
    Replay,
    Schedule,
    Totals,
    Values,
)


class DualStep(NamedTuple):
    """The `totals`, `[run, signal]`, that the multipliers followed, and the `increments` that they ask of the actor."""

    totals: Tensor
    rates: Rates
    increments: Tensor


class Update(NamedTuple):
    """What each of the four steps came to."""

    batch: BatchTotals
    data: TransitionCounts | StepBatch
    estimate: Estimate
    dual_step: DualStep
    actor_step: ActorStep


@dataclass
class Loop(Generic[Data, Values]):
    """Every method, sampling mode and kind of features is a choice of these parts.

    Attributes:
        differentiates: Whether any part uses autograd. Without its bookkeeping, small tensors are a fifth faster.
    """

    collector: Collector
    replay: Replay[Data]
    critic: Critic[Data, Values]
    totals: Totals
    dual: Dual
    actor: Actor[Data]
    anchor: Anchor[Data]
    actor_fit: ActorFit[Data]
    schedule: Schedule[Values]
    differentiates: bool = True
    spent: Spent = field(default_factory=Spent)

    def run(self, allowance: Allowance) -> Iterator[Update]:
        while allowance.affordable(self.spent):
            yield self.update(allowance)

    def update(self, allowance: Allowance) -> Update:
        """Lines 4 to 7. The dual step comes before the actor's, so that a look-ahead can price it."""
        progress = allowance.time(self.spent)
        with torch.no_grad() if self.differentiates else torch.inference_mode():
            batch, data = self.collect_data(allowance, progress)
            estimate = self.update_critic(data, progress)
            dual_step = self.update_dual(estimate, batch, allowance, progress)
            actor_step = self.update_actor(estimate, dual_step, data)
        self.spent.updates += 1
        return Update(batch, data, estimate, dual_step, actor_step)

    def collect_data(self, allowance: Allowance, progress: float) -> tuple[BatchTotals, Data]:
        """Line 4. A batch is played in several goes if episodes of full length could overspend the allowance."""
        self.replay.begin_update(progress)
        wanted, batches = allowance.batch(self.spent), []
        while episodes := int(min(wanted, allowance.affordable(self.spent))):
            batches.append(self.collector.collect(episodes))
            self.spent.steps += batches[-1].steps
            self.spent.episodes += episodes
            wanted -= episodes
        batch = sum(batches[1:], batches[0])
        self.spent.latest_length = batch.steps / batch.episodes
        return batch, self.replay.dataset()

    def update_critic(self, data: Data, progress: float) -> Values:
        """Line 5: optimistic evaluation of the current policy."""
        log_probs = self.actor.log_probs(data)
        step_noise = (self.totals.variance * self.spent.episodes / self.spent.steps).sqrt()
        optimism = self.schedule.optimism(data.low, data.high, step_noise, progress)
        return self.critic.evaluate(log_probs, self.anchor.log_probs(data), data, optimism)

    def update_dual(self, estimate: Values, batch: BatchTotals, allowance: Allowance, progress: float) -> DualStep:
        """Line 7: a damped step of the multipliers along the constraints' gaps."""
        to_come = allowance.landing_episodes(self.spent, batch.episodes)
        totals, errors = self.totals.update(estimate.totals, replace(batch, sums=batch.sums - estimate.luck), to_come)
        gaps = self.dual.budgets.gaps(totals[:, 1:])
        rates = self.schedule.rates(estimate, self.dual.multipliers, gaps, errors, progress)
        return DualStep(totals, rates, self.dual.step(estimate, gaps, rates))

    def update_actor(self, estimate: Values, dual_step: DualStep, data: Data) -> ActorStep:
        """Line 6: ActorFit."""
        increments, rates = self.anchor.limit(estimate.log_probs, dual_step.increments), dual_step.rates
        step = self.actor_fit.step(increments, data, rates.learning, rates.noise)
        self.anchor.follow(step.log_probs)
        self.totals.forecast(estimate, step.log_probs, rates.learning)
        return step


AnyLoop = Loop[TransitionCounts, Estimate] | Loop[StepBatch, NetworkEstimate]
