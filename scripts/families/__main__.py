"""Train on instances of each family with the default settings, and judge the last policy exactly.

Run as `.venv/bin/python -m scripts.families [FAMILY ...]`. Instances from 1000 up are for tuning, and those from 0
for reporting; an instance's number is also its run's seed. Each run adds a line to `--results`, and is skipped if it
is there already, so several processes can share a file if they are given different families.
"""

import json
import statistics
import time
from pathlib import Path
from typing import Annotated, Any

import torch
import typer

from rpgpd_torch import RPGPD
from scripts.families.problems import FAMILIES, draw

Run = dict[str, Any]


def measure(family: str, number: int) -> Run:
    """`totals` and `spent` are multiples of each budget: of the last policy, and of a mean training episode."""
    instance, began = draw(family, number), time.process_time()
    agent = RPGPD(instance.env, instance.constraints, horizon=instance.horizon, seed=number)
    agent.learn(steps=instance.steps)
    seconds = time.process_time() - began
    certificate = agent.certify()
    reward, *totals = instance.evaluate(agent.policy).tolist()
    judged = list(zip(instance.constraints, totals, strict=True))
    return {
        "family": family,
        "instance": number,
        "feasible": all(each.sign * (total - each.budget) >= 0 for each, total in judged),
        "verdict": certificate.verdict,
        "share": round((reward - instance.trivial) / (instance.optimal - instance.trivial), 4),
        "totals": {each.name: round(total / each.budget, 4) for each, total in judged},
        "spent": {
            each.name: round((each.training_mean or 0) / each.budget, 3)
            for each in certificate.constraints
            if each.side == "at_most"
        },
        "seconds": round(seconds, 1),
    }


def table_row(label: str, runs: list[Run]) -> str:
    shares, spent = [each["share"] for each in runs], [max(each["spent"].values()) for each in runs]
    cells = [
        label,
        len(runs),
        sum(each["feasible"] for each in runs),
        sum(each["verdict"] == "met" for each in runs),
        f"{statistics.median(shares):.1%} ({min(shares):.1%})",
        f"{statistics.median(spent):.2f} ({max(spent):.2f})",
        f"{statistics.median(each['seconds'] for each in runs):.0f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def read(results: Path) -> dict[tuple[str, int], Run]:
    runs = map(json.loads, results.read_text().splitlines() if results.exists() else [])
    return {(each["family"], each["instance"]): each for each in runs}


def main(
    families: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(FAMILIES)}. Default: all.")] = None,
    instances: Annotated[int, typer.Option(min=1)] = 6,
    first: Annotated[int, typer.Option(min=0)] = 0,
    results: Path = Path("runs/families.jsonl"),
) -> None:
    families = families or list(FAMILIES)
    if unknown := set(families) - set(FAMILIES):
        raise typer.BadParameter(f"unknown families: {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)
    results.parent.mkdir(parents=True, exist_ok=True)
    wanted = [(family, number) for number in range(first, first + instances) for family in families]
    for key in wanted:
        if key not in read(results):
            line = json.dumps(measure(*key))
            with results.open("a") as file:
                print(line, file=file)
    runs = [run for key, run in read(results).items() if key in wanted]
    print("Figures are medians, with the worst instance in brackets. A run over budget can pass 100% of the way.\n")
    print("| Family | Runs | Feasible | Certified | Of the way | Training spent, in budgets | CPU seconds |")
    print("|---" * 7 + "|")
    for family in families:
        print(table_row(family, [each for each in runs if each["family"] == family]))
    print(table_row("All", runs))


if __name__ == "__main__":
    typer.run(main)
