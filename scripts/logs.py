"""How often a certificate from logs is wrong, and how its cost grows with the rows.

Run as `.venv/bin/python -m scripts.logs`. The rule's true total is a millionth over its budget, so every "met" is
false.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import typer

from rpgpd_torch import Certificate, Constraint, certify, read_logs
from scripts.records import FOLDER, Record, Results, keep

# A machine has one of three levels of wear. Running it hard (action 1) earns more, and wears it. Each table is
# `[wear, action]`: the chance of a unit of output, of a fault, and of one more level of wear rather than one less.
OUTPUT = np.array([[0.3, 0.9], [0.3, 0.7], [0.2, 0.5]])
FAULT = np.array([[0.0, 0.05], [0.02, 0.2], [0.05, 0.6]])
WEARS = np.array([[0.1, 0.6], [0.1, 0.6], [0.1, 0.6]])
RULE = np.array([1.0, 1.0, 0.0])
NAMES: dict[str, Any] = {"observation": "wear", "action": "hard", "reward": "output", "episode": "job", "step": "hour"}


class Row(NamedTuple):
    """`logger` is the chance of running hard at each level of wear. `kept` is the chance of logging one more step."""

    horizon: int
    logger: tuple[float, float, float]
    episodes: int
    kept: float = 1.0


ROWS = {
    "one step": Row(1, (0.5, 0.2, 0.6), 1000),
    "one step, an action never logged": Row(1, (0.5, 0.0, 0.6), 1000),
    "eight steps": Row(8, (0.85, 0.8, 0.2), 500),
    "eight steps, some cut short": Row(8, (0.85, 0.8, 0.2), 500, kept=0.99),
}


def rule(observation: dict[str, int]) -> int:
    return int(RULE[observation["wear"]])


def exact(hard: np.ndarray, horizon: int) -> np.ndarray:
    """Return the mean output and faults of a policy, from an even start."""
    probs, here, totals = np.stack([1 - hard, hard], axis=1), np.full(3, 1 / 3), np.zeros(2)
    for _ in range(horizon):
        totals += [here @ (probs * each).sum(1) for each in (OUTPUT, FAULT)]
        up = here * (probs * WEARS).sum(1)
        here = np.bincount([1, 2, 2], up, 3) + np.bincount([0, 0, 1], here - up, 3)
    return totals


def logged(row: Row, seed: int) -> pd.DataFrame:
    random, jobs, tables = np.random.default_rng(seed), np.arange(row.episodes), []
    wear = random.integers(3, size=row.episodes)
    for hour in range(row.horizon):
        draws, chance = random.random((5, len(jobs))), np.array(row.logger)[wear]
        hard = (draws[0] < chance).astype(int)
        columns = {"job": jobs, "hour": hour, "wear": wear, "hard": hard, "chance": np.where(hard, chance, 1 - chance)}
        outcomes = {"output": draws[1] < OUTPUT[wear, hard], "fault": draws[2] < FAULT[wear, hard]}
        tables.append(pd.DataFrame(columns | outcomes | {"ended": hour == row.horizon - 1}))
        wear = (wear + np.where(draws[3] < WEARS[wear, hard], 1, -1)).clip(0, 2)
        jobs, wear = jobs[draws[4] < row.kept], wear[draws[4] < row.kept]
    return pd.concat(tables, ignore_index=True)


def certified(source: Any, horizon: int, budget: float) -> Certificate:
    logs = read_logs(source, **NAMES, probability="chance", terminated="ended", held_out=1)
    faults = Constraint("fault", at_most=budget, episode_range=(0, horizon))
    return certify(rule, logs, [faults], reward_range=(0, horizon))


def coverage(row: Row, trials: int) -> Record:
    (output, faults), loggers = exact(RULE, row.horizon), exact(np.array(row.logger), row.horizon)[0]
    held, false, widths, sizes = 0, 0, [], []
    for seed in range(trials):
        certificate = certified(logged(row, seed), row.horizon, faults - 1e-6)
        finding, gain = certificate.constraints[0], certificate.improvement
        assert gain is not None
        held += bool(finding.lower <= faults <= finding.upper and gain.lower <= output - loggers <= gain.upper)
        false += certificate.verdict == "met" and certificate.guaranteed
        widths.append(finding.upper - finding.lower)
        sizes.append(certificate.effective_episodes or 0.0)
    figures = {"truth": float(faults), "width": float(np.median(widths)), "effective": float(np.median(sizes))}
    return {"trials": trials, "episodes": row.episodes, "held": held, "false_met": false} | figures


def cost(episodes: int) -> tuple[float, int]:
    """Return the CPU seconds and the peak of memory, to read and judge a file of eight-step episodes."""
    with tempfile.TemporaryDirectory() as folder:
        logged(ROWS["eight steps"]._replace(episodes=episodes), 0).to_csv(path := Path(folder, "logs.csv"), index=False)
        began = time.process_time()
        certified(path, 8, 1.0)
        seconds = time.process_time() - began
        tracemalloc.start()
        certified(path, 8, 1.0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak


def main(trials: Annotated[int, typer.Option(min=1)] = 500, results: Results = FOLDER / "logs.jsonl") -> None:
    for name, row in ROWS.items():
        keep(results, {"row": name}, coverage(row, trials))
    small, large = cost(5_000), cost(50_000)
    keep(results, {"row": "ten times the rows"}, {"time": large[0] / small[0], "memory": large[1] / small[1]})


if __name__ == "__main__":
    typer.run(main)
