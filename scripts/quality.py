"""The quality benchmark: one set of defaults on every row.

Run as `.venv/bin/python scripts/quality.py [ROW ...]`. Where the model is known the last iterate is evaluated
exactly, and elsewhere on its certificate's episodes. Seeds from 1000 up were used for tuning, and the default
seeds, from 0, were not. Finished runs are kept in `--results` and skipped when the script is run again.
"""

import json
import statistics
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.envs.source import EnvSource
from rpgpd_torch.parallel.engines import LocalEngine
from rpgpd_torch.settings.files import load_config
from rpgpd_torch.settings.objects import open_problem
from rpgpd_torch.tasks.random_finite import random_problem

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"method": "paper"},
    "paper-tau-0": {"method": "paper", "tau": 0.0},
    "stable-bonus": {"critic": "mlp"},
    "no-bonus": {"bonus_radius": 0.0},
}
SHARE_OF_THE_WAY = 0.95


@dataclass(frozen=True)
class Row:
    """`target` is the reward to reach; None means 95% of the way from the uniform policy to the optimum."""

    problem: Callable[[int], tuple[EnvSource, list[Constraint]]]
    horizon: int | None
    allowance: dict[str, Any]
    target: float | None = None
    seeds: int = 20


def built_in(name: str, *overrides: str, **row: Any) -> Row:
    """`{seed}` in an override stands for the run's seed."""

    def problem(seed: int) -> tuple[EnvSource, list[Constraint]]:
        return open_problem(load_config(name, [each.format(seed=seed) for each in overrides]))

    config = load_config(name, overrides)
    return Row(problem, config.horizon, config.given(), **row)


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
    "acrobot": built_in("acrobot", target=-125, seeds=10),
    "lander": built_in("lander", target=200, seeds=10),
    "lock": built_in("lock", "env.kwargs.code={seed}", target=0.5, seeds=10),
}


def measure(name: str, variant: str, seed: int, simulate: bool, certify: bool) -> dict[str, Any]:
    row = ROWS[name]
    env, constraints = row.problem(seed)
    agent = RPGPD(env, constraints, horizon=row.horizon, seed=seed, simulate=simulate, **VARIANTS[variant])
    untrained = agent.exact()  # A policy starts uniform.
    summary = agent.learn(**row.allowance).summary()
    certificate = agent.certify() if certify or untrained is None else None
    if untrained is None:
        assert certificate is not None
        findings = zip(certificate.constraints, constraints, strict=True)
        figures: dict[str, Any] = {
            "reward": certificate.reward,
            "totals": {each.name: each.mean for each in certificate.constraints},
            "feasible": all(constraint.sign * (each.mean - each.budget) >= 0 for each, constraint in findings),
            "share": None,
        }
    else:
        figures, uniform = summary["exact"], untrained["reward"]
        figures["share"] = (figures["reward"] - uniform) / (figures["optimal_reward"] - uniform)
    return {
        **figures,
        "reached": figures["share"] >= SHARE_OF_THE_WAY if row.target is None else figures["reward"] >= row.target,
        "multipliers": summary["multipliers"],
        "seconds": summary["seconds"],
        "verdict": certificate and certificate.verdict,
        "certificate_episodes": certificate and certificate.episodes,
    }


def table_row(name: str, variant: str, results: list[dict[str, Any]]) -> str:
    def column(key: str) -> list[Any]:
        return [each[key] for each in results]

    def median_and_worst(key: str, form: str) -> str:
        values = column(key)
        return "-" if None in values else f"{statistics.median(values):{form}} ({min(values):{form}})"

    same_problem = name != "random"
    totals = (statistics.median(each[key] for each in column("totals")) for key in results[0]["totals"])
    cells = [
        name,
        variant,
        len(results),
        sum(column("feasible")),
        column("verdict").count("met") if results[0]["verdict"] else "-",
        sum(column("reached")),
        median_and_worst("reward", ".4g") if same_problem else "-",
        median_and_worst("share", ".1%"),
        ", ".join(f"{each:.4g}" for each in totals) if same_problem else "-",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main(
    rows: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(ROWS)}. Default: all.")] = None,
    variant: Annotated[list[str] | None, typer.Option(help=f"Among {', '.join(VARIANTS)}.")] = None,
    seeds: Annotated[int | None, typer.Option(help="Default: 20 for a table, 10 for a network.")] = None,
    first_seed: int = 0,
    workers: int = 2,
    simulate: Annotated[bool, typer.Option(help="Sample the known model instead of stepping Gymnasium.")] = False,
    certify: bool = True,
    results: Path = Path("runs/quality"),
) -> None:
    if unknown := [*(set(rows or ()) - set(ROWS)), *(set(variant or ()) - set(VARIANTS))]:
        raise typer.BadParameter(f"unknown rows or variants: {', '.join(unknown)}")
    results.mkdir(parents=True, exist_ok=True)
    print("Figures are medians over the seeds, with the worst seed in brackets.\n")
    print("| Problem | Settings | Seeds | Feasible | Certified | Reward reached | Reward | Of the way | Totals |")
    print("|---" * 9 + "|")
    with closing(LocalEngine(workers)) as engine:
        for name, each in ((name, each) for name in rows or ROWS for each in variant or ["default"]):
            suffix = ("_simulated" if simulate else "") + ("_certified" if certify else "")
            paths = {
                seed: results / f"{name}_{each}_{seed}{suffix}.json"
                for seed in range(first_seed, first_seed + (seeds or ROWS[name].seeds))
            }
            missing = [seed for seed, path in paths.items() if not path.exists()]
            for position, result in engine.run(
                [partial(measure, name, each, seed, simulate, certify) for seed in missing]
            ):
                if isinstance(result, Exception):
                    raise result
                paths[missing[position]].write_text(json.dumps(result))
            print(table_row(name, each, [json.loads(path.read_text()) for path in paths.values()]), flush=True)


if __name__ == "__main__":
    typer.run(main)
