"""Train on instances of each family with the default settings, and judge the last policy exactly.

Run as `.venv/bin/python -m scripts.families [FAMILY ...]`. Instances from 1000 up are for tuning, and those from 0
for reporting; an instance's number is also its run's seed. Give tuning runs a `--results` file of their own.
"""

import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import torch
import typer

from rpgpd_torch import RPGPD, Constraint
from scripts import tables
from scripts.families.logged import OnVectors, logs_of
from scripts.families.problems import DECISIONS, FAMILIES, draw
from scripts.families.rules import weak_rule
from scripts.quality import VARIANTS
from scripts.records import FOLDER, Record, Resume, keep, read, select, training_spent

SHORTER, OVERSPEND = 5, 0.1


def measure(family: str, number: int, short: bool, from_rule: bool = False, variant: str = "default") -> Record:
    """`totals` and `spent` are multiples of each budget: of the last policy, and of a mean training episode."""
    instance, began = draw(family, number), time.process_time()
    start: dict[str, Any] = {"baseline": weak_rule(family, instance), "overspend": OVERSPEND} if from_rule else {}
    settings = instance.settings | start | VARIANTS[variant]
    agent = RPGPD(instance.env, instance.constraints, horizon=instance.horizon, seed=number, **settings)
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
    } | (_of_baseline(agent.summary(), instance.constraints) if from_rule else {})


def measure_on_logs(family: str, number: int, short: bool) -> Record:
    """`held` says whether the certificate's bounds hold every exact total."""
    instance = draw(family, number)
    logs, began = logs_of(family, instance, number, instance.steps // (SHORTER if short else 1)), time.process_time()
    agent = RPGPD(logs, instance.constraints, horizon=instance.horizon, seed=number).learn()
    seconds, certificate = time.process_time() - began, agent.certify()
    reward, *totals = instance.evaluate(OnVectors(agent.policy)).tolist()
    judged = list(zip(certificate.constraints, totals, strict=True))
    return {
        "feasible": all(each.room(total) >= 0 for each, total in judged),
        "verdict": certificate.verdict,
        "held": all(each.lower <= total <= each.upper for each, total in judged),
        "share": round((reward - instance.trivial) / (instance.optimal - instance.trivial), 4),
        "totals": {each.name: round(total / each.budget, 4) for each, total in judged},
        "cpu_seconds": round(seconds, 1),
    }


def _of_baseline(summary: dict[str, Any], constraints: list[Constraint]) -> Record:
    """`worst` is the running mean at its worst from the 50th episode on, as a multiple of each budget."""
    means = [(each, summary["overspend"][each.name]) for each in constraints]
    return {
        "within_limit": all(each.sign * (mean["worst"] - mean["limit"]) >= 0 for each, mean in means),
        "worst": {each.name: round(mean["worst"] / each.budget, 4) for each, mean in means},
        "baselines_share": round(summary["baseline_episodes"] / summary["episodes"], 3),
        "gain": summary["certificate"]["improvement"]["lower"],
    }


def main(
    families: Annotated[
        list[str] | None, typer.Argument(help=f"Among {', '.join(FAMILIES)}. Default: the first 8.")
    ] = None,
    instances: Annotated[int, typer.Option(min=1)] = 6,
    first: Annotated[int, typer.Option(min=0)] = 0,
    short: Annotated[bool, typer.Option(help="Allow a fifth of the steps. Such runs have their own file.")] = False,
    from_rule: Annotated[bool, typer.Option(help="Start from a weak rule, with overspend=0.1. So do these.")] = False,
    from_logs: Annotated[bool, typer.Option(help="Learn from a sloppy rule's logs alone. And these.")] = False,
    variant: Annotated[str | None, typer.Option(help=f"Among {', '.join(VARIANTS)}. And these.")] = None,
    results: Annotated[Path | None, typer.Option(help="Where each run is kept, as a line of JSON.")] = None,
    resume: Resume = False,
) -> None:
    families = families or [each for each in FAMILIES if each not in DECISIONS]
    if unknown := set(families) - set(FAMILIES):
        raise typer.BadParameter(f"unknown families: {', '.join(sorted(unknown))}")
    if from_logs and (from_rule or variant or "continuous" in families):
        raise typer.BadParameter("--from-logs takes no --from-rule or --variant, and only families of discrete actions")
    if (from_logs or from_rule) and set(families) & set(DECISIONS):
        raise typer.BadParameter(f"{', '.join(DECISIONS)} have no rule and no logs")
    kinds = {"from-rule": from_rule, "from-logs": from_logs, "short": short, "variants": variant}
    results = results or FOLDER / f"{'-'.join(['families', *filter(kinds.get, kinds)])}.jsonl"
    torch.set_num_threads(1)
    numbers = range(first, first + instances)
    for number, family in product(numbers, families):
        key = {"family": family, "instance": number} | ({"variant": variant} if variant else {})
        if not (resume and select(read(results), **key)):
            run = measure_on_logs if from_logs else partial(measure, from_rule=from_rule, variant=variant or "default")
            keep(results, key, run(family, number, short))
    runs = [
        each
        for each in select(read(results), variant=variant)
        if each["instance"] in numbers and each["family"] in families
    ]
    if set(families) - {"continuous", *DECISIONS}:
        print(tables.from_logs(runs) if from_logs else tables.families(runs))
    if set(families) & set(DECISIONS):
        print(tables.decisions(runs))
    if "continuous" in families:
        print(tables.continuous(runs))


if __name__ == "__main__":
    typer.run(main)
