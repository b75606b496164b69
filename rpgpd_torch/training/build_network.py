"""The loop of a problem with neural features."""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from rpgpd_torch.actor.head import ActorHead
from rpgpd_torch.actor.network import NetworkActor
from rpgpd_torch.actor.network_fit import NetworkAnchor, NetworkFit
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.bonuses import Bonus, CovarianceBonus, SensitivityBonus
from rpgpd_torch.critic.estimate import NetworkEstimate
from rpgpd_torch.critic.function_classes import FunctionClass
from rpgpd_torch.critic.heads import Heads
from rpgpd_torch.critic.network import NetworkCritic
from rpgpd_torch.data.collector import EnvironmentCollector
from rpgpd_torch.data.hazards import WIDEST, Hazards
from rpgpd_torch.data.sampler import Sampler
from rpgpd_torch.data.step_batch import StepBatch
from rpgpd_torch.data.step_replay import StepReplay
from rpgpd_torch.dual.evidence import FilteredTotals
from rpgpd_torch.dual.landing import LandingDual
from rpgpd_torch.dual.multipliers import Dual
from rpgpd_torch.dual.totals import CriticTotals
from rpgpd_torch.envs.adapters.vector import is_batched_simulator
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.features.built_in import MLP, Numbers
from rpgpd_torch.features.feature_map import CodeCache, FeatureMap, TrainingCoder
from rpgpd_torch.schedules.gaussian import GaussianSchedule
from rpgpd_torch.schedules.network import EXPLORING, NetworkSchedule
from rpgpd_torch.schedules.paper import PaperSchedule
from rpgpd_torch.settings.resolved import NetworkSettings, PaperRates
from rpgpd_torch.solvers.minibatch import MinibatchSolver, by_fan_in
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.streams import Stream, stream, torch_generator
from rpgpd_torch.training.allowance import NEURAL_STEPS
from rpgpd_torch.training.features import choose_features
from rpgpd_torch.training.interfaces import Schedule
from rpgpd_torch.training.loop import Loop
from rpgpd_torch.training.problem import Problem


def build_network_loop(
    problem: Problem,
    settings: NetworkSettings,
    sampler: Sampler,
    features: FeatureMap,
    function_class: Callable[[int], FunctionClass] | None,
    device: torch.device,
) -> Loop[StepBatch, NetworkEstimate]:
    horizon, signals, actions = problem.horizon, 1 + len(problem.constraints), problem.actions
    row = 8 * problem.observations.width + 100 * signals * actions.axes * actions.options + 16 * settings.width
    require_memory(
        8 * horizon * row, f"a few episodes of {horizon:,} steps", "Lower the horizon, or shrink the observations."
    )
    budgets = Budgets.of(problem.constraints, device)
    generator = torch_generator(stream(settings.seed, Stream.FITTING), device)
    cache = CodeCache(features.to(device), device)
    dim = feature_width(features, cache, problem)
    standardise = features.frozen or settings.pretrained is not None

    # Frozen features are the same for the actor and the critic, whatever was asked.
    separate = bool(features.trained) and not settings.share_features
    critic_features, critic_dim = features, dim
    if separate and isinstance(features.encoder, MLP) and not standardise:
        # Advantages are small differences of values, so the critic needs more width than the actor.
        critic_dim = settings.width
        critic_features = choose_features(problem.observations, settings, None, None, critic_dim).to(device)
    elif separate:
        critic_features = features.fork()

    stages, spending = None if settings.stationary else horizon, problem.spending
    head = ActorHead(dim, stages, spending.width, actions.outputs, settings.actor_width, standardise).to(device)
    if settings.continuing:
        head.hidden.stop_clock()
    actor = NetworkActor(features, head, cache, actions, spending)
    actor_solver = _solver(settings, head, features.trained if separate else [], settings.actor_epochs, generator)

    heads, bonus = _heads_and_bonus(problem, settings, critic_dim, standardise, generator, function_class, device)
    critic_solver = _solver(settings, heads, critic_features.trained, settings.critic_epochs, generator)

    maps = [features, critic_features] if separate else [features]
    steps_are_cheap = is_batched_simulator(problem.sample) and not settings.episodes_per_update
    replay = StepReplay(
        TrainingCoder(cache, maps, settings.unfreeze_after),
        actor.outputs,
        problem.spec,
        generator,
        device,
        capacity=0 if settings.on_policy else settings.replay_size,
        ratio=settings.replay_ratio,
        most_effort=NEURAL_STEPS if steps_are_cheap else math.inf,
        rescale_until=EXPLORING,
        hazards=_hazards(problem, settings, features, generator, device),
        continuing=settings.continuing,
    )
    signs = budgets.signal_signs
    graded = nn.functional.pad(torch.as_tensor(budgets.are_shares), (1, 0))
    return Loop(
        collector=EnvironmentCollector(sampler, actor.rule, replay, device),
        replay=replay,
        critic=NetworkCritic(
            critic_features, heads, bonus, critic_solver, paper=settings.paper, foresight=settings.foresight or horizon
        ),
        totals=CriticTotals(1, signs) if settings.paper else FilteredTotals(1, signs, graded),
        # A network answers late to a price, so the multipliers' anchor follows at half the rate of the actor's.
        dual=(Dual if settings.paper else LandingDual)(1, budgets, settings.anchor_rate / 2),
        actor=actor,
        anchor=NetworkAnchor(actor, settings.anchor_rate, entropy=settings.paper, owns_features=separate),
        actor_fit=NetworkFit(actor, actor_solver, owns_features=separate),
        schedule=_schedule(settings, budgets, actions),
    )


def _heads_and_bonus(
    problem: Problem,
    settings: NetworkSettings,
    dim: int,
    standardise: bool,
    generator: torch.Generator,
    function_class: Callable[[int], FunctionClass] | None,
    device: torch.device,
) -> tuple[Heads, Bonus]:
    """There is a head for each signal, for each bonus and, under the paper's method, for the entropy."""
    signals, stable_bonus = 1 + len(problem.constraints), settings.critic == "mlp"
    bonuses = signals if stable_bonus else 1
    entropies = 1 if settings.paper else 0
    components = signals + bonuses + entropies
    sizes = components, dim, settings.width
    heads = Heads(problem.spec, *sizes, separate=stable_bonus, standardise=standardise, continuing=settings.continuing)
    heads.to(device)
    if stable_bonus:
        return heads, SensitivityBonus(heads, signals, settings.ridge, generator, function_class).to(device)
    return heads, CovarianceBonus(settings.ridge)


def _hazards(
    problem: Problem, settings: NetworkSettings, features: FeatureMap, generator: torch.Generator, device: torch.device
) -> Hazards | None:
    """They are for budgets on means. They read earlier episodes, and observations that are kept as plain numbers."""
    rows = problem.observations
    columns = [column for column, each in enumerate(problem.constraints, start=1) if each.probability is None]
    plain = not features.has_front and not any(leaf.is_image or leaf.is_stack for leaf in rows.leaves)
    if settings.paper or settings.on_policy or not columns or not plain or Numbers.width_of(rows.leaves) > WIDEST:
        return None
    return Hazards(columns, problem.spec, Numbers(rows, rows.leaves), generator).to(device)


def _solver(
    settings: NetworkSettings,
    head: ActorHead | Heads,
    features: list[nn.Parameter],
    epochs: float,
    generator: torch.Generator,
) -> MinibatchSolver:
    centred = head.hidden.standardise is not None
    rates = {each: by_fan_in(each, settings.learning_rate, centred=centred) for each in head.parameters()}
    feature_rate = settings.feature_learning_rate
    rates |= {each: feature_rate if settings.pretrained else by_fan_in(each, feature_rate) for each in features}
    return MinibatchSolver(rates, epochs, settings.minibatch_size, generator)


def _schedule(settings: NetworkSettings, budgets: Budgets, actions: Actions) -> Schedule[NetworkEstimate]:
    if isinstance(settings.rates, PaperRates):
        return PaperSchedule(settings.rates, settings.margin, budgets, actions.options)
    if actions.continuous:
        return GaussianSchedule(settings.rates, settings.margin, budgets, actions.continuous)
    return NetworkSchedule(settings.rates, settings.margin, budgets)


def feature_width(features: FeatureMap, cache: CodeCache, problem: Problem) -> int:
    space = copy.deepcopy(problem.observations.space)
    space.seed(0)
    rows = problem.observations.encode([space.sample(), space.sample()])
    try:
        with torch.no_grad():
            return features(cache(np.nan_to_num(rows))).shape[1]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"features: the module failed on a batch of observations from {space}: {type(error).__name__}: {error}"
        ) from error
