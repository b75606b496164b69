"""Compare with FSRL's PPO-Lagrangian and Stable-Baselines3's PPO, on one thread each.

Run as `.venv/bin/python -m scripts.compare`. The peers are installed in an environment of their own under
`--work`, where finished runs are kept too. FSRL is first tuned on a seed that is not reported. Times are CPU seconds.
"""

import hashlib
import itertools
import json
import os
import subprocess
import time
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import typer
from matplotlib.figure import Figure

from rpgpd_torch.agent import from_config
from rpgpd_torch.algorithms.algorithm import Metrics
from rpgpd_torch.config.files import load_config
from rpgpd_torch.finite import evaluation
from rpgpd_torch.finite.solution import ExactSolution
from scripts.peers.install import PEERS, installed
from scripts.records import FOLDER, Record, Results, keep, read, select

STEPS = {"frozen-lake": 1_000_000, "acrobot": 500_000}
# About as many episodes as one of our updates plays side by side.
ENVS = {"frozen-lake": 32, "acrobot": 20}
# PID gains, learning rate and discount. The first of each is FSRL's default.
DEFAULT_GAINS = [0.05, 0.0005, 0.1]
GRID: dict[str, list[tuple[list[float], float, float]]] = {
    "frozen-lake": [
        (DEFAULT_GAINS, 5e-4, 0.99),
        (DEFAULT_GAINS, 5e-4, 0.999),
        (DEFAULT_GAINS, 2e-3, 0.99),
        ([0.02, 0.0002, 0], 5e-4, 0.995),
        ([0.2, 0.005, 0], 5e-4, 0.995),
        ([1, 0.05, 0], 5e-4, 0.999),
        ([1, 0.05, 0], 2e-3, 0.999),
    ],
    "acrobot": [
        (DEFAULT_GAINS, 5e-4, 0.99),
        ([0.002, 0.0001, 0], 2e-3, 0.99),
        ([0.005, 0.0003, 0], 5e-4, 0.99),
        ([0.0002, 0.00001, 0], 1e-3, 0.99),
    ],
}
TUNING_SEED, SNAPSHOTS, NEAR_OPTIMAL = 1000, 50, 0.95

Trace = dict[str, Any]


@cache
def lake() -> ExactSolution:
    return from_config(load_config("frozen-lake"))._run.source.require_solution()


def peer(work: Path, **request: Any) -> Trace:
    """Return a peer's run: `steps` and `seconds` at each snapshot, and its `final` return and cost."""
    text = json.dumps({"envs": ENVS[request["task"]], **request}, sort_keys=True)
    path = work / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.npz"
    if not path.exists():
        variables = os.environ | {"WANDB_MODE": "disabled", "OMP_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"}
        python = installed(work / "venv", "requirements.txt", ["fast-safe-rl==0.1.0"])
        command = [python, PEERS / "train_peer.py", text, path]
        subprocess.run(list(map(str, command)), check=True, env=variables, stdout=subprocess.DEVNULL)
    run = dict(np.load(path))
    if request["task"] == "frozen-lake":
        run["totals"] = evaluation.totals(lake().model, torch.as_tensor(run["tables"]).double()).numpy()
        run["final"] = run["totals"][-1]
    return run


def ours(work: Path, task: str, seed: int) -> Trace:
    path = work / f"ours_{task}_{seed}.npz"
    if not path.exists():
        training = from_config(load_config(task, [f"seed={seed}", f"num_envs={2 * ENVS[task]}", "device=cpu"]))
        run: Trace = {"steps": [], "seconds": [], "totals": []}
        paused = time.process_time()

        def snapshot(metrics: Metrics) -> None:
            nonlocal paused
            if metrics.last or metrics.progress >= (len(run["steps"]) + 1) / SNAPSHOTS:
                now = time.process_time()
                run["steps"].append(metrics.steps)
                run["seconds"].append(now - paused)
                if task == "frozen-lake":
                    run["totals"].append(evaluation.totals(lake().model, training._run.log_table().exp()).numpy())
                paused += time.process_time() - now

        training.learn(STEPS[task], callback=snapshot)
        certificate = None if run["totals"] else training.certify(500)
        run["final"] = [certificate.reward, certificate.constraints[0].mean] if certificate else run["totals"][-1]
        np.savez(path, **run)
    return dict(np.load(path))


def budget_of(task: str) -> float:
    return load_config(task).constraints[0].at_most or 0.0


def tune(work: Path, task: str, results: Path) -> None:
    for pid, rate, gamma in GRID[task]:
        key: Record = {"task": task, "seed": TUNING_SEED, "pid": pid, "rate": rate, "gamma": gamma}
        reward, cost = peer(work, peer="fsrl", steps=STEPS[task], **key)["final"].tolist()
        keep(results, key | {"side": "fsrl-grid"}, {"reward": reward, "cost": cost})


def best_settings(task: str, results: Path) -> Record:
    """Return the settings with the most reward among those nearest to feasible."""
    budget = budget_of(task)

    def score(run: Record) -> tuple[float, float]:
        # A last iterate swings, so a near miss on the tuning seed only costs a twentieth of its return.
        return -max(run["cost"] / budget, 1.2), run["reward"] - (run["cost"] > budget) * abs(run["reward"]) / 20

    if not (grid := select(read(results), side="fsrl-grid", task=task)):
        raise typer.BadParameter(f"{results} has no tuning runs on {task}. Leave out --no-grid.")
    best = max(grid, key=score)
    return {name: best[name] for name in ("pid", "rate", "gamma")}


def settling_time(run: Trace) -> float | None:
    """Return the seconds after which every snapshot is feasible and near the optimum; None if the last is not."""
    optimum = lake().optimum
    assert optimum is not None
    good = (run["totals"][:, 0] >= NEAR_OPTIMAL * float(optimum.totals[0])) & (
        run["totals"][:, 1] <= budget_of("frozen-lake")
    )
    return float(run["seconds"][np.flatnonzero(~good).max(initial=-1) + 1]) if good[-1] else None


def figures(task: str, run: Trace) -> Record:
    found: Record = {"steps": int(run["steps"][-1]), "cpu_seconds": float(run["seconds"][-1])}
    if "final" in run:
        reward, cost = run["final"].tolist()
        found |= {"reward": reward, "cost": cost, "feasible": cost <= budget_of(task)}
    if task == "frozen-lake":
        found["settled"] = settling_time(run)
    return found


def draw(sides: dict[str, list[Trace]], path: Path) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    returns, falls = figure.subplots(1, 2)
    for (label, runs), colour in zip(sides.items(), ("tab:blue", "tab:orange"), strict=True):
        for run, (signal, axes) in itertools.product(runs, enumerate((returns, falls))):
            name = label if run is runs[0] else None
            axes.plot(run["steps"] / 1e6, run["totals"][:, signal], color=colour, lw=1, alpha=0.8, label=name)
    optimum = lake().optimum
    assert optimum is not None
    returns.axhline(float(optimum.totals[0]), color="black", ls=":", label="optimum within the budget")
    falls.axhline(budget_of("frozen-lake"), color="tab:red", ls="--", label="budget")
    falls.set_ylim(0, 0.25)
    for axes, title in ((returns, "Exact return"), (falls, "Exact chance of a fall")):
        axes.set(title=title, xlabel="million environment steps")
    lines = {line.get_label(): line for axes in (returns, falls) for line in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def main(
    seeds: Annotated[int, typer.Option(min=1)] = 5,
    grid: Annotated[bool, typer.Option(help="Run FSRL's grid. Otherwise choose from the one in the results.")] = True,
    work: Path = Path("runs/peers"),
    results: Results = FOLDER / "peers.jsonl",
) -> None:
    torch.set_num_threads(1)
    work.mkdir(parents=True, exist_ok=True)
    for task, steps in STEPS.items():
        if grid:
            tune(work, task, results)
        settings = best_settings(task, results)
        our_runs, their_runs = [], []
        for seed in range(seeds):
            key = {"task": task, "seed": seed}
            our_runs.append(ours(work, task, seed))
            keep(results, key | {"side": "ours"}, figures(task, our_runs[-1]))
            their_runs.append(peer(work, peer="fsrl", steps=steps, **key, **settings))
            keep(results, key | {"side": "fsrl"}, settings | figures(task, their_runs[-1]))
        if task == "frozen-lake":
            draw({"rpgpd-torch": our_runs, "FSRL, tuned": their_runs}, work / "against-fsrl.png")
        else:
            run = peer(work, peer="sb3", task=task, steps=50_000, seed=0, envs=2 * ENVS[task])
            keep(results, {"task": task, "seed": 0, "side": "sb3"}, figures(task, run))


if __name__ == "__main__":
    typer.run(main)
