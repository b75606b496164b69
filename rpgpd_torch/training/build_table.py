"""The loop of a finite problem with frozen features."""

import torch
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.data.collector import EnvironmentCollector
from rpgpd_torch.data.sampler import Sampler
from rpgpd_torch.errors import require_memory
from rpgpd_torch.features.finite import FeatureTable, OneHot, PairFeatures
from rpgpd_torch.settings.resolved import PaperRates, TableSettings
from rpgpd_torch.table.actor import LinearSoftmax
from rpgpd_torch.table.actor_fit import LinearFit
from rpgpd_torch.table.anchor import OFF_POLICY_FLOOR, ON_POLICY_FLOOR, TableAnchor
from rpgpd_torch.table.coreset import Coreset, g_optimal
from rpgpd_torch.table.counts import TransitionCounter
from rpgpd_torch.table.critic import LinearCritic
from rpgpd_torch.table.lookahead import LookaheadDual
from rpgpd_torch.table.multipliers import Dual
from rpgpd_torch.table.paper_schedule import PaperSchedule
from rpgpd_torch.table.replay import CountReplay
from rpgpd_torch.table.schedule import CAUTION, OFF_POLICY, ON_POLICY, TableSchedule
from rpgpd_torch.table.simulator import ModelCollector, Simulator
from rpgpd_torch.table.totals import BiasCorrectedTotals, CriticTotals, ObservedTotals, RunningTotals
from rpgpd_torch.training.loop import Collector
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.table_loop import TableLoop


def build_table_loop(
    problem: Problem, settings: TableSettings, source: Sampler | Simulator, runs: int, device: torch.device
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
    if isinstance(source, Simulator):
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
