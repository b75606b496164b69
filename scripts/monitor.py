"""How soon the monitor sees a change, beside MAPIE's, and how often it raises a false alarm.

Run as `.venv/bin/python -m scripts.monitor`. MAPIE is no dependency, so put it in a folder of its own:

    .venv/bin/pip install --no-deps --target /tmp/mapie mapie==1.6.0
    PYTHONPATH=/tmp/mapie .venv/bin/python -m scripts.monitor delay --mapie
"""

from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated, Any

import numpy as np
import typer

from rpgpd_torch import Constraint, Monitor
from scripts.records import FOLDER, Results, keep

BEFORE = 5000
AFTER = 6000
BUDGET = 0.05
RESULTS = FOLDER / "monitor.jsonl"

Draw = Callable[[np.random.Generator, int], dict[str, np.ndarray]]
app = typer.Typer(add_completion=False)


def coins(random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    return {"cost": random.random(count) < BUDGET}


def shares(random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    answered = random.binomial(4, 0.6, count)
    return {"cost": random.binomial(answered, BUDGET), "answered": answered}


def regions(random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    weights = 1 / np.arange(1, 11)
    return {"region": random.choice(10, count, p=weights / weights.sum())}


def everything(random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    return shares(random, count) | regions(random, count) | {"fuel": random.exponential(25, count)}


RATE: dict[str, Any] = {"at_most": BUDGET, "per": "answered", "episode_range": (0, 4)}
# In each, every mean is exactly on its budget.
ON_THE_BUDGET: dict[str, tuple[list[Constraint], Draw]] = {
    "Events, at most 5%": ([Constraint("cost", at_most=BUDGET, episode_range=(0, 1))], coins),
    "Uniform totals, at least 0.5": (
        [Constraint("cost", at_least=0.5, episode_range=(0, 1))],
        lambda random, count: {"cost": random.random(count)},
    ),
    "Log-normal totals, with no range": (
        [Constraint("cost", at_most=np.exp(2))],
        lambda random, count: {"cost": random.lognormal(0, 2, count)},
    ),
    "Single episodes, 90% within": (
        [Constraint("cost", at_most=np.log(10), probability=0.9)],
        lambda random, count: {"cost": random.exponential(1, count)},
    ),
    "A rate": ([Constraint("cost", **RATE)], shares),
    "Events in 10 groups": (
        [Constraint("cost", at_most=BUDGET, episode_range=(0, 1), by="region")],
        lambda random, count: coins(random, count) | regions(random, count),
    ),
    "A rate in 10 groups, and a second budget": (
        [Constraint("cost", by="region", **RATE), Constraint("fuel", at_most=25)],
        everything,
    ),
}


def mapie_alarm(events: np.ndarray) -> int | None:
    """Return the first episode at which MAPIE's bound passes the budget. It keeps the bound of every episode."""
    from mapie.exchangeability_testing import RiskMonitoring

    rival = RiskMonitoring("accuracy", threshold=BUDGET, warn=False).update(np.zeros(len(events), int), events)
    passed = np.flatnonzero(rival.online_risk_lower_bound_sequence_history > BUDGET)
    return int(passed[0]) + 1 if len(passed) else None


@app.command()
def delay(
    seeds: int = 50,
    first_seed: int = 0,
    mapie: Annotated[bool, typer.Option(help="Also run MAPIE's RiskMonitoring, on the same episodes.")] = False,
    results: Results = RESULTS,
) -> None:
    """A rate of 4% rises to 10%, under a budget of 5%. A delay is None if no alarm came, and negative if early."""
    rates = np.r_[np.full(BEFORE, 0.04), np.full(AFTER, 0.1)]
    draws = [np.random.default_rng(first_seed + each).random(len(rates)) < rates for each in range(seeds)]
    for row, span in (("rpgpd-torch", (0, 1)), ("rpgpd-torch, with no range", None)):
        budget = Constraint("complaints", at_most=BUDGET, episode_range=span)
        alarms = [Monitor([budget]).update({"complaints": each}).budgets[0].alarm for each in draws]
        figures = {
            "delays": [each and each.raised - BEFORE for each in alarms],
            "dating_errors": [each.began - BEFORE - 1 for each in alarms if each],
        }
        keep(results, {"row": row, "first_seed": first_seed}, figures)
    if mapie:
        delays = [(raised := mapie_alarm(each.astype(int))) and raised - BEFORE for each in draws]
        keep(results, {"row": f"MAPIE {version('mapie')}", "first_seed": first_seed}, {"delays": delays})


@app.command()
def false_alarms(episodes: int = 2_000_000, seed: int = 0, results: Results = RESULTS) -> None:
    """The status is read, and any alarm reset, 100 times in each promised span. The default span is among them."""
    for row, (constraints, draw) in ON_THE_BUDGET.items():
        for every, total in ((100, episodes // 100), (100_000, episodes)):
            random, monitor, alarms = np.random.default_rng(seed), Monitor(constraints, false_alarm_every=every), 0
            for _ in range(total // (batch := every // 100)):
                if raised := monitor.update(draw(random, batch)).alarms:
                    alarms += len(raised)
                    monitor.reset()
            keep(results, {"row": row, "every": every, "seed": seed}, {"episodes": total, "alarms": alarms})


if __name__ == "__main__":
    app()
