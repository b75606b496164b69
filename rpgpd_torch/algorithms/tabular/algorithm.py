"""The steps of Algorithm 1 for the learner in `table/`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.algorithms.algorithm import Collector, Loop
from rpgpd_torch.algorithms.metrics import Figures
from rpgpd_torch.algorithms.rollouts import EnvironmentCollector
from rpgpd_torch.algorithms.settings import PaperRates, TableSettings
from rpgpd_torch.algorithms.tabular.actor import (
    OFF_POLICY_FLOOR,
    ON_POLICY_FLOOR,
    LinearFit,
    LinearSoftmax,
    TableAnchor,
    imitated,
)
from rpgpd_torch.algorithms.tabular.coreset import Coreset, g_optimal
from rpgpd_torch.algorithms.tabular.counts import TransitionCounter, TransitionCounts
from rpgpd_torch.algorithms.tabular.critic import Estimate, LinearCritic
from rpgpd_torch.algorithms.tabular.features import FeatureTable, OneHot, PairFeatures
from rpgpd_torch.algorithms.tabular.multipliers import (
    BiasCorrectedTotals,
    CriticTotals,
    Dual,
    LookaheadDual,
    ObservedTotals,
    RunningTotals,
)
from rpgpd_torch.algorithms.tabular.replay import CountReplay
from rpgpd_torch.algorithms.tabular.sampling import CountingSimulator, ModelCollector
from rpgpd_torch.algorithms.tabular.schedule import CAUTION, OFF_POLICY, ON_POLICY, PaperSchedule, Rates, TableSchedule
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.envs.sampler import Sampler
from rpgpd_torch.episodes import BatchTotals
from rpgpd_torch.errors import require_memory
from rpgpd_torch.sources.simulator import Problem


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


def build_table_loop(
    problem: Problem, settings: TableSettings, source: Sampler | CountingSimulator, runs: int, device: torch.device
) -> TableLoop:
    actions, states, signals = problem.actions.options, problem.states, 1 + len(problem.constraints)
    require_memory(
        8 * states * actions * runs * problem.horizon * (16 + 10 * signals),
        f"a table of {states:,} states, {actions:,} actions and {problem.horizon:,} stages",
        "Lower the horizon, or use neural features.",
    )
    features: PairFeatures = OneHot(actions, states)
    if problem.features is not None and settings.features is None:
        features = FeatureTable(_by_cell(problem.features, problem.spending.cells).to(device))
    budgets = Budgets.of(problem.constraints, device)

    # The paper's method has every stage from the start. Otherwise they are added as episodes reach them.
    stages = problem.horizon if settings.paper else 1
    own_horizon = 1 if settings.stationary else problem.horizon
    actor = LinearSoftmax(features, runs, own_horizon, device, problem.spending, min(stages, own_horizon))
    actor_fit = LinearFit(actor, _coreset(features, settings, device), settings.solver)
    # Few pairs have data in one batch, or when a good policy plays from the start. The others are not judged.
    sparse = settings.on_policy or settings.start_from is not None
    floor = ON_POLICY_FLOOR if sparse else OFF_POLICY_FLOOR
    anchor = TableAnchor(actor(), settings.anchor_rate, floor, entropy=settings.paper, stationary=settings.stationary)
    critic = LinearCritic(
        features,
        (runs, problem.horizon, signals),
        device,
        ridge=settings.ridge,
        plain_heads=not settings.paper,
        skip_untried=not settings.paper and sparse and isinstance(features, OneHot),
        solver=settings.solver,
        stages=stages,
    )
    dual = Dual(runs, budgets, settings.anchor_rate)
    if settings.lookahead:
        dual = LookaheadDual(runs, budgets, settings.anchor_rate, actor_fit.project)

    counter = TransitionCounter(runs, problem.horizon, signals, actions, states, device, problem.spending, stages)
    collector: Collector
    if isinstance(source, CountingSimulator):
        collector = ModelCollector(source, actor.probs, counter)
    else:
        collector = EnvironmentCollector(source, actor.rule, counter, device)
    return TableLoop(
        collector=collector,
        replay=CountReplay(counter, on_policy=settings.on_policy, pool_stages=settings.pool_stages),
        critic=critic,
        totals=_totals(settings, runs, budgets),
        dual=dual,
        actor=actor,
        anchor=anchor,
        actor_fit=actor_fit,
        schedule=_schedule(settings, runs, budgets, actions),
        differentiates=settings.solver == "autograd",
    )


def _by_cell(features: Tensor, cells: int) -> Tensor:
    """Give each cell of the spending its own copy of the features `[state, action, dim]`."""
    blocks = torch.einsum("sad,ck->scakd", features, torch.eye(cells, dtype=features.dtype, device=features.device))
    return blocks.flatten(3).flatten(0, 1)


def _totals(settings: TableSettings, runs: int, budgets: Budgets) -> RunningTotals:
    if settings.paper:
        return CriticTotals(runs, budgets.signal_signs)
    if settings.on_policy:
        return ObservedTotals(runs, budgets.signal_signs)
    return BiasCorrectedTotals(runs, budgets.signal_signs)


def _schedule(settings: TableSettings, runs: int, budgets: Budgets, actions: int) -> TableSchedule | PaperSchedule:
    if isinstance(settings.rates, PaperRates):
        return PaperSchedule(settings.rates, settings.margin, budgets, actions)
    constants = ON_POLICY if settings.on_policy else OFF_POLICY
    last = CAUTION if settings.baseline and not settings.on_policy else 0.0
    return TableSchedule(
        settings.rates, settings.margin, budgets, runs, constants, lookahead=settings.lookahead, last_radius=last
    )


def _coreset(features: PairFeatures, settings: TableSettings, device: torch.device) -> Coreset | None:
    one_hot = isinstance(features, OneHot)
    if one_hot and not settings.coreset and settings.solver == "closed_form":
        return None
    triplets = features.states * features.actions**2 // 2
    needed = 8 * triplets * (features.actions**2 if one_hot else 4 * features.dim)
    require_memory(
        needed, f"a coreset among {triplets:,} pairs of actions", "Use features=one_hot with the default solver."
    )
    return Coreset.given(settings.coreset, features, device) if settings.coreset else g_optimal(features, device)
