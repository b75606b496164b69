"""The training loop: collect, evaluate, step the multipliers, fit the actor."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from rpgpd_torch.allowance import Allowance, Spent
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.data.collector import Batch, Collector
from rpgpd_torch.dual import Dual
from rpgpd_torch.forecast import Forecast
from rpgpd_torch.judge import Judge
from rpgpd_torch.metrics import Metrics
from rpgpd_torch.parts import Actor, Critic, Fit, Memory, Reference
from rpgpd_torch.schedule import Schedule


@dataclass
class Loop:
    """Every method, sampling mode and kind of features is a choice of these parts.

    Attributes:
        lookahead: Maps increments to those that the actor would really take. With it, the multipliers answer
            to the next policy rather than the current one.
        differentiates: Whether any part uses autograd. Without its bookkeeping, small tensors are a fifth faster.
    """

    budgets: Budgets
    collector: Collector
    replay: Memory
    actor: Actor
    anchor: Reference
    actor_fit: Fit
    critic: Critic
    dual: Dual
    judge: Judge
    schedule: Schedule
    lookahead: Callable[[Tensor], Tensor] | None = None
    differentiates: bool = True
    spent: Spent = field(default_factory=Spent)

    saved = ("collector", "replay", "actor", "anchor", "actor_fit", "critic", "dual", "judge", "schedule", "spent")

    def run(self, allowance: Allowance) -> Iterator[Metrics]:
        while allowance.affordable(self.spent):
            with torch.no_grad() if self.differentiates else torch.inference_mode():
                metrics = self.update(allowance)
            yield metrics

    def update(self, allowance: Allowance) -> Metrics:
        began, progress, signs = time.perf_counter(), allowance.progress(self.spent), self.budgets.signs

        batch = self._collect(allowance)

        data = self.replay.transitions()
        log_probs = self.actor.at(data)
        noise = (self.judge.variance * self.spent.episodes / self.spent.steps).sqrt()
        estimate = self.critic(log_probs, self.anchor.at(data), data, self.schedule.optimism(data, noise, progress))
        totals, errors = self.judge.assess(estimate.totals, batch.means, batch.episodes)
        gaps = self.budgets.gaps(totals[:, 1:])
        rates = self.schedule.rates(estimate, self.dual.multipliers, gaps, errors, progress)

        increments = estimate.scalarize(self.dual.multipliers * signs, rates.tau)
        increments *= rates.step_size[:, None, None, None]
        forecast = None
        if self.lookahead:
            forecast = Forecast(estimate, self.lookahead(increments), self.dual.multipliers, signs, rates.step_size)
        multipliers = self.dual.step(gaps + rates.margins, rates.dual, forecast)
        if forecast is not None:
            increments = forecast.increments(multipliers)
        actor_error = self.actor_fit.fit(log_probs, self.anchor.limit(log_probs, increments), data)

        after = self.actor.at(data)
        self.anchor.follow(after)
        self.judge.expect(estimate.change(after))
        self.spent.updates += 1
        return Metrics(
            **self.spent.counts(),
            progress=allowance.progress(self.spent),
            last=not allowance.affordable(self.spent),
            reward=batch.means[:, 0],
            totals=batch.means[:, 1:],
            estimates=totals[:, 1:],
            margins=rates.margins,
            multipliers=self.dual.multipliers,
            at_cap=self.dual.multipliers >= 0.5 * rates.dual.cap,
            jumps=(data.high - data.low)[:, 1:],
            entropy=estimate.episode_sum(-(estimate.probs * log_probs).sum(2)) / estimate.occupancy.sum((1, 2)),
            bonus=estimate.bonus,
            actor_error=actor_error,
            critic_error=estimate.fit_error,
            steps_per_second=batch.steps / (time.perf_counter() - began),
        )

    def _collect(self, allowance: Allowance) -> Batch:
        """Play a batch, in several parts if episodes of full length could overspend the allowance."""
        wanted, rule, store = allowance.batch(self.spent), self.actor.rule(), self.replay.open()
        parts = []
        while episodes := int(min(wanted, allowance.affordable(self.spent))):
            parts.append(self.collector.collect(rule, episodes, store))
            self.spent.steps += parts[-1].steps
            self.spent.episodes += episodes
            wanted -= episodes
        batch = sum(parts[1:], parts[0])
        self.spent.latest_length = batch.steps / batch.episodes
        return batch
