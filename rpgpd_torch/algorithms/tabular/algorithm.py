"""Algorithm 1 on a table of states, or on given linear features."""

from functools import partial

import torch
from torch import Tensor

from rpgpd_torch.algorithms.algorithm import Algorithm, Figures
from rpgpd_torch.algorithms.rollouts import Allowance, Collector, EnvironmentCollector, collect_batch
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
from rpgpd_torch.algorithms.tabular.counts import TransitionCounter, TransitionCounts, with_stages
from rpgpd_torch.algorithms.tabular.critic import LinearCritic
from rpgpd_torch.algorithms.tabular.features import FeatureTable, OneHot, PairFeatures
from rpgpd_torch.algorithms.tabular.multipliers import (
    BiasCorrectedTotals,
    Dual,
    LookaheadDual,
    ObservedTotals,
    RunningTotals,
)
from rpgpd_torch.algorithms.tabular.replay import CountReplay
from rpgpd_torch.algorithms.tabular.sampling import CountingSimulator, ModelCollector
from rpgpd_torch.algorithms.tabular.schedule import PaperSchedule, TableSchedule
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.envs.sampler import Sampler
from rpgpd_torch.errors import require_memory
from rpgpd_torch.sources.simulator import Simulator
from rpgpd_torch.streams import Stream, stream


class TabularAlgorithm(Algorithm):
    """Every method and sampling mode is a choice of its parts. Without a `sampler`, the known model is sampled.

    Attributes:
        differentiates: Whether any part uses autograd. Without its bookkeeping, small tensors are a fifth faster.
    """

    actor: LinearSoftmax
    dual: Dual
    replay: CountReplay
    collector: Collector

    def __init__(
        self, problem: Simulator, settings: TableSettings, sampler: Sampler | None, runs: int, device: torch.device
    ) -> None:
        super().__init__()
        actions, states, signals = problem.actions.options, problem.states, 1 + len(problem.constraints)
        require_memory(
            8 * states * actions * runs * problem.horizon * (16 + 10 * signals),
            f"a table of {states:,} states, {actions:,} actions and {problem.horizon:,} stages",
            "Lower the horizon, or use neural features.",
        )
        features: PairFeatures = OneHot(actions, states)
        if problem.features is not None and settings.features is None:
            features = FeatureTable(_by_cell(problem.features, problem.spending.cells).to(device))
        self.actor = LinearSoftmax(
            features, runs, 1 if settings.stationary else problem.horizon, problem.spending, device
        )
        self.actor_fit = LinearFit(self.actor, _coreset(features, settings, device), settings.solver)
        floor = ON_POLICY_FLOOR if settings.has_sparse_data else OFF_POLICY_FLOOR
        self.anchor = TableAnchor(self.actor(), settings.anchor_rate, floor, entropy=settings.paper)
        self.critic = LinearCritic(features, runs, signals, settings, device)
        self.kappa, self.differentiates = self.actor_fit.kappa, settings.solver == "autograd"

        budgets = Budgets.of(problem.budgets, device)
        self.dual = Dual(runs, budgets, settings.anchor_rate)
        if settings.lookahead:
            self.dual = LookaheadDual(runs, budgets, settings.anchor_rate, self.actor_fit.project)
        totals = RunningTotals if settings.paper else ObservedTotals if settings.on_policy else BiasCorrectedTotals
        self.totals = totals(runs, budgets.signal_signs)
        self.schedule: TableSchedule | PaperSchedule
        if isinstance(settings.rates, PaperRates):
            self.schedule = PaperSchedule(settings.rates, settings.margin, budgets, actions)
        else:
            self.schedule = TableSchedule(settings, budgets, runs)

        counter = TransitionCounter(runs, problem.horizon, signals, actions, states, device)
        self.replay = CountReplay(counter, on_policy=settings.on_policy, pool_stages=settings.pool_stages)
        self.lengthen(problem.horizon if settings.paper else 1)
        if sampler is None:
            simulator = CountingSimulator(problem.require_model().to(device), stream(settings.seed, Stream.TRAINING))
            self.collector = ModelCollector(simulator, self.actor.probs, counter)
        else:
            store = partial(counter.add_episodes, problem.spec)
            self.collector = EnvironmentCollector(sampler, self.actor.rule, store, device)

    def update(self, allowance: Allowance) -> Figures:
        spent, time = self.spent, allowance.time(self.spent)
        with torch.no_grad() if self.differentiates else torch.inference_mode():
            # Line 4: collect.
            self.replay.clear_if_on_policy()
            batch, own = collect_batch(self.collector, self.baseline, allowance, spent)
            if self.baseline and self.baseline.episodes == spent.episodes:
                if self.baseline.is_imitated(spent.updates):
                    self._imitate()
                return Figures.without_update(batch)
            data = self._dataset()

            # Line 5: evaluate, and check the critic's totals against the fresh episodes.
            step_noise = (self.totals.variance * spent.episodes / spent.steps).sqrt()
            optimism = self.schedule.optimism(data.low, data.high, step_noise, time)
            estimate = self.critic.evaluate(self.actor(), self.anchor.table, data, optimism)
            totals, errors = self.totals.update(estimate.totals, own)

            # Line 7: step the multipliers.
            gaps = self.dual.budgets.gaps(totals[:, 1:])
            rates = self.schedule.rates(estimate, self.dual.multipliers, gaps, errors, time)
            increments = self.dual.step(estimate, gaps, rates)

            # Line 6: fit the actor.
            actor_error = self.actor_fit.add(self.anchor.limit(estimate.log_probs, increments))
            log_probs = self.actor()
            self.anchor.follow(log_probs)
            self.totals.forecast(estimate, log_probs)
            return Figures(
                batch=batch,
                estimates=totals[:, 1:],
                margins=rates.margins,
                cap=rates.cap,
                jumps=(data.high - data.low)[:, 1:],
                entropy=estimate.entropy(),
                bonus=estimate.bonus,
                actor_error=actor_error,
                critic_error=estimate.fit_error,
            )

    def lengthen(self, stages: int) -> None:
        """Tell at least that many stages apart. A new one begins with the policy of the last."""
        self.replay.counter.lengthen(stages)
        self.actor.weights = with_stages(self.actor.weights, min(stages, self.actor.horizon))
        self.anchor.table = with_stages(self.anchor.table, min(stages, self.actor.horizon))

    def _dataset(self) -> TransitionCounts:
        """Return the replay's data, and give the actor its stages and its masks."""
        data = self.replay.dataset()
        self.lengthen(data.stages)
        self.actor.blocked = data.blocked
        return data

    def _imitate(self) -> None:
        """Clone the baseline, whose episodes are all of the data."""
        self._dataset()
        visits = self.replay.counter.visits.unflatten(2, (self.actor.features.actions, -1))
        self.actor_fit.add(imitated(visits, self.actor.weights.shape[1]))
        self.anchor.table = self.actor().clamp(min=self.anchor.floor)


def _by_cell(features: Tensor, cells: int) -> Tensor:
    """Give each cell of the spending its own copy of the features `[state, action, dim]`."""
    blocks = torch.einsum("sad,ck->scakd", features, torch.eye(cells, dtype=features.dtype, device=features.device))
    return blocks.flatten(3).flatten(0, 1)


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
