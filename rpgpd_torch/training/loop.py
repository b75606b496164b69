"""The training loop: Algorithm 1 of the paper."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.actor.step import ActorStep
from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.data.step_batch import StepBatch
from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.dual.multipliers import Dual
from rpgpd_torch.dual.rates import Rates
from rpgpd_torch.table.counts import TransitionCounts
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
from rpgpd_torch.training.metrics import Figures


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

    def figures(self) -> Figures:
        return Figures(
            batch=self.batch,
            estimates=self.dual_step.totals[:, 1:],
            margins=self.dual_step.rates.margins,
            cap=self.dual_step.rates.cap,
            jumps=(self.data.high - self.data.low)[:, 1:],
            entropy=self.estimate.step_mean(self.estimate.entropy()),
            bonus=self.estimate.bonus,
            actor_error=self.actor_step.error,
            critic_error=self.estimate.fit_error,
        )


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

    @property
    def kappa(self) -> float | None:
        return self.actor_fit.kappa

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
        """Line 4."""
        self.replay.begin_update(progress)
        return play_batch(self.collector, allowance, self.spent), self.replay.dataset()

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


def play_batch(collector: Collector, allowance: Allowance, spent: Spent) -> BatchTotals:
    """It is played in several goes if episodes of full length could overspend the allowance."""
    wanted, batches = allowance.batch(spent), []
    while episodes := int(min(wanted, allowance.affordable(spent))):
        batches.append(collector.collect(episodes))
        spent.steps += batches[-1].steps
        spent.episodes += episodes
        wanted -= episodes
    batch = sum(batches[1:], batches[0])
    spent.latest_length = batch.steps / batch.episodes
    return batch
