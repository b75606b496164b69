"""The quality benchmark: one set of defaults on every row, judged by exact evaluation of the last iterate.

Run as `.venv/bin/python scripts/quality.py [ROW ...]`. Seeds from 1000 up were used for tuning, and the default
seeds, 0 to 19, were not. Finished runs are kept in `--results` and skipped when the script is run again.
"""

import json
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any

import torch
import typer

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.config_file import load_config, open_problem
from rpgpd_torch.envs.problem import EnvSource
from rpgpd_torch.evaluation import exact
from rpgpd_torch.tasks.random_finite import random_problem

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"method": "paper"},
    "paper-tau-0": {"method": "paper", "tau": 0.0},
    "default-tau-0": {"tau": 0.0},
}
SHARE_OF_THE_WAY = 0.95


@dataclass(frozen=True)
class Row:
    """`target` is the reward to reach; None means 95% of the way from the uniform policy to the optimum."""

    problem: Callable[[int], tuple[EnvSource, list[Constraint]]]
    horizon: int | None
    allowance: dict[str, Any]
    target: float | None = None


def built_in(name: str, *overrides: str, target: float | None = None) -> Row:
    config = load_config(name, overrides)
    return Row(lambda seed: open_problem(config), config.horizon, config.given(), target)


ROWS = {
    "frozen-lake": built_in("frozen-lake", target=0.60),
    "frozen-lake-4x4": built_in(
        "frozen-lake", "env.id=FrozenLake-v1", "constraints.hole.at_most=0.1", "steps=4e6", target=0.40
    ),
    "cliff": built_in("cliff", target=-73),
    "paper": built_in("paper-off-policy", "episodes=15000", target=2.13),
    "power-control": built_in("power-control"),
    "taxi": built_in("taxi"),
    "random": Row(random_problem, None, {"episodes": 100_000}),
}


def measure(name: str, variant: str, seed: int, simulate: bool, certify: bool) -> dict[str, Any]:
    torch.set_num_threads(1)
    row, began = ROWS[name], time.perf_counter()
    agent = RPGPD(*row.problem(seed), horizon=row.horizon, seed=seed, simulate=simulate, **VARIANTS[variant])
    agent.learn(**row.allowance)
    seconds, truth = time.perf_counter() - began, agent._problem.truth
    assert truth is not None
    figures = agent._summary()["exact"]
    uniform = float(exact.totals(truth.model, exact.uniform_policy(truth.model))[0])
    share = (figures["reward"] - uniform) / (figures["optimal_reward"] - uniform)
    reached = share >= SHARE_OF_THE_WAY if row.target is None else figures["reward"] >= row.target
    certificate = agent.certify() if certify else None
    return {
        **figures,
        "share": share,
        "reached": reached,
        "seconds": seconds,
        "verdict": certificate and certificate.verdict,
        "certificate_episodes": certificate and certificate.episodes,
    }


def cached(path: Path, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def table_row(name: str, variant: str, results: list[dict[str, Any]]) -> str:
    def column(key: str) -> list[Any]:
        return [each[key] for each in results]

    totals = ", ".join(f"{statistics.median(t[key] for t in column('totals')):.4g}" for key in results[0]["totals"])
    cells = [
        name,
        variant,
        sum(column("feasible")),
        column("verdict").count("met") if results[0]["verdict"] else "-",
        sum(column("reached")),
        f"{statistics.median(column('reward')):.4f} ({min(column('reward')):.4f})" if name != "random" else "-",
        f"{statistics.median(column('share')):.1%} ({min(column('share')):.1%})",
        totals if name != "random" else "-",
        f"{statistics.median(column('seconds')):.0f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main(
    rows: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(ROWS)}. Default: all.")] = None,
    variant: Annotated[list[str] | None, typer.Option(help=f"Among {', '.join(VARIANTS)}.")] = None,
    seeds: int = 20,
    first_seed: int = 0,
    workers: int = 2,
    simulate: Annotated[bool, typer.Option(help="Sample the known model instead of stepping Gymnasium.")] = False,
    certify: bool = True,
    results: Path = Path("runs/quality"),
) -> None:
    if unknown := [*(set(rows or ()) - set(ROWS)), *(set(variant or ()) - set(VARIANTS))]:
        raise typer.BadParameter(f"unknown rows or variants: {', '.join(unknown)}")
    results.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        pending = {
            (name, each): [
                pool.submit(
                    cached,
                    results / f"{name}_{each}_{seed}{'_simulated' * simulate}{'_certified' * certify}.json",
                    partial(measure, name, each, seed, simulate, certify),
                )
                for seed in range(first_seed, first_seed + seeds)
            ]
            for name in rows or ROWS
            for each in variant or ["default"]
        }
        print(f"Counts are out of {seeds} seeds; other figures are medians, with the worst seed in brackets.\n")
        print("| Problem | Settings | Feasible | Certified | Reward reached | Reward | Of the way | Totals | Seconds |")
        print("|---" * 9 + "|")
        for (name, each), futures in pending.items():
            print(table_row(name, each, [future.result() for future in futures]), flush=True)


if __name__ == "__main__":
    typer.run(main)
