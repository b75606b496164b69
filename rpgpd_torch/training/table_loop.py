"""The steps of Algorithm 1 for the learner in `table/`."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.table.actor import LinearSoftmax
from rpgpd_torch.table.actor_fit import LinearFit
from rpgpd_torch.table.anchor import TableAnchor
from rpgpd_torch.table.counts import TransitionCounts
from rpgpd_torch.table.critic import LinearCritic
from rpgpd_torch.table.estimate import Estimate
from rpgpd_torch.table.imitation import imitated
from rpgpd_torch.table.multipliers import Dual
from rpgpd_torch.table.paper_schedule import PaperSchedule
from rpgpd_torch.table.rates import Rates
from rpgpd_torch.table.replay import CountReplay
from rpgpd_torch.table.schedule import TableSchedule
from rpgpd_torch.table.totals import RunningTotals
from rpgpd_torch.training.loop import Loop
from rpgpd_torch.training.metrics import Figures


class Evaluation(NamedTuple):
    """`totals` and their standard `errors` are `[run, signal]`: the critic's, checked against fresh episodes."""

    time: float
    batch: BatchTotals
    data: TransitionCounts
    estimate: Estimate
    totals: Tensor
    errors: Tensor


class Prices(NamedTuple):
    """The `increments` that the multipliers ask of the actor's logits."""

    rates: Rates
    increments: Tensor


@dataclass(kw_only=True)
class TableLoop(Loop[Evaluation, Prices]):
    """Every method and sampling mode is a choice of these parts."""

    replay: CountReplay
    critic: LinearCritic
    totals: RunningTotals
    dual: Dual
    actor: LinearSoftmax
    anchor: TableAnchor
    actor_fit: LinearFit
    schedule: TableSchedule | PaperSchedule

    @property
    def kappa(self) -> float:
        return self.actor_fit.kappa

    def begin_update(self, time: float) -> None:
        self.replay.begin_update()

    def take_in(self, batch: BatchTotals, imitates: bool) -> Figures:
        if imitates:
            data = self.replay.dataset()
            before = self.actor.log_probs(data)
            visits = self.replay.counter.visits.unflatten(2, before.shape[2:])
            step = self.actor_fit.step(imitated(visits, before.shape[1]), data)
            self.anchor.table = step.log_probs.clamp(min=self.anchor.floor)
        return Figures.without_update(batch)

    def evaluate(self, batch: BatchTotals, own: BatchTotals | None, time: float, share: float) -> Evaluation:
        data = self.replay.dataset()
        log_probs = self.actor.log_probs(data)
        step_noise = (self.totals.variance * self.spent.episodes / self.spent.steps).sqrt()
        optimism = self.schedule.optimism(data.low, data.high, step_noise, time)
        estimate = self.critic.evaluate(log_probs, self.anchor.log_probs(data), data, optimism)
        return Evaluation(time, batch, data, estimate, *self.totals.update(estimate.totals, own))

    def update_dual(self, evaluation: Evaluation) -> Prices:
        estimate, gaps = evaluation.estimate, self.dual.budgets.gaps(evaluation.totals[:, 1:])
        rates = self.schedule.rates(estimate, self.dual.multipliers, gaps, evaluation.errors, evaluation.time)
        return Prices(rates, self.dual.step(estimate, gaps, rates))

    def update_actor(self, evaluation: Evaluation, prices: Prices) -> Figures:
        estimate, data = evaluation.estimate, evaluation.data
        step = self.actor_fit.step(self.anchor.limit(estimate.log_probs, prices.increments), data)
        self.anchor.follow(step.log_probs)
        self.totals.forecast(estimate, step.log_probs)
        return Figures(
            batch=evaluation.batch,
            estimates=evaluation.totals[:, 1:],
            margins=prices.rates.margins,
            cap=prices.rates.cap,
            jumps=(data.high - data.low)[:, 1:],
            entropy=estimate.step_mean(estimate.entropy()),
            bonus=estimate.bonus,
            actor_error=step.error,
            critic_error=estimate.fit_error,
        )
