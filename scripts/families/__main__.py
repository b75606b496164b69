"""Train on instances of each family with the default settings, and judge the last policy exactly.

Run as `.venv/bin/python -m scripts.families [FAMILY ...]`. Instances from 1000 up are for tuning, and those from 0
for reporting; an instance's number is also its run's seed. Give tuning runs a `--results` file of their own.
"""

import time
from itertools import product
from pathlib import Path
from typing import Annotated

import torch
import typer

from rpgpd_torch import RPGPD
from scripts import tables
from scripts.families.problems import FAMILIES, draw
from scripts.records import FOLDER, Record, Resume, keep, read, select, training_spent

SHORTER = 5


def measure(family: str, number: int, short: bool) -> Record:
    """`totals` and `spent` are multiples of each budget: of the last policy, and of a mean training episode."""
    instance, began = draw(family, number), time.process_time()
    agent = RPGPD(instance.env, instance.constraints, horizon=instance.horizon, seed=number)
    agent.learn(steps=instance.steps // SHORTER if short else instance.steps)
    seconds = time.process_time() - began
    certificate = agent.certify()
    reward, *totals = instance.evaluate(agent.policy).tolist()
    judged = list(zip(instance.constraints, totals, strict=True))
    return {
        "feasible": all(each.sign * (total - each.budget) >= 0 for each, total in judged),
        "verdict": certificate.verdict,
        "trial": certificate.episodes,
        "share": round((reward - instance.trivial) / (instance.optimal - instance.trivial), 4),
        "against_optimum": round(reward / instance.optimal, 4),
        "totals": {each.name: round(total / each.budget, 4) for each, total in judged},
        "spent": training_spent(certificate),
        "cpu_seconds": round(seconds, 1),
    }


def main(
    families: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(FAMILIES)}. Default: all.")] = None,
    instances: Annotated[int, typer.Option(min=1)] = 6,
    first: Annotated[int, typer.Option(min=0)] = 0,
    short: Annotated[bool, typer.Option(help="Allow a fifth of the steps. Such runs have their own file.")] = False,
    results: Annotated[Path | None, typer.Option(help="Where each run is kept, as a line of JSON.")] = None,
    resume: Resume = False,
) -> None:
    families = families or list(FAMILIES)
    if unknown := set(families) - set(FAMILIES):
        raise typer.BadParameter(f"unknown families: {', '.join(sorted(unknown))}")
    results = results or FOLDER / ("families-short.jsonl" if short else "families.jsonl")
    torch.set_num_threads(1)
    numbers = range(first, first + instances)
    for number, family in product(numbers, families):
        key = {"family": family, "instance": number}
        if not (resume and select(read(results), **key)):
            keep(results, key, measure(family, number, short))
    runs = [each for each in read(results) if each["instance"] in numbers and each["family"] in families]
    if set(families) != {"continuous"}:
        print(tables.families(runs))
    if "continuous" in families:
        print(tables.continuous(runs))


if __name__ == "__main__":
    typer.run(main)
