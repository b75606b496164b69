"""The loop of a finite problem with frozen features."""

import torch

from rpgpd_torch.actor.anchor import OFF_POLICY_FLOOR, ON_POLICY_FLOOR, Anchor
from rpgpd_torch.actor.coreset import Coreset, g_optimal
from rpgpd_torch.actor.fit import ActorFit
from rpgpd_torch.actor.softmax import LinearSoftmax
from rpgpd_torch.adaptive import OFF_POLICY, ON_POLICY, AdaptiveSchedule
from rpgpd_torch.assembly.shared import choices_of, shared_parts
from rpgpd_torch.config import Settings
from rpgpd_torch.critic.ensemble import CriticEnsemble
from rpgpd_torch.data.replay import Replay
from rpgpd_torch.data.transitions import Tally
from rpgpd_torch.dual import Dual
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.features.finite import FeatureTable, OneHot, PairFeatures
from rpgpd_torch.judge import Auditor, Believer, Observer
from rpgpd_torch.limits import require_memory
from rpgpd_torch.loop import Loop
from rpgpd_torch.schedule import PaperSchedule, Schedule
from rpgpd_torch.spaces.observations import Indexer


def build_table_loop(problem: Problem, settings: Settings, runs: int, device: torch.device) -> Loop:
    assert settings.anchor_rate is not None and settings.ridge and settings.solver and settings.pool_stages is not None
    assert isinstance(problem.observations, Indexer)
    anchored, on_policy = settings.method == "anchored", settings.sampling == "on_policy"
    actions, states = problem.actions.size, problem.observations.size
    shape = runs, problem.horizon, 1 + len(problem.constraints)
    require_memory(
        8 * states * actions * runs * problem.horizon * (16 + 10 * shape[2]),
        f"a table of {states:,} states, {actions:,} actions and {problem.horizon:,} stages",
        "Lower the horizon, or use neural features.",
    )
    parts = shared_parts(problem, settings, device)
    features: PairFeatures = OneHot(actions, states)
    if problem.features is not None and settings.features is None:
        features = FeatureTable(problem.features.to(device))
    actor = LinearSoftmax(features, runs, problem.horizon, device)
    actor_fit = ActorFit(actor, _coreset(features, settings, device), settings.solver)
    choices, budgets, pace = choices_of(settings), parts["budgets"], ON_POLICY if on_policy else OFF_POLICY
    schedule: Schedule = (
        AdaptiveSchedule(choices, budgets, runs, pace, lookahead=bool(settings.lookahead))
        if anchored
        else PaperSchedule(choices, budgets, actions)
    )
    floor = ON_POLICY_FLOOR if on_policy else OFF_POLICY_FLOOR
    return Loop(
        **parts,
        replay=Replay(Tally(*shape, actions, states, device), on_policy=on_policy, pool_stages=settings.pool_stages),
        actor=actor,
        anchor=Anchor(actor(), settings.anchor_rate, floor, entropy=not anchored),
        actor_fit=actor_fit,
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
        differentiates=settings.solver == "autograd",
        lookahead=actor_fit.project if settings.lookahead else None,
    )


def _coreset(features: PairFeatures, settings: Settings, device: torch.device) -> Coreset | None:
    one_hot = isinstance(features, OneHot)
    if one_hot and not settings.coreset and settings.solver == "closed_form":
        return None
    triplets = features.states * features.actions**2 // 2
    needed = 8 * triplets * (features.actions**2 if one_hot else 4 * features.dim)
    require_memory(
        needed, f"a coreset among {triplets:,} pairs of actions", "Use features=one_hot with the default solver."
    )
    return Coreset.given(settings.coreset, features, device) if settings.coreset else g_optimal(features, device)
