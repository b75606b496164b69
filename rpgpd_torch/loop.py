"""The training loop: collect, evaluate, step the multipliers, fit the actor."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from torch import Tensor

from rpgpd_torch.actor.anchor import Anchor
from rpgpd_torch.actor.fit import ActorFit
from rpgpd_torch.actor.softmax import LinearSoftmax
from rpgpd_torch.allowance import Allowance, Spent
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.ensemble import CriticEnsemble
from rpgpd_torch.data.collector import Batch, Collector
from rpgpd_torch.data.replay import Replay
from rpgpd_torch.dual import Dual
from rpgpd_torch.forecast import Forecast
from rpgpd_torch.judge import Judge
from rpgpd_torch.metrics import Metrics
from rpgpd_torch.schedule import Schedule


@dataclass
class Loop:
    """Every method and sampling mode is a choice of these parts.

    Attributes:
        lookahead: Whether the multipliers answer to the next policy rather than the current one.
    """

    budgets: Budgets
    collector: Collector
    replay: Replay
    actor: LinearSoftmax
    anchor: Anchor
    actor_fit: ActorFit
    critic: CriticEnsemble
    dual: Dual
    judge: Judge
    schedule: Schedule
    lookahead: bool
    spent: Spent = field(default_factory=Spent)

    def run(self, allowance: Allowance) -> Iterator[Metrics]:
        while allowance.affordable(self.spent):
            yield self.update(allowance)

    def update(self, allowance: Allowance) -> Metrics:
        began, progress, signs = time.perf_counter(), allowance.progress(self.spent), self.budgets.signs
        log_probs = self.actor()
        probs = log_probs.exp()

        batch = self._collect(probs, allowance)

        data = self.replay.transitions()
        noise = (self.judge.variance * self.spent.episodes / self.spent.steps).sqrt()
        optimism = self.schedule.optimism(data, noise, progress)
        estimate = self.critic(log_probs, self.anchor.log_probs, data, optimism)
        totals, errors = self.judge.assess(estimate.totals, batch.means, batch.episodes, progress)
        gaps = self.budgets.gaps(totals[:, 1:])
        rates = self.schedule.rates(estimate, self.dual.multipliers, gaps, errors, progress)

        increments = estimate.scalarize(self.dual.multipliers * signs, rates.tau)
        increments *= rates.step_size[:, None, None, None]
        forecast = None
        if self.lookahead:
            fitted = self.actor_fit.project(increments)
            forecast = Forecast(estimate, fitted, self.dual.multipliers, signs, rates.step_size)
        multipliers = self.dual.step(gaps + rates.margins, rates.dual, forecast)
        if forecast is not None:
            increments = forecast.increments(multipliers)
        actor_error = self.actor_fit.step(self.anchor.limit(log_probs, increments))

        after = self.actor()
        self.anchor.follow(after)
        self.judge.expect(estimate.change(after))
        self.spent.updates += 1
        return Metrics(
            **vars(self.spent),
            progress=allowance.progress(self.spent),
            last=not allowance.affordable(self.spent),
            reward=batch.means[:, 0],
            totals=batch.means[:, 1:],
            estimates=totals[:, 1:],
            margins=rates.margins,
            multipliers=self.dual.multipliers,
            at_cap=self.dual.multipliers >= 0.5 * rates.dual.cap,
            jumps=(data.high - data.low)[:, 1:],
            entropy=estimate.episode_sum(-(probs * log_probs).sum(2)) / estimate.occupancy.sum((1, 2)),
            bonus=estimate.bonus,
            actor_error=actor_error,
            critic_error=estimate.fit_error,
            steps_per_second=batch.steps / (time.perf_counter() - began),
        )

    def _collect(self, probs: Tensor, allowance: Allowance) -> Batch:
        """Play a batch, in several parts if episodes of full length could overspend the allowance."""
        wanted, tally = allowance.batch(self.spent), self.replay.open()
        parts = []
        while episodes := int(min(wanted, allowance.affordable(self.spent))):
            parts.append(self.collector.collect(probs, episodes, tally))
            self.spent.steps += parts[-1].steps
            self.spent.episodes += episodes
            wanted -= episodes
        return sum(parts[1:], parts[0])
