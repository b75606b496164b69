"""Choosing the algorithm for a source, and building a network's parts: features, actor, critic and replay."""

import copy
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from rpgpd_torch.algorithms.algorithm import Algorithm
from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.actor import ActionAxes, Actor, new_norms
from rpgpd_torch.algorithms.neural.algorithm import ActorCritic, NeuralAlgorithm
from rpgpd_torch.algorithms.neural.critic import CovarianceBonus, Critic, SensitivityBonus
from rpgpd_torch.algorithms.neural.multipliers import Multipliers, RareCostModel, Totals
from rpgpd_torch.algorithms.neural.optimiser import Optimiser, Repeater
from rpgpd_torch.algorithms.neural.paper import PaperAlgorithm
from rpgpd_torch.algorithms.neural.replay import Replay, Steps, Windows
from rpgpd_torch.algorithms.offline.algorithm import OfflineAlgorithm
from rpgpd_torch.algorithms.rollouts import Baseline, EnvironmentCollector
from rpgpd_torch.algorithms.rows.algorithm import RowAlgorithm
from rpgpd_torch.algorithms.rows.logged import LoggedAlgorithm
from rpgpd_torch.algorithms.settings import MethodSettings, NetworkSettings, TableSettings
from rpgpd_torch.algorithms.tabular.algorithm import TabularAlgorithm
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.function_classes import FunctionClass
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.models.actor import ActorHead, NetworkActor
from rpgpd_torch.models.built_in import BUILT_IN, MLP, Numbers, OnNumbers
from rpgpd_torch.models.description import rebuild_encoder
from rpgpd_torch.models.encoder import Custom, Encoder, OwnFeatures, Treatment, as_module
from rpgpd_torch.models.feature_map import EmbeddingCache, FeatureMap, TrainingEmbedder
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.models.inputs import History, StagedInputs
from rpgpd_torch.models.items import ItemMap, Items, OwnMap
from rpgpd_torch.models.joined import Joined, fetch_encoder
from rpgpd_torch.policy.file import load_encoder
from rpgpd_torch.policy.policy import POLICY_FILE
from rpgpd_torch.sources.checked_env import TrainingSampler
from rpgpd_torch.sources.logs import LoggedSource
from rpgpd_torch.sources.simulator import Simulator
from rpgpd_torch.sources.source import Source
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.streams import Stream, borrowed_global_state, stream, torch_generator

Kind = TypeVar("Kind", bound=ActorCritic)

# On rows, a model that is mostly convolutions is fine-tuned at this many times the rate that a transformer can bear.
CONVOLUTIONAL = 4
WEIGHT_SUFFIXES = ".safetensors", ".pt", ".pth", ".bin"


@dataclass(frozen=True)
class OwnCode:
    """The user's objects that the settings of these names stand for, if any.

    Attributes:
        stored_items: The description of the `action_map` whose weights the run will be given.
    """

    features: OwnFeatures | None = None
    function_class: Callable[[int], FunctionClass] | None = None
    baseline: Any = None
    action_features: str | np.ndarray | None = None
    action_map: OwnMap | None = None
    stored_items: dict[str, Any] | None = None


def build_algorithm(
    problem: Source,
    settings: MethodSettings,
    runs: int,
    own: OwnCode,
    encoder: dict[str, Any] | None,
    device: torch.device,
) -> Algorithm:
    """`encoder` describes that of a stored run, whose weights the algorithm will be given."""
    if own.baseline is not None and (runs > 1 or settings.paper):
        raise InputError(f"{'a batch of runs' if runs > 1 else 'method=paper'} takes no baseline. Drop one of the two.")
    if runs > 1 and problem.env is not None:
        raise InputError(
            "runs above 1 need frozen features, and a FiniteCMDP or simulate=True with a known model. They take no "
            "probability or per."
        )
    if problem.decisions:
        assert isinstance(settings, NetworkSettings)
        with borrowed_global_state(stream(settings.seed, Stream.WEIGHTS)):
            return _on_rows(problem, settings, own, encoder, device)
    if isinstance(problem, LoggedSource):
        assert isinstance(settings, NetworkSettings)
        with borrowed_global_state(stream(settings.seed, Stream.WEIGHTS)):
            return _network(partial(OfflineAlgorithm, problem=problem), problem, settings, own, encoder, device)
    assert isinstance(problem, Simulator)
    seed = stream(settings.seed, Stream.TRAINING)
    sampler = None if problem.env is None else TrainingSampler(problem.env, seed)
    algorithm: TabularAlgorithm | NeuralAlgorithm
    store: Callable[[Episodes], None]
    if isinstance(settings, TableSettings):
        algorithm = TabularAlgorithm(problem, settings, sampler, runs, device)
        store = partial(algorithm.replay.counter.add_episodes, problem.spec)
    else:
        assert isinstance(settings, NetworkSettings)
        with borrowed_global_state(stream(settings.seed, Stream.WEIGHTS)):
            assert sampler is not None
            kind = partial(PaperAlgorithm if settings.paper else NeuralAlgorithm, sampler=sampler)
            algorithm = _network(kind, problem, settings, own, encoder, device)
        store = algorithm.replay.add_baselines
    if own.baseline is not None:
        assert isinstance(algorithm.collector, EnvironmentCollector)
        algorithm.baseline = Baseline(own.baseline, problem, algorithm.collector, store)
    return algorithm


def _on_rows(
    problem: Source, settings: NetworkSettings, own: OwnCode, encoder: dict[str, Any] | None, device: torch.device
) -> RowAlgorithm:
    features = choose_features(problem.observations, settings, own.features, encoder).to(device)
    dim = _feature_width(features, EmbeddingCache(features, device), problem)
    kernels, weights = (sum(each.numel() for each in features.trained if each.ndim >= least) for least in (4, 0))
    if settings.pretrained and not (settings.lora or problem.settings.feature_learning_rate) and 2 * kernels > weights:
        settings = settings.model_copy(update={"feature_learning_rate": CONVOLUTIONAL * settings.feature_learning_rate})
    assert problem.decisions is not None
    kind = LoggedAlgorithm if problem.decisions.logged else RowAlgorithm
    algorithm = kind(problem.decisions, settings, features, dim, device)
    algorithm.chosen = {"feature_learning_rate": settings.feature_learning_rate}
    algorithm.upkeep.append(partial(_write_back, features, None, own))
    return algorithm


def _network(
    kind: Callable[..., Kind],
    problem: Source,
    settings: NetworkSettings,
    own: OwnCode,
    encoder: dict[str, Any] | None,
    device: torch.device,
) -> Kind:
    """Build an algorithm on neural features. The order of the parts fixes which random weights each one gets."""
    features, items = choose_features(problem.observations, settings, own.features, encoder), None
    if own.action_features is not None:
        items = ItemMap(Items(problem.observations, own.action_features), own.action_map, own.stored_items)
    _require_memory(problem, settings, items)
    actions, constraints, is_offline = problem.actions, len(problem.constraints), not problem.plays
    history, endless = (
        History(problem.history, actions.space, items.items.width if items else 0),
        _is_endless(problem, settings),
    )
    generator = torch_generator(stream(settings.seed, Stream.FITTING), device)
    # Off-policy evaluation needs the probability of every action, so logs get no shortlist.
    is_catalogue = items is not None and not problem.observations.queue and not is_offline
    axes = ActionAxes(actions, device, shortlisted=is_catalogue and actions.options > constants.SHORTLIST)
    cache = EmbeddingCache(features.to(device), device)
    dim, standardise = _feature_width(features, cache, problem), features.frozen or settings.pretrained is not None
    # Frozen features are the same for the actor and the critic, whatever was asked.
    separate = bool(features.trained) and not settings.share_features

    stages, spending = None if settings.stationary else problem.horizon, problem.spending
    head = ActorHead(dim, stages, spending.width, actions.outputs, settings.actor_width, standardise, history, items)
    if endless:
        head.hidden.stop_clock()
    policy = NetworkActor(features, head, cache, actions, spending)
    imitates = is_offline or (settings.baseline is not None and actions.continuous > 0)
    actor = Actor(policy, axes, constraints, separate, imitates).to(device)
    fitted = actor.fitted

    horizon = None if endless else problem.horizon
    critic = _critic(policy, axes, 2 + constraints, settings.width, horizon, separate).to(device)
    bonus = CovarianceBonus(critic, settings.ridge)
    if settings.critic == "mlp":
        bonus = SensitivityBonus(critic, settings.ridge, generator, own.function_class)
    rare_costs = [] if history or items else _rare_cost_models(problem, settings, features, axes, generator)

    readers: list[tuple[StagedInputs, FeatureMap]] = [(head.hidden, features), (fitted.hidden, fitted.features)]
    if isinstance(critic.features, FeatureMap):
        readers.append((critic.inputs, critic.features))
    replay = Replay(
        capacity=0 if settings.on_policy else settings.replay_size or math.inf,
        generator=generator,
        windows=Windows(history.to(device), actions.to(device)) if history else None,
        catalogue=actions.options if axes.shortlisted else 0,
        spec=problem.spec,
        endless=endless,
        coder=TrainingEmbedder(cache, list(dict.fromkeys(each for _, each in readers)), settings.unfreeze_after),
        readers=readers if standardise else [],
        queue_maps=[each for each in (items, fitted.items, critic.items) if each and each.items.key],
    )

    def optimiser(network: Any, layers: list[nn.Parameter], trains_features: bool, epochs: float) -> Optimiser:
        rates = dict.fromkeys(layers + (network.items.trained() if items else []), settings.learning_rate)
        if trains_features:
            rates |= dict.fromkeys(network.features.trained, settings.feature_learning_rate)
        size = settings.minibatch_size
        # The actor is fitted to half of the critic's sample.
        rows = constants.FIT * size // (1 if network is critic else 2) if settings.compile else 0
        return Optimiser(rates, epochs, size, generator, new_norms(network), compiled_rows=rows)

    actor_layers = [fitted.weight, fitted.bias, *fitted.hidden.parameters()]
    critic_layers, has_features = list(critic.ensemble.parameters()), isinstance(critic.features, FeatureMap)
    algorithm = kind(
        settings=settings,
        replay=replay,
        shifted=actor,
        actor_optimiser=optimiser(fitted, actor_layers, separate, settings.actor_epochs),
        critic=critic,
        critic_optimiser=optimiser(critic, critic_layers, has_features, settings.critic_epochs),
        bonus=bonus,
        repeat=Repeater(generator, partial(_may_capture, policy, settings, own, is_offline)),
        rare_costs=nn.ModuleList(rare_costs).to(device),
        totals=Totals(constraints, device),
        dual=Multipliers(Budgets.of(problem.budgets, device)),
        generator=generator,
    )
    algorithm.upkeep += [partial(_write_back, features, items, own), replay.coder.tell_of_cuts]
    return algorithm


def _may_capture(actor: NetworkActor, settings: NetworkSettings, own: OwnCode, is_offline: bool) -> bool:
    """Whether fits become CUDA graphs: plain ones always, and with `compile` all that are known never to wait."""
    features = actor.features
    if not settings.compile:
        has_more = actor.head.items or actor.history or actor.actions.shares or settings.critic == "mlp" or is_offline
        return isinstance(features.encoder, MLP) and not has_more
    is_known = features.frozen or not features.is_costly or isinstance(features.encoder, Custom)
    return is_known and own.function_class is None and own.action_map is None


def _write_back(features: FeatureMap, items: ItemMap | None, own: OwnCode) -> None:
    """A module in half precision is trained in place too: it takes the rounded weights of its float32 copy."""
    encoder = features.encoder
    if isinstance(own.features, nn.Module) and isinstance(encoder, Custom) and encoder.treatment.widened:
        own.features.load_state_dict(encoder.module.state_dict())
    if isinstance(own.action_map, nn.Module) and items and items.treatment.widened:
        own.action_map.load_state_dict(items.first.state_dict())


def _require_memory(problem: Source, settings: NetworkSettings, items: ItemMap | None) -> None:
    width, outputs = problem.observations.width, problem.actions.outputs
    episode = problem.horizon * (8 * width + (0 if items else 16 * outputs) + 100)
    advice = "Lower the horizon, or shrink the observations."
    require_memory(8 * episode, f"a few episodes of {problem.horizon:,} steps", advice)
    rows = constants.FIT * settings.minibatch_size
    if problem.history > 1:
        require_memory(8 * rows * problem.history * width, "one fit's windows", "Lower history or minibatch_size.")
    if problem.observations.queue:
        require_memory(1000 * max(rows, constants.SURVEY) * outputs, "one fit's queues", "Offer a shorter list.")


def _is_endless(problem: Source, settings: NetworkSettings) -> bool:
    """Whether values cannot see to the horizon, so that the problem is learnt as one without an end."""
    if settings.foresight:
        return settings.foresight < problem.horizon
    return bool(problem.actions.continuous) and not settings.paper and problem.horizon > constants.LONG


def _critic(
    policy: NetworkActor, axes: ActionAxes, components: int, width: int, horizon: int | None, separate: bool
) -> Critic:
    """It reads what the policy reads: through `separate` features, or through the policy's own."""
    features, head = policy.features, policy.head
    own: nn.Module = features
    dim, standardise, items = head.sizes["dim"], bool(head.sizes["standardise"]), head.items and head.items.fork()
    if separate and isinstance(features.encoder, MLP) and not standardise:
        # The ensemble is an MLP itself.
        own, dim = features.encoder.numbers, features.encoder.numbers.width
    elif separate:
        own = features.fork()
    inputs = StagedInputs(dim, horizon, head.side, standardise=standardise, frames=head.frames)
    return Critic(own, inputs, axes, components, width, horizon, items)


def _rare_cost_models(
    problem: Source, settings: NetworkSettings, features: FeatureMap, axes: ActionAxes, generator: torch.Generator
) -> list[RareCostModel]:
    """They are for plain budgets on means. They read earlier episodes, and observations that are kept as numbers."""
    encoder = features.encoder
    if settings.paper or settings.on_policy:
        return []
    if features.has_front or not isinstance(encoder, OnNumbers) or encoder.numbers.width > constants.WIDEST:
        return []
    numbers: Numbers = encoder.numbers

    def inputs(steps: Steps) -> Tensor:
        levels, continuous = axes.taken(steps.actions)
        stages = steps.stages[:, None] / problem.horizon - 0.5
        return torch.cat([numbers(steps.codes), stages, levels.flatten(1), continuous], dim=1)

    columns = [at for at, each in enumerate(problem.constraints, start=1) if each.is_plain and not each.probability]
    return [RareCostModel(each, inputs, numbers.width, 1 + axes.outputs, generator) for each in columns]


def _feature_width(features: FeatureMap, cache: EmbeddingCache, problem: Source) -> int:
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
    trained = list(dict.fromkeys(_trained(encoder, settings)))
    for each in trained:
        each.requires_grad = True  # A lazy layer's parameters refuse `requires_grad_`.
    if settings.unfreeze_after and not trained:
        raise InputError("unfreeze_after is set, but no layer is to be trained. Set trained_layers too.")
    # These cost less than looking them up, and their normalisation goes on learning.
    idle = not trained and (settings.features not in ("numbers", "bins", "fourier") or settings.pretrained is not None)
    if isinstance(encoder, Custom) and encoder.treatment.new_layers:
        # Cached features would fix the statistics at those of the first batch.
        idle = idle and bool(encoder.layers()) and not encoder.treatment.norms(encoder.module)
    if rows.queue is not None and settings.pretrained is None:
        idle = False
    frozen = idle or bool(settings.unfreeze_after)
    features = FeatureMap(encoder, trained, frozen=frozen, mixed=settings.precision == "bf16")
    has_new_statistics = isinstance(encoder, Custom) or (isinstance(encoder, Joined) and encoder.is_new)
    features.calibrated = settings.pretrained is not None and not has_new_statistics
    return features


def _trained(encoder: Encoder, settings: NetworkSettings) -> list[nn.Parameter]:
    if isinstance(encoder, Joined):
        return encoder.train_parts([_trained(each, settings) for each in encoder.models.values()])
    count, layers = settings.trained_layers, len(encoder.layers())
    if isinstance(count, int) and count > layers:
        raise InputError(f"trained_layers is {count}, but the features have {layers} layers. Use that many, or all.")
    if settings.lora:
        if not isinstance(encoder, HuggingFace):
            raise InputError(
                "lora adapts a Hugging Face model, and these features are not one. Name one as pretrained."
            )
        if count == 0:
            raise InputError("lora trains adapters, but trained_layers is 0. Drop one of the two.")
        return encoder.train_adapters(settings.lora, None if count == "all" else count)
    if count is None:
        fixed = settings.pretrained is not None and not settings.unfreeze_after
        return [] if fixed else [each for each in encoder.parameters() if each.requires_grad]
    if count == "all":
        return list(encoder.parameters())
    return encoder.train_last(count) if count else []


def _require_cut_at(max_tokens: int, encoder: Encoder) -> None:
    if not (models := encoder.text_models()):
        raise InputError(
            "max_tokens is for a Hugging Face text model, and these features are not one: they cut no text. "
            "Name such a model as pretrained, or drop max_tokens."
        )
    for _, model in models:
        if model.tokens.limit != max_tokens:
            raise InputError(
                f"max_tokens is {max_tokens}, but the earlier run's features keep their own limit, "
                f"{model.preparation['tokens']}. Drop max_tokens, or name the model itself as pretrained."
            )


def _encoder(rows: Rows, settings: NetworkSettings, module: nn.Module | None) -> Encoder:
    source, width = settings.pretrained, settings.actor_width or settings.width
    path = Path(source if isinstance(source, str) else "")
    if isinstance(source, str) and ((path / POLICY_FILE).is_file() or path.name == POLICY_FILE):
        return _from_run(path, rows, settings, module)
    if source and not (path.is_file() or path.suffix in WEIGHT_SUFFIXES):
        if settings.features is not None:
            raise InputError(
                f"pretrained: '{source}' is neither a weights file nor a run directory. If it names a "
                "Hugging Face model, leave features unset."
            )
        return fetch_encoder(source, rows, width, settings.image_size, settings.max_tokens)
    default = "cnn" if any(leaf.is_image or leaf.is_stack for leaf in rows.of_state) else "mlp"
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
    encoder = load_encoder(path, module, rows.space)
    if encoder is None:
        raise InputError(f"pretrained: the run {path} learnt a table, which has no features to reuse.")
    if describe_space(encoder.rows.space) != describe_space(rows.space):
        raise InputError(f"pretrained: the run {path} saw {encoder.rows.space}, but this one has {rows.space}.")
    if settings.features in BUILT_IN and not isinstance(encoder, BUILT_IN[settings.features]):
        raise InputError(
            f"pretrained: the run {path} did not use '{settings.features}' features. Leave features unset."
        )
    if module is None and encoder.rows.queue != rows.queue:
        raise InputError(f"pretrained: the run {path} had other action_features, so its features read other keys.")
    if module is None:
        for _, model in encoder.pretrained():
            model.absorb_adapters()
        if isinstance(encoder, Joined):
            encoder.is_new = False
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
