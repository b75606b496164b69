"""The quality benchmark: one set of defaults on every row.

Run as `.venv/bin/python -m scripts.quality [ROW ...]`. Where the model is known the last iterate is evaluated
exactly, and elsewhere on its certificate's episodes. Seeds from 1000 up are for tuning.
"""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Annotated, Any

import typer

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.config.files import load_config
from rpgpd_torch.envs.copies import EnvSource
from rpgpd_torch.envs.engines import LocalEngine
from rpgpd_torch.runs.opening import open_problem
from rpgpd_torch.tasks.random_finite import random_problem
from scripts.records import FOLDER, Record, Results, Resume, keep, read, select, training_spent

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"method": "paper"},
    "paper-tau-0": {"method": "paper", "tau": 0.0},
    "stable-bonus": {"critic": "mlp"},
    "no-bonus": {"bonus_radius": 0.0},
}


@dataclass(frozen=True)
class Row:
    problem: Callable[[int], tuple[EnvSource, list[Constraint]]]
    horizon: int | None
    allowance: dict[str, Any]
    features: str | None


def built_in(name: str, *overrides: str) -> Row:
    """`{seed}` in an override stands for the run's seed."""

    def problem(seed: int) -> tuple[EnvSource, list[Constraint]]:
        return open_problem(load_config(name, [each.format(seed=seed) for each in overrides]))

    config = load_config(name, overrides)
    return Row(problem, config.horizon, config.given(), config.features)


ROWS = {
    "frozen-lake": built_in("frozen-lake"),
    "frozen-lake-4x4": built_in("frozen-lake", "env.id=FrozenLake-v1", "constraints.hole.at_most=0.1", "steps=4e6"),
    "cliff": built_in("cliff"),
    "paper": built_in("paper-off-policy", "episodes=15000"),
    "power-control": built_in("power-control"),
    "taxi": built_in("taxi"),
    "random": Row(random_problem, None, {"episodes": 100_000}, None),
    "acrobot": built_in("acrobot"),
    "lander": built_in("lander"),
    **{name: built_in(name) for name in ("hopper", "half-cheetah", "swimmer", "walker", "ant")},
    "cliff-single": built_in("cliff", "constraints.edge.probability=0.9", "steps=4e6"),
    "acrobot-single": built_in("acrobot", "constraints.torque.probability=0.95"),
    "hopper-single": built_in("hopper", "constraints.speeding.probability=0.9"),
    "lock": built_in("lock", "env.kwargs.code={seed}"),
}


def measure(
    row: str, variant: str, seed: int, simulate: bool, certify: bool, trial: int | None, steps: int | None = None
) -> Record:
    """`share` is of the way from the uniform policy to the optimum. `trial` counts the certificate's episodes."""
    env, constraints = ROWS[row].problem(seed)
    settings = {"horizon": ROWS[row].horizon, "features": ROWS[row].features, **VARIANTS[variant]}
    agent = RPGPD(env, constraints, seed=seed, simulate=simulate, **settings)
    uniform, began = agent.exact(), time.process_time()  # A policy starts uniform.
    exact = agent.learn(**({"steps": steps} if steps else ROWS[row].allowance)).exact()
    figures: Record = {"cpu_seconds": round(time.process_time() - began, 1)}
    if certify or exact is None:
        certificate = agent.certify(trial)
        figures |= {
            "verdict": certificate.verdict,
            "trial": certificate.episodes,
            "spent": training_spent(certificate),
            "reward": certificate.reward,
            "totals": {each.name: each.mean for each in certificate.constraints},
            "feasible": all(each.room(each.mean) >= 0 for each in certificate.constraints),
        }
    if exact is not None and uniform is not None:
        figures |= {name: exact[name] for name in ("reward", "totals", "feasible", "optimal_reward")}
        figures["share"] = (exact["reward"] - uniform["reward"]) / (exact["optimal_reward"] - uniform["reward"])
    return figures


def main(
    rows: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(ROWS)}. Default: all.")] = None,
    variant: Annotated[list[str] | None, typer.Option(help=f"Among {', '.join(VARIANTS)}.")] = None,
    seeds: Annotated[int, typer.Option(min=1)] = 10,
    first_seed: int = 0,
    workers: Annotated[int, typer.Option(min=1)] = 2,
    simulate: Annotated[bool, typer.Option(help="Sample the known model instead of stepping Gymnasium.")] = False,
    certify: bool = True,
    steps: Annotated[int | None, typer.Option(min=1, help="In place of each row's own allowance.")] = None,
    trial: Annotated[
        int | None, typer.Option(min=1, help="The certificate's episodes. Default: until decided.")
    ] = None,
    results: Results = FOLDER / "quality.jsonl",
    resume: Resume = False,
) -> None:
    if unknown := [*(set(rows or ()) - set(ROWS)), *(set(variant or ()) - set(VARIANTS))]:
        raise typer.BadParameter(f"unknown rows or variants: {', '.join(unknown)}")
    wanted: list[Record] = [
        {
            "row": row,
            "variant": each,
            "seed": seed,
            "simulate": simulate,
            "steps": steps or ROWS[row].allowance.get("steps"),
        }
        for seed, row, each in product(range(first_seed, first_seed + seeds), rows or ROWS, variant or ["default"])
    ]
    missing = [key for key in wanted if not (resume and select(read(results), **key))]
    with closing(LocalEngine(workers)) as engine:
        for position, figures in engine.run([partial(measure, **key, certify=certify, trial=trial) for key in missing]):
            if isinstance(figures, Exception):
                raise figures
            keep(results, missing[position], figures)


if __name__ == "__main__":
    typer.run(main)
