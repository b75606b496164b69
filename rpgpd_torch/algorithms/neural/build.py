"""The neural algorithm from its settings: its feature map, with any pretrained weights, and its other parts."""

import copy
import math
import pickle
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.actor import ActionAxes, Actor, ShiftedActor, new_norms
from rpgpd_torch.algorithms.neural.algorithm import NetworkLearner, NetworkLoop
from rpgpd_torch.algorithms.neural.critic import Bonus, CovarianceBonus, Critic, SensitivityBonus
from rpgpd_torch.algorithms.neural.intake import Intake
from rpgpd_torch.algorithms.neural.items import ItemActor, ItemCritic, ShortlistReplay
from rpgpd_torch.algorithms.neural.multipliers import Hazard, Multipliers, Totals
from rpgpd_torch.algorithms.neural.optimiser import Descent
from rpgpd_torch.algorithms.neural.paper import PaperLearner
from rpgpd_torch.algorithms.neural.replay import Replay, Steps, WindowReplay
from rpgpd_torch.algorithms.rollouts import EnvironmentCollector
from rpgpd_torch.algorithms.settings import NetworkSettings
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.function_classes import FunctionClass
from rpgpd_torch.envs.sampler import Sampler
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.models.actor import ActorHead, NetworkActor
from rpgpd_torch.models.built_in import BUILT_IN, MLP, Numbers, OnNumbers
from rpgpd_torch.models.description import OwnFeatures, as_module, rebuild_encoder
from rpgpd_torch.models.encoder import Custom, Encoder, Treatment
from rpgpd_torch.models.feature_map import CodeCache, FeatureMap, TrainingCoder
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.models.inputs import History, StagedInputs
from rpgpd_torch.models.items import ItemMap
from rpgpd_torch.policy.file import POLICY_FILE, load_policy
from rpgpd_torch.sources.simulator import Problem
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.streams import Stream, stream, torch_generator

Kind = TypeVar("Kind", bound=NetworkLearner)

WEIGHT_SUFFIXES = ".safetensors", ".pt", ".pth", ".bin"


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


def choose_features(
    rows: Rows, settings: NetworkSettings, own: OwnFeatures | None, resumed: dict[str, Any] | None
) -> FeatureMap:
    """Build the encoder, and decide which of it is trained and when.

    Args:
        own: The user's module, or a function that builds it.
        resumed: The description of a resumed run's encoder, which then needs no pretrained source.
    """
    module = as_module(own, rows)
    if not rows.of_state and module is None and settings.features != "numbers":
        raise InputError(
            f"the observation holds only the actions' features, so {settings.features} has nothing to read."
        )
    encoder = rebuild_encoder(resumed, rows, module) if resumed else _encoder(rows, settings, module)
    if settings.max_tokens:
        _require_cut_at(settings.max_tokens, encoder)
    count, layers = settings.trained_layers, len(encoder.layers())
    if isinstance(count, int) and count > layers:
        raise InputError(f"trained_layers is {count}, but the features have {layers} layers. Use that many, or all.")
    if count is None:
        fixed = settings.pretrained is not None and not settings.unfreeze_after
        trained = [] if fixed else [each for each in encoder.parameters() if each.requires_grad]
    elif count == "all":
        trained = list(encoder.parameters())
    else:
        trained = encoder.train_last(count) if count else []
    trained = list(dict.fromkeys(trained))
    for each in trained:
        each.requires_grad = True  # A lazy layer's parameters refuse `requires_grad_`.
    if settings.unfreeze_after and not trained:
        raise InputError("unfreeze_after is set, but no layer is to be trained. Set trained_layers too.")
    # These cost less than looking them up, and their normalisation goes on learning.
    idle = not trained and (settings.features not in ("numbers", "fourier") or settings.pretrained is not None)
    if isinstance(encoder, Custom) and encoder.treatment.new_layers:
        # Cached features would fix the statistics at those of the first batch.
        idle = idle and bool(layers) and not encoder.treatment.norms(encoder.module)
    if rows.queue is not None and settings.pretrained is None:
        idle = False
    features = FeatureMap(encoder, trained, frozen=idle or bool(settings.unfreeze_after))
    features.calibrated = settings.pretrained is not None and not isinstance(encoder, Custom)
    return features


def _require_cut_at(max_tokens: int, encoder: Encoder) -> None:
    if not (isinstance(encoder, HuggingFace) and encoder.is_text):
        raise InputError(
            "max_tokens is for a Hugging Face text model, and these features are not one: they cut no text. "
            "Name such a model as pretrained, or drop max_tokens."
        )
    if encoder.tokens.limit != max_tokens:
        raise InputError(
            f"max_tokens is {max_tokens}, but the earlier run's features keep their own limit, "
            f"{encoder.preparation['tokens']}. Drop max_tokens, or name the model itself as pretrained."
        )


def _encoder(rows: Rows, settings: NetworkSettings, module: nn.Module | None) -> Encoder:
    source = settings.pretrained
    path = Path(source or "")
    if source and ((path / POLICY_FILE).is_file() or path.name == POLICY_FILE):
        return _from_run(path, rows, settings, module)
    if source and not (path.is_file() or path.suffix in WEIGHT_SUFFIXES):
        if settings.features is not None:
            raise InputError(
                f"pretrained: '{source}' is neither a weights file nor a run directory. If it names a "
                "Hugging Face model, leave features unset."
            )
        return HuggingFace.fetch(source, rows, settings.image_size, settings.max_tokens)
    default = "cnn" if any(leaf.is_image or leaf.is_stack for leaf in rows.of_state) else "mlp"
    width = settings.actor_width or settings.width
    encoder = BUILT_IN[settings.features or default](rows, width) if module is None else Custom(rows, module)
    if source:
        try:
            (encoder.module if isinstance(encoder, Custom) else encoder).load_state_dict(_read_weights(path))
        except (RuntimeError, TypeError) as error:
            raise InputError(f"pretrained: the weights in {path} do not fit the features. {error}") from error
        if isinstance(encoder, Custom):
            encoder.treatment = replace(encoder.treatment, new_layers=Treatment.of(encoder.module).new_layers)
    return encoder


def _from_run(path: Path, rows: Rows, settings: NetworkSettings, module: nn.Module | None) -> Encoder:
    policy = load_policy(path, features=module)
    encoder = getattr(policy.network, "encoder", None)
    if not isinstance(encoder, Encoder):
        raise InputError(f"pretrained: the run {path} learnt a table, which has no features to reuse.")
    if describe_space(policy.observations.space) != describe_space(rows.space):
        raise InputError(f"pretrained: the run {path} saw {policy.observations.space}, but this one has {rows.space}.")
    if settings.features in BUILT_IN and not isinstance(encoder, BUILT_IN[settings.features]):
        raise InputError(
            f"pretrained: the run {path} did not use '{settings.features}' features. Leave features unset."
        )
    if module is None and encoder.rows.queue != rows.queue:
        raise InputError(f"pretrained: the run {path} had other action_features, so its features read other keys.")
    if module is None:
        return encoder.requires_grad_()
    # The weights were trained with the statistics that they come with, so no layer is new.
    own = Custom(rows, module, replace(Treatment.of(module), new_layers=()))
    own.load_state_dict(encoder.state_dict())
    return own


def _read_weights(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise InputError(f"pretrained: there is no file at {path}.")
    try:
        if path.suffix == ".safetensors":
            return load_file(path)
        return torch.load(path, map_location="cpu", weights_only=True)
    except (SafetensorError, pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError) as error:
        raise InputError(
            f"pretrained: {path} is not a plain state_dict. Objects are never unpickled; save the weights with "
            "safetensors, or with torch.save(module.state_dict(), path)."
        ) from error
