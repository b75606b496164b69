"""Choosing the loop's parts from the settings."""

from dataclasses import fields

import numpy as np
import torch

from rpgpd_torch.actor.anchor import OFF_POLICY_FLOOR, ON_POLICY_FLOOR, Anchor
from rpgpd_torch.actor.coreset import Coreset, g_optimal
from rpgpd_torch.actor.fit import ActorFit
from rpgpd_torch.actor.softmax import LinearSoftmax
from rpgpd_torch.adaptive import OFF_POLICY, ON_POLICY, AdaptiveSchedule
from rpgpd_torch.config import Settings, validate
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.ensemble import CriticEnsemble
from rpgpd_torch.data.collector import Collector, EnvironmentCollector
from rpgpd_torch.data.replay import Replay
from rpgpd_torch.data.simulator import Simulator
from rpgpd_torch.data.transitions import Tally
from rpgpd_torch.dual import Dual
from rpgpd_torch.envs.pool import Pool
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.features.finite import FeatureTable, OneHot, PairFeatures
from rpgpd_torch.judge import Auditor, Believer, Observer
from rpgpd_torch.loop import Loop
from rpgpd_torch.schedule import PAPER_TAU, Choices, PaperSchedule, Schedule
from rpgpd_torch.streams import Stream, stream

PAPER = {"tau": PAPER_TAU, "bonus_radius": 0.4, "margin": 0.0, "anchor_rate": 0.0, "ridge": 1.0}
ANCHORED = {"margin": 3.8, "anchor_rate": 0.2}
DEFAULTS: dict[tuple[str, str], dict[str, object]] = {
    ("paper", "off_policy"): {**PAPER, "step_size": 0.05, "lookahead": False, "pool_stages": False},
    ("paper", "on_policy"): {**PAPER, "step_size": 0.02, "lookahead": False, "pool_stages": False},
    ("anchored", "off_policy"): {**ANCHORED, "ridge": 1e-6, "lookahead": True, "pool_stages": "auto"},
    ("anchored", "on_policy"): {**ANCHORED, "ridge": 1e-2, "lookahead": False, "pool_stages": "auto"},
}


def resolve(settings: Settings, problem: Problem) -> Settings:
    """Fill in the settings that follow from the method and the problem."""
    defaults = {**DEFAULTS[settings.method, settings.sampling], "horizon": problem.horizon}
    if _has_own_features(settings, problem):
        # Shared features let one state's data speak for another at a different stage, which no test on a
        # single pair can check.
        defaults["pool_stages"] = False
    return validate(Settings, defaults | {key: value for key, value in settings if value is not None})


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{name}' is not available: PyTorch sees {torch.cuda.device_count()} CUDA devices. "
            "Use device=cpu or auto."
        )
    return device


def build_collector(problem: Problem, settings: Settings, seed: np.random.SeedSequence) -> Collector:
    if problem.make is None or settings.simulate:
        return Simulator(problem.require_model().to(choose_device(settings.device)), seed)
    return EnvironmentCollector(Pool(problem, settings.num_envs), seed)


def build_loop(problem: Problem, settings: Settings, runs: int = 1) -> Loop:
    settings = resolve(settings, problem)
    assert settings.anchor_rate is not None and settings.ridge is not None and settings.pool_stages is not None
    if runs > 1 and problem.make is not None and not settings.simulate:
        raise InputError("runs above 1 need a FiniteCMDP, or simulate=True with a known model.")
    device = choose_device(settings.device)
    anchored, on_policy = settings.method == "anchored", settings.sampling == "on_policy"
    budgets = Budgets.of(problem.constraints, device)
    actions, states = problem.actions.size, problem.observations.size
    shape = runs, problem.horizon, 1 + len(budgets)

    features: PairFeatures = OneHot(actions, states)
    if problem.features is not None and _has_own_features(settings, problem):
        features = FeatureTable(problem.features.to(device))
    coreset = Coreset.given(settings.coreset, features, device) if settings.coreset else g_optimal(features, device)
    actor = LinearSoftmax(features, runs, problem.horizon, device)
    choices = Choices(**{each.name: getattr(settings, each.name) for each in fields(Choices)})
    schedule: Schedule = (
        AdaptiveSchedule(
            choices, budgets, runs, ON_POLICY if on_policy else OFF_POLICY, lookahead=bool(settings.lookahead)
        )
        if anchored
        else PaperSchedule(choices, budgets, actions)
    )
    return Loop(
        budgets=budgets,
        collector=build_collector(problem, settings, stream(settings.seed, Stream.TRAINING)),
        replay=Replay(Tally(*shape, actions, states, device), on_policy=on_policy, pool_stages=settings.pool_stages),
        actor=actor,
        anchor=Anchor(
            actor(), settings.anchor_rate, ON_POLICY_FLOOR if on_policy else OFF_POLICY_FLOOR, entropy=not anchored
        ),
        actor_fit=ActorFit(actor, coreset, settings.solver),
        critic=CriticEnsemble(
            features,
            shape,
            device,
            ridge=settings.ridge,
            plain_heads=anchored,
            skip_untried=anchored and on_policy and isinstance(features, OneHot),
            solver=settings.solver,
        ),
        dual=Dual(runs, len(budgets), settings.anchor_rate, device),
        judge=(Believer if not anchored else Observer if on_policy else Auditor)(runs, budgets.signal_signs),
        schedule=schedule,
        lookahead=bool(settings.lookahead),
    )


def _has_own_features(settings: Settings, problem: Problem) -> bool:
    return problem.features is not None and settings.features is None
