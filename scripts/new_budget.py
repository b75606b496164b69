"""A changed budget: a run from nothing, against one that starts from the old budget's run with a fifth of the steps.

Run as `.venv/bin/python -m scripts.new_budget [PROBLEM ...]`. Seeds from 1000 up are for tuning.
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import torch
import typer

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.algorithms.algorithm import Metrics
from scripts.families.problems import FAMILIES, draw
from scripts.quality import ROWS
from scripts.records import FOLDER, Record, Results, keep

PROBLEMS = "power-control", "sparse"
# What the first budget is multiplied by, and the share of the steps that the run which starts from another gets.
FACTORS, SHARE = {"tightened": 2 / 3, "loosened": 1.5}, 0.2


@dataclass(frozen=True)
class Task:
    """`judge` returns a policy's return and totals. `optimum` returns the best return within some budgets."""

    env: Any
    constraints: list[Constraint]
    horizon: int | None
    steps: int
    judge: Callable[[RPGPD], list[float]]
    optimum: Callable[[RPGPD, list[Constraint]], float]
    trivial: float


def totals_of(agent: RPGPD) -> list[float]:
    exact = agent.exact()
    assert exact is not None
    return [exact["reward"], *exact["totals"].values()]


def task_of(name: str, seed: int) -> Task:
    if name in FAMILIES:
        instance = draw(name, seed)
        model = instance.model
        assert model is not None
        return Task(
            instance.env,
            instance.constraints,
            instance.horizon,
            instance.steps,
            lambda agent: instance.evaluate(agent.policy).tolist(),
            lambda agent, constraints: model.optimum(constraints)[0],
            instance.trivial,
        )
    (env, constraints), horizon = ROWS[name].problem(seed), ROWS[name].horizon
    uniform = totals_of(RPGPD(env, constraints, horizon=horizon))[0]
    steps = ROWS[name].allowance["steps"]
    return Task(
        env,
        constraints,
        horizon,
        steps,
        totals_of,
        lambda agent, _: (agent.exact() or {})["optimal_reward"],
        uniform,
    )


def train(task: Task, constraints: list[Constraint], steps: int, **settings: Any) -> tuple[RPGPD, Record]:
    """`excess` adds up how far each update's episodes were over the first budget."""
    updates = [(0, 0.0)]

    def note(metrics: Metrics) -> None:
        updates.append((metrics.episodes, max(float(metrics.totals[0, 0]) - constraints[0].budget, 0)))

    agent = RPGPD(task.env, constraints, horizon=task.horizon, **settings).learn(steps=steps, callback=note)
    (reward, *totals), (episodes, over) = task.judge(agent), np.array(updates).T
    feasible = all(each.sign * (total - each.budget) >= 0 for each, total in zip(constraints, totals, strict=True))
    return agent, {
        "reward": reward,
        "totals": totals,
        "feasible": feasible,
        "excess": float(np.diff(episodes) @ over[1:]),
    }


def measure(name: str, seed: int) -> Iterator[tuple[Record, Record]]:
    """`ahead` is in shares of the way from the trivial policy to the optimum."""
    task = task_of(name, seed)
    with tempfile.TemporaryDirectory() as earlier:
        train(task, task.constraints, task.steps, seed=seed, out=earlier)
        for change, factor in FACTORS.items():
            first, *others = task.constraints
            constraints = [replace(first, at_most=factor * first.budget), *others]
            agent, cold = train(task, constraints, task.steps, seed=seed + 1)
            _, warm = train(task, constraints, int(SHARE * task.steps), seed=seed + 1, start_from=earlier)
            ahead = (warm["reward"] - cold["reward"]) / (task.optimum(agent, constraints) - task.trivial)
            yield {"problem": name, "change": change, "seed": seed}, {"cold": cold, "warm": warm, "ahead": ahead}


def main(
    problems: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(PROBLEMS)}. Default: all.")] = None,
    seed: int = 20,
    results: Results = FOLDER / "new-budget.jsonl",
) -> None:
    if unknown := set(problems or ()) - set(PROBLEMS):
        raise typer.BadParameter(f"unknown problems: {', '.join(unknown)}")
    torch.set_num_threads(1)
    for name in problems or PROBLEMS:
        for key, figures in measure(name, seed):
            keep(results, key, figures)


if __name__ == "__main__":
    typer.run(main)
