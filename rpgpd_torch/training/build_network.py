"""The loop of a problem with neural features."""

import copy
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.actor.head import ActorHead
from rpgpd_torch.actor.network import NetworkActor
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.function_classes import FunctionClass
from rpgpd_torch.data.collector import EnvironmentCollector
from rpgpd_torch.data.sampler import Sampler
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.features.built_in import MLP, Numbers, OnNumbers
from rpgpd_torch.features.feature_map import CodeCache, FeatureMap, TrainingCoder
from rpgpd_torch.features.items import ItemMap
from rpgpd_torch.features.staged import StagedInputs
from rpgpd_torch.network import constants
from rpgpd_torch.network.actions import ActionAxes
from rpgpd_torch.network.actor import Actor, ShiftedActor, new_norms
from rpgpd_torch.network.bonus import Bonus, CovarianceBonus, SensitivityBonus
from rpgpd_torch.network.critic import Critic
from rpgpd_torch.network.descent import Descent
from rpgpd_torch.network.hazards import Hazard
from rpgpd_torch.network.items import ItemActor, ItemCritic, ShortlistReplay
from rpgpd_torch.network.learner import NetworkLearner
from rpgpd_torch.network.multipliers import Multipliers
from rpgpd_torch.network.paper import PaperLearner
from rpgpd_torch.network.replay import Replay, Steps
from rpgpd_torch.network.totals import Totals
from rpgpd_torch.network.windows import WindowReplay
from rpgpd_torch.settings.resolved import NetworkSettings
from rpgpd_torch.spaces.history import History
from rpgpd_torch.streams import Stream, stream, torch_generator
from rpgpd_torch.training.intake import Intake
from rpgpd_torch.training.network_loop import NetworkLoop
from rpgpd_torch.training.problem import Problem

Kind = TypeVar("Kind", bound=NetworkLearner)


def build_network_loop(
    problem: Problem,
    settings: NetworkSettings,
    sampler: Sampler,
    features: FeatureMap,
    function_class: Callable[[int], FunctionClass] | None,
    device: torch.device,
    items: ItemMap | None,
) -> NetworkLoop:
    kind = PaperLearner if settings.paper else NetworkLearner
    imitates = settings.baseline is not None and problem.actions.continuous > 0
    learner, intake = build_network(
        kind, problem, settings, features, function_class, device, imitates=imitates, items=items
    )
    collector = EnvironmentCollector(sampler, learner.actor.policy.rule, intake, device)
    return NetworkLoop(collector=collector, replay=intake, learner=learner, errors=torch.zeros(2, device=device))


def build_network(
    kind: type[Kind],
    problem: Problem,
    settings: NetworkSettings,
    features: FeatureMap,
    function_class: Callable[[int], FunctionClass] | None,
    device: torch.device,
    *,
    imitates: bool,
    items: ItemMap | None = None,
) -> tuple[Kind, Intake]:
    _require_memory(problem, settings, items)
    constraints, history = len(problem.constraints), History(problem.history, problem.actions.space)
    generator = torch_generator(stream(settings.seed, Stream.FITTING), device)
    replay, axes = _replay(problem, settings, history, items, generator, device)
    if axes.has_shares:
        replay.recent_share = constants.SHARES_RECENT
    cache = CodeCache(features.to(device), device)
    dim, standardise = _feature_width(features, cache, problem), features.frozen or settings.pretrained is not None
    # Frozen features are the same for the actor and the critic, whatever was asked.
    separate = bool(features.trained) and not settings.share_features

    stages, spending = None if settings.stationary else problem.horizon, problem.spending
    head = ActorHead(
        dim, stages, spending.width, problem.actions.outputs, settings.actor_width, standardise, history, items
    )
    if _is_endless(problem, settings):
        head.hidden.stop_clock()
    policy = NetworkActor(features, head, cache, problem.actions, spending)
    actor = Actor(policy, axes, constraints, separate, imitates, ItemActor if items else ShiftedActor).to(device)
    critic = _critic(problem, settings, features, axes, head, separate).to(device)

    def descent(owner: nn.Module, layers: list[nn.Parameter], trained: list[nn.Parameter], epochs: float) -> Descent:
        rates = dict.fromkeys(layers, settings.learning_rate) | dict.fromkeys(trained, settings.feature_learning_rate)
        return Descent(rates, epochs, settings.minibatch_size, generator, new_norms(owner))

    fitted = actor.fitted
    actor_layers = [fitted.weight, fitted.bias, *fitted.hidden.parameters(), *_trained(fitted.items)]
    critic_trained = critic.features.trained if isinstance(critic.features, FeatureMap) else []
    bonus: Bonus = CovarianceBonus(settings.ridge)
    if settings.critic == "mlp":
        bonus = SensitivityBonus(settings.width, settings.ridge, generator, function_class)
    learner = kind(
        settings=settings,
        replay=replay,
        critic=critic,
        critic_descent=descent(
            critic, [*critic.ensemble.parameters(), *_trained(critic.items)], critic_trained, settings.critic_epochs
        ),
        bonus=bonus,
        hazards=(nn.ModuleList() if history or items else _hazards(problem, settings, features, axes, generator)).to(
            device
        ),
        totals=Totals(constraints, device),
        dual=Multipliers(Budgets.of(problem.constraints, device)),
        actor=actor,
        actor_descent=descent(fitted, actor_layers, fitted.features.trained if separate else [], settings.actor_epochs),
        generator=generator,
    )
    readers: list[tuple[StagedInputs, FeatureMap]] = [(head.hidden, features), (fitted.hidden, fitted.features)]
    if isinstance(critic.features, FeatureMap):
        readers.append((critic.inputs, critic.features))
    coder = TrainingCoder(cache, list(dict.fromkeys(each for _, each in readers)), settings.unfreeze_after)
    readers, endless = readers if standardise else [], _is_endless(problem, settings)
    of_queue = [each for each in (items, fitted.items, critic.items) if each and each.items.key]
    return learner, Intake(replay, coder, readers, problem.spec, endless, of_queue)


def _require_memory(problem: Problem, settings: NetworkSettings, items: ItemMap | None) -> None:
    width, outputs = problem.observations.width, problem.actions.outputs
    episode = problem.horizon * (8 * width + (0 if items else 16 * outputs) + 100)
    advice = "Lower the horizon, or shrink the observations."
    require_memory(8 * episode, f"a few episodes of {problem.horizon:,} steps", advice)
    rows = constants.FIT * settings.minibatch_size
    if problem.history > 1:
        require_memory(8 * rows * problem.history * width, "one fit's windows", "Lower history or minibatch_size.")
    if problem.observations.queue:
        require_memory(1000 * max(rows, constants.SURVEY) * outputs, "one fit's queues", "Offer a shorter list.")


def _replay(
    problem: Problem,
    settings: NetworkSettings,
    history: History,
    items: ItemMap | None,
    generator: torch.Generator,
    device: torch.device,
) -> tuple[Replay, ActionAxes]:
    """Return it, and the actions as its rows have them."""
    actions, capacity = problem.actions, 0 if settings.on_policy else settings.replay_size or math.inf
    if history:
        return WindowReplay(capacity, generator, history.to(device), actions.to(device)), ActionAxes(actions, device)
    if items is None or problem.observations.queue or actions.options <= constants.SHORTLIST:
        return Replay(capacity, generator), ActionAxes(actions, device)
    replay, axes = (
        ShortlistReplay(capacity, generator, actions.options),
        ActionAxes(actions, device, constants.SHORTLIST),
    )
    axes.stands_for = replay.stands_for(device)
    return replay, axes


def _trained(items: ItemMap | None) -> list[nn.Parameter]:
    return items.trained() if items else []


def _is_endless(problem: Problem, settings: NetworkSettings) -> bool:
    """Whether values cannot see to the horizon, so that the problem is learnt as one without an end."""
    by_default = bool(problem.actions.continuous) and not settings.paper and problem.horizon > constants.LONG
    return settings.continuing if settings.foresight else by_default


def _critic(
    problem: Problem,
    settings: NetworkSettings,
    features: FeatureMap,
    axes: ActionAxes,
    head: ActorHead,
    separate: bool,
) -> Critic:
    own: nn.Module = features
    dim, standardise, items = head.sizes["dim"], bool(head.sizes["standardise"]), head.items and head.items.fork()
    if separate and isinstance(features.encoder, MLP) and not standardise:
        # The ensemble is an MLP itself.
        own, dim = features.encoder.numbers, features.encoder.numbers.width
    elif separate:
        own = features.fork()
    horizon = None if _is_endless(problem, settings) else problem.horizon
    inputs = StagedInputs(dim, horizon, head.side, standardise=standardise, frames=head.frames)
    kind = ItemCritic if items else Critic
    return kind(own, inputs, axes, 2 + len(problem.constraints), settings.width, horizon, items)


def _hazards(
    problem: Problem, settings: NetworkSettings, features: FeatureMap, axes: ActionAxes, generator: torch.Generator
) -> nn.ModuleList:
    """They are for budgets on means. They read earlier episodes, and observations that are kept as plain numbers."""
    encoder = features.encoder
    if settings.paper or settings.on_policy:
        return nn.ModuleList()
    if features.has_front or not isinstance(encoder, OnNumbers) or encoder.numbers.width > constants.WIDEST:
        return nn.ModuleList()
    numbers: Numbers = encoder.numbers

    def inputs(steps: Steps) -> Tensor:
        levels, continuous = axes.taken(steps.actions)
        stages = steps.stages[:, None] / problem.horizon - 0.5
        return torch.cat([numbers(steps.codes), stages, levels.flatten(1), continuous], dim=1)

    columns = [column for column, each in enumerate(problem.constraints, start=1) if each.probability is None]
    return nn.ModuleList(Hazard(each, inputs, numbers.width, 1 + axes.outputs, generator) for each in columns)


def _feature_width(features: FeatureMap, cache: CodeCache, problem: Problem) -> int:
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
