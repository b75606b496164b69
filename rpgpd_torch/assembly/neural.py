"""The loop of a problem with neural features."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from rpgpd_torch.actor.network import ActorHead, NeuralActor
from rpgpd_torch.actor.network_fit import NetworkAnchor, NetworkFit
from rpgpd_torch.adaptive_neural import SLOWER, NeuralSchedule
from rpgpd_torch.assembly.shared import choices_of, shared_parts
from rpgpd_torch.critic.bonuses import Bonus, CovarianceBonus, SensitivityBonus
from rpgpd_torch.critic.function_classes import FunctionClass
from rpgpd_torch.critic.heads import Heads
from rpgpd_torch.critic.network import NeuralCritic
from rpgpd_torch.data.buffer import Buffer
from rpgpd_torch.dual import Dual
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.features.built_in import MLP
from rpgpd_torch.features.choice import choose_features
from rpgpd_torch.features.feature_map import CodeCache, FeatureMap
from rpgpd_torch.judge import Believer, Observer
from rpgpd_torch.limits import require_memory
from rpgpd_torch.loop import Loop
from rpgpd_torch.minibatch import MinibatchSolver, by_fan_in
from rpgpd_torch.schedule import PaperSchedule
from rpgpd_torch.streams import Stream, stream, torch_generator


def build_neural_loop(
    problem: Problem,
    settings: Any,
    features: FeatureMap,
    function_class: Callable[[int], FunctionClass] | None,
    device: torch.device,
) -> Loop:
    """`settings` are resolved, so none that a network needs is None."""
    horizon, signals, actions = problem.horizon, 1 + len(problem.constraints), problem.actions.size
    row = 8 * problem.observations.width + 100 * signals * actions + 16 * settings.width
    require_memory(
        8 * horizon * row, f"a few episodes of {horizon:,} steps", "Lower the horizon, or shrink the observations."
    )
    paper, parts = settings.method == "paper", shared_parts(problem, settings, device)
    generator = torch_generator(stream(settings.seed, Stream.FITTING), device)
    cache = CodeCache(features.to(device), device)
    dim = _feature_width(features, cache, problem)
    # Frozen features are the same for both, whatever was asked.
    separate = bool(features.trained) and not settings.share_features
    critic_features, critic_dim = features.fork() if separate else features, dim
    standardise = features.frozen or settings.pretrained is not None
    if separate and isinstance(features.encoder, MLP) and not standardise:
        # Advantages are small differences of values, so the critic needs more width than the actor.
        critic_dim = settings.width
        critic_features = choose_features(problem.observations, settings, None, None, critic_dim).to(device)

    actor = NeuralActor(features, ActorHead(dim, horizon, actions, settings.actor_width, standardise).to(device), cache)
    own_heads = settings.critic == "mlp"
    components = signals + (signals if own_heads else 1) + paper
    heads = Heads(
        (horizon, components, actions), critic_dim, settings.width, separate=own_heads, standardise=standardise
    )
    bonus: Bonus = CovarianceBonus(settings.ridge)
    if own_heads:
        bonus = SensitivityBonus(heads, signals, settings.ridge, generator, function_class).to(device)

    def solver(head: nn.Module, trained: list[nn.Parameter], epochs: float) -> MinibatchSolver:
        rates = {each: by_fan_in(each, settings.learning_rate) for each in head.parameters()}
        own_rate = settings.feature_learning_rate
        rates |= {each: own_rate if settings.pretrained else by_fan_in(each, own_rate) for each in trained}
        return MinibatchSolver(rates, epochs, settings.minibatch_size, generator)

    critic_solver = solver(heads.to(device), critic_features.trained, settings.critic_epochs)
    actor_solver = solver(actor.head, features.trained * separate, settings.actor_epochs)
    choices, budgets = choices_of(settings), parts["budgets"]
    return Loop(
        **parts,
        replay=Buffer(
            cache,
            [features, critic_features][: 1 + separate],
            actor.at,
            (horizon, signals, actions),
            generator,
            capacity=0 if settings.sampling == "on_policy" else settings.replay_size,
            ratio=settings.replay_ratio,
            unfreeze_after=settings.unfreeze_after,
        ),
        actor=actor,
        anchor=NetworkAnchor(actor, settings.anchor_rate, entropy=paper, owns_features=separate),
        actor_fit=NetworkFit(actor, actor_solver, owns_features=separate),
        critic=NeuralCritic(critic_features, heads, bonus, critic_solver, paper=paper),
        dual=Dual(1, len(budgets), settings.anchor_rate / SLOWER, device),
        judge=(Believer if paper else Observer)(1, budgets.signal_signs),
        schedule=PaperSchedule(choices, budgets, actions) if paper else NeuralSchedule(choices, budgets),
    )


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
