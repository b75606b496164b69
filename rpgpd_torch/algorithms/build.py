"""Choosing the algorithm for a source, and building it from the settings."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from rpgpd_torch.algorithms.algorithm import Loop
from rpgpd_torch.algorithms.bank import Bank
from rpgpd_torch.algorithms.neural.algorithm import NetworkLoop
from rpgpd_torch.algorithms.neural.build import build_network, build_network_loop, choose_features
from rpgpd_torch.algorithms.neural.intake import Intake
from rpgpd_torch.algorithms.offline.algorithm import LogsLoop, OfflineLearner
from rpgpd_torch.algorithms.offline.intake import LogsIntake
from rpgpd_torch.algorithms.rollouts import Baseline, EnvironmentCollector
from rpgpd_torch.algorithms.settings import MethodSettings, NetworkSettings, TableSettings
from rpgpd_torch.algorithms.tabular.algorithm import TableLoop, build_table_loop
from rpgpd_torch.algorithms.tabular.sampling import CountingSimulator
from rpgpd_torch.critic.function_classes import FunctionClass
from rpgpd_torch.envs.actors import Actor, Controller
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import InputError
from rpgpd_torch.models.actor import NetworkActor
from rpgpd_torch.models.description import OwnFeatures
from rpgpd_torch.models.encoder import Custom
from rpgpd_torch.models.items import ItemMap, Items, OwnMap
from rpgpd_torch.policy.controllers import NO_HISTORY
from rpgpd_torch.sources.logs import LoggedProblem
from rpgpd_torch.sources.simulator import Problem, TrainingSampler
from rpgpd_torch.streams import Stream, borrowed_global_state, stream

AnyLoop = TableLoop | NetworkLoop | LogsLoop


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
    problem: Problem,
    settings: MethodSettings,
    runs: int,
    own: OwnCode,
    encoder: dict[str, Any] | None,
    device: torch.device,
) -> AnyLoop:
    """`encoder` describes that of a stored run, whose weights the algorithm will be given."""
    if own.baseline is not None and (runs > 1 or settings.paper):
        raise InputError(f"{'a batch of runs' if runs > 1 else 'method=paper'} takes no baseline. Drop one of the two.")
    if runs > 1 and problem.source is not None:
        raise InputError("runs above 1 need frozen features, and a FiniteCMDP or simulate=True with a known model.")
    seed = stream(settings.seed, Stream.TRAINING)
    sampler = None if problem.source is None else TrainingSampler(problem, seed)
    algorithm: AnyLoop
    if isinstance(settings, TableSettings):
        source = sampler or CountingSimulator(problem.require_model().to(device), seed)
        algorithm = build_table_loop(problem, settings, source, runs, device)
    else:
        assert isinstance(settings, NetworkSettings)
        with borrowed_global_state(stream(settings.seed, Stream.WEIGHTS)):
            features, items = choose_features(problem.observations, settings, own.features, encoder), None
            if own.action_features is not None:
                items = ItemMap(Items(problem.observations, own.action_features), own.action_map, own.stored_items)
            if isinstance(problem, LoggedProblem):
                learner, intake = build_network(
                    OfflineLearner, problem, settings, features, None, device, imitates=True
                )
                algorithm = LogsLoop(collector=None, replay=LogsIntake(intake, problem), learner=learner)
            else:
                assert sampler is not None
                algorithm = build_network_loop(problem, settings, sampler, features, own.function_class, device, items)
        algorithm.upkeep += [partial(_write_back, algorithm.actor, own), algorithm.replay.tell_of_cuts]
    if own.baseline is not None:
        algorithm.baseline = baseline_for(algorithm, problem, own.baseline)
    return algorithm


def _write_back(actor: NetworkActor, own: OwnCode) -> None:
    """A module in half precision is trained in place too: it takes the rounded weights of its float32 copy."""
    encoder, items = actor.features.encoder, actor.head.items
    if isinstance(own.features, nn.Module) and isinstance(encoder, Custom) and encoder.treatment.widened:
        own.features.load_state_dict(encoder.module.state_dict())
    if isinstance(own.action_map, nn.Module) and items and items.treatment.widened:
        own.action_map.load_state_dict(items.first.state_dict())


class BaselineSampler(TrainingSampler):
    """Warns, once it has two episodes to compare, of a baseline with memory that the policy lacks."""

    has_compared = False

    def play(self, rule: Actor, episodes: int, *, keep: bool) -> Episodes:
        played = super().play(rule, episodes, keep=keep)
        if self.problem.history == 1 and self.asked > 1 and not self.has_compared:
            self.has_compared = True
            if isinstance(rule, Controller) and rule.remembers():
                warnings.warn(f"{NO_HISTORY.format(rule.name)}.", stacklevel=1)
        return played


def baseline_for(loop: Loop, problem: Problem, given: Any) -> Baseline:
    settings, collector, bank = problem.settings, loop.collector, None
    assert isinstance(collector, EnvironmentCollector)
    seed = stream(settings.seed, Stream.BASELINE)
    controller = problem.controller(given, "baseline", seed)
    if settings.overspend:
        if problem.copies:
            raise InputError(
                "overspend counts every episode, but a vector environment also steps the copies that are idle. Pass a "
                "function that makes one environment, or drop overspend."
            )
        bank, problem.audit.controller = Bank(problem.constraints, settings.overspend), controller
    store = collector.store.add_baselines if isinstance(collector.store, Intake) else collector.store.add_episodes
    is_imitated = settings.start_from is None
    return Baseline(controller, BaselineSampler(problem, seed), collector, store, bank, is_imitated, problem.checked)
