"""Trying an environment out before training on it."""

import math
import warnings
from typing import Any

import numpy as np
import torch

from rpgpd_torch.certification.route import check_features
from rpgpd_torch.data.signals import signals_of
from rpgpd_torch.envs.actors import Request, UniformRule
from rpgpd_torch.envs.findings import EnvironmentWarning
from rpgpd_torch.errors import InputError
from rpgpd_torch.finite import evaluation
from rpgpd_torch.finite.sampling import Simulator
from rpgpd_torch.runs.run import Run
from rpgpd_torch.sources.logs import LoggedProblem
from rpgpd_torch.sources.simulator import ProblemSampler
from rpgpd_torch.spaces.observations import Rows


def check_learner(learner: Run, episodes: int) -> dict[str, Any]:
    """Return what a uniformly random policy, or the logger, earns and costs, or raise the first fault that it meets."""
    problem, notes = learner.problem, list[str]()
    if isinstance(problem, LoggedProblem):
        check_features(learner.policies[0], problem)
        totals, notes = _logged_totals(problem)
    elif problem.source is None:
        model = problem.require_model()
        simulator = Simulator(model, np.random.SeedSequence(0))
        totals = simulator.play(evaluation.uniform_policy(model)[None], episodes)[0].sum(0)
    else:
        totals, notes = _play_checked(learner, episodes), problem.audit.findings.notes
    reasons = problem.solution.out_of_reach if problem.solution else {}
    return {
        "episodes": len(totals),
        **({"logs": str(problem.logs)} if isinstance(problem, LoggedProblem) else {}),
        "horizon": problem.horizon,
        "observations": str(problem.observations.space),
        "actions": None if problem.actions.continuous else math.prod(problem.actions.counts),
        "action_space": str(problem.actions.space),
        "notes": notes,
        "reward": float(totals[:, 0].mean()),
        "constraints": [
            {
                "name": each.name,
                "side": "at_least" if each.sign > 0 else "at_most",
                "budget": each.budget,
                "probability": each.probability,
                "share_over_budget": float(each.beyond(column).mean()),
                "mean": float(column.mean()),
                "lowest": float(column.min()),
                "highest": float(column.max()),
                "out_of_reach": str(reasons[each.name]) if each.name in reasons else None,
            }
            for each, column in zip(problem.constraints, totals.T[1:], strict=True)
        ],
    }


def _logged_totals(problem: LoggedProblem) -> tuple[np.ndarray, list[str]]:
    """Return the totals of the whole episodes that are not held out, and what a certificate will lack."""
    logs, part = problem.logs, problem.logs.training.up_to(problem.horizon)
    are_whole = part.are_whole(problem.horizon)
    totals = part.totals(signals_of(logs, part, problem.constraints))[are_whole]
    for each, column in zip(problem.constraints, totals.T[1:], strict=True):
        each.check_totals(column)
    notes = ["without the logger's probabilities, a certificate has no guarantee"] * (logs.probabilities is None)
    return totals, notes + [f"{(~are_whole).sum():,} of the episodes to learn from were cut short"] * (
        not are_whole.all()
    )


def _play_checked(learner: Run, episodes: int) -> np.ndarray:
    """Return the episodes' totals. What would void a certificate is an error here, instead of a warning."""
    problem = learner.problem
    sampler = ProblemSampler(problem, np.random.SeedSequence(0), problem.accounts.add_check, may_fail=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EnvironmentWarning)
        with problem.in_use():
            check_features(learner.policies[0], problem)
            rule = UniformRule(problem.actions)
            learner.certifier.resets.compare_firsts(rule, episodes)
            played, _ = sampler.attempt(rule, episodes, Request(warm_up=problem.warm_up))
    if doubts := problem.audit.findings.doubts:
        raise InputError("\n".join(f"{each}." for each in doubts))
    if not problem.tabular:
        _require_within_bounds(problem.observations, np.concatenate([played.observations, played.last_observations]))
    return played.totals()


def _require_within_bounds(rows: Rows, observations: np.ndarray) -> None:
    """Training lets a number stray from its Box, since a network can take it. It is still a sign of a mistake."""
    for leaf, part in zip(rows.leaves, rows.split(torch.from_numpy(observations)), strict=True):
        if leaf.is_box:
            with np.errstate(over="ignore"):
                values, low, high = part.numpy(), leaf.space.low.astype(rows.dtype), leaf.space.high.astype(rows.dtype)
            for row, *entry in np.argwhere((values < low) | (values > high))[:1].tolist():
                raise InputError(
                    f"{leaf.name}{entry} was {values[row, *entry]:g}, outside its space, which allows "
                    f"{low[*entry]:g} to {high[*entry]:g}. Widen the space, or clip the observation."
                )
