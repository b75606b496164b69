"""Trying an environment out before training on it."""

from contextlib import closing
from typing import Any

import numpy as np
import torch

from rpgpd_torch.data.sampler import Sampler
from rpgpd_torch.data.simulator import Simulator
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.pool import Pool
from rpgpd_torch.errors import InputError
from rpgpd_torch.exact import evaluation
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.training.problem import Problem

REPEATED_EPISODES = 4


def check_problem(problem: Problem, episodes: int, num_envs: int) -> dict[str, Any]:
    """Return what a uniformly random policy earns and costs, or raise the first fault that it meets."""
    if problem.make is None:
        model = problem.require_model()
        simulator = Simulator(model, np.random.SeedSequence(0))
        totals = simulator.play(evaluation.uniform_policy(model)[None], episodes)[0].sum(0)
    else:
        with closing(problem.pool(min(num_envs, REPEATED_EPISODES))) as pool:
            played = _play(pool, problem, episodes)
            _require_repeatable(*(_play(pool, problem, REPEATED_EPISODES) for _ in range(2)))
        if not problem.tabular:
            _require_within_bounds(
                problem.observations, np.concatenate([played.observations, played.last_observations])
            )
        totals = played.totals()
    reasons = problem.solution.out_of_reach if problem.solution else {}
    return {
        "episodes": episodes,
        "horizon": problem.horizon,
        "observations": str(problem.observations.space),
        "actions": problem.actions.size,
        "reward": float(totals[:, 0].mean()),
        "constraints": [
            {
                "name": each.name,
                "side": "at_least" if each.sign > 0 else "at_most",
                "budget": each.budget,
                "mean": float(column.mean()),
                "lowest": float(column.min()),
                "highest": float(column.max()),
                "out_of_reach": str(reasons[each.name]) if each.name in reasons else None,
            }
            for each, column in zip(problem.constraints, totals.T[1:], strict=True)
        ],
    }


def _play(pool: Pool, problem: Problem, episodes: int) -> Episodes:
    collector = Sampler(pool, problem.constraints, np.random.SeedSequence(0))
    return collector.play(lambda codes, stage: np.ones((len(codes), problem.actions.size)), episodes, keep=True)


def _require_repeatable(first: Episodes, second: Episodes) -> None:
    if not np.array_equal(first.observations[first.starts], second.observations[second.starts]):
        fault = "two resets with the same seed gave different observations"
    elif not (
        np.array_equal(first.observations, second.observations) and np.array_equal(first.signals, second.signals)
    ):
        fault = "the same seed and the same actions gave different episodes"
    else:
        return
    raise InputError(
        f"reset() ignores its seed: {fault}. Call super().reset(seed=seed), draw every random number from "
        "self.np_random, and carry nothing over between episodes. Otherwise no run can be repeated."
    )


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
