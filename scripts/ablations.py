"""Take away one of the network's rules at a time, and run the families without it.

Run as `.venv/bin/python -m scripts.ablations [RULE ...]`. It uses tuning instances, since its results choose the rules.
The runs with every rule, `none`, are always among them: `--resume` skips those already made.
"""

from contextlib import ExitStack
from itertools import product
from typing import Annotated, Any
from unittest.mock import patch

import torch
import typer

from scripts import tables
from scripts.families.__main__ import measure
from scripts.families.problems import FAMILIES
from scripts.records import FOLDER, Results, Resume, keep, read, select

# The values of the package's constants that switch each rule off.
ABLATIONS: dict[str, dict[str, Any]] = {
    "none": {},
    "landing": {"schedules.network.LEARNING": (1.0, 1.0)},
    "entropy": {"schedules.network.ENTROPY": 0.0},
    "cap": {"schedules.network.CAP": (1e6, 1e6)},
    "quiet": {"schedules.network.QUIET": 0.0},
    "noise": {"schedules.network.NOISE": 1e-6},
    "wider-margin": {"schedules.network.WIDEST": 1.0},
    "fading": {"dual.evidence.FADING": 0.0},
    "closing": {"dual.landing.CLOSING": 1.0},
    "two-traces": {"critic.network.ADVANTAGE_TRACE": 0.97},
    "gain": {"critic.network.LEAST_GAIN": 1.0},
    "emphasis": {"critic.network.MOST_EMPHASIS": 1.0},
    "trust": {"critic.calibration.LEAST_TRUST": 1.0},
    "rescaling": {"training.build_network.EXPLORING": 1.0},
    "hazards": {"data.hazards.RARE": 0.0},
}
# Rules that show no worth one by one may stand in for each other, so they are also taken away at once.
DOUBTFUL = ("wider-margin", "quiet", "fading", "closing", "gain", "emphasis", "trust")
ABLATIONS["together"] = {constant: value for rule in DOUBTFUL for constant, value in ABLATIONS[rule].items()}


def main(
    rules: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(ABLATIONS)}. Default: all.")] = None,
    family: Annotated[list[str] | None, typer.Option(help="Default: all with discrete actions.")] = None,
    instances: Annotated[int, typer.Option(min=1)] = 1,
    first: Annotated[int, typer.Option(min=1000)] = 1001,
    results: Results = FOLDER / "ablations.jsonl",
    resume: Resume = False,
) -> None:
    if unknown := [*(set(rules or ()) - set(ABLATIONS)), *(set(family or ()) - set(FAMILIES))]:
        raise typer.BadParameter(f"unknown rules or families: {', '.join(unknown)}")
    torch.set_num_threads(1)
    families = family or [each for each in FAMILIES if each != "continuous"]
    numbers = range(first, first + instances)
    for rule, number, name in product(dict.fromkeys(["none", *(rules or ABLATIONS)]), numbers, families):
        key = {"without": rule, "family": name, "instance": number}
        if resume and select(read(results), **key):
            continue
        with ExitStack() as stack:
            for constant, value in ABLATIONS[rule].items():
                stack.enter_context(patch(f"rpgpd_torch.{constant}", value))
            keep(results, key, measure(name, number))
    print(tables.ablations(read(results)))


if __name__ == "__main__":
    typer.run(main)
