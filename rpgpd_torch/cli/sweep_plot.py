"""A sweep's picture: return against budget if one was swept, otherwise the return of each combination."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rpgpd_torch.cli.sweep import Job, budget_keys
from rpgpd_torch.constraints import Spending
from rpgpd_torch.finite.solution import ExactSolution, with_totals
from rpgpd_torch.runs.opening import open_problem
from rpgpd_torch.sources.simulator import Simulator

MARKERS = {"met": "o", "undecided": "s", "violated": "X"}
CURVE_POINTS = 25

Finished = list[tuple[Job, dict[str, Any]]]
"""Jobs with their certificates."""


def draw_sweep(jobs: Sequence[Job], results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes, handles = figure.subplots(), []
    finished = [(job, run["certificate"]) for job, run in zip(jobs, results["runs"], strict=True) if run["certificate"]]
    budgets = budget_keys(jobs[0])
    if budgets:
        _draw_trade_off(axes, finished, budgets[0])
        handles = axes.get_legend_handles_labels()[0]
    else:
        _draw_cells(axes, finished, results["table"], list(jobs[0].cell))
    verdicts = {certificate["verdict"] for _, certificate in finished}
    handles += [
        Line2D([], [], marker=MARKERS[each], color="grey", ls="", label=each) for each in MARKERS if each in verdicts
    ]
    for text in axes.legend(handles=handles, frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    axes.set_ylabel("return on the certificate's episodes")
    figure.savefig(path, dpi=120)


def _draw_trade_off(axes: Any, finished: Finished, key: str) -> None:
    """A run is a marker at its budget, and a bar over its certificate's bounds on what it really spends."""
    groups: dict[str, Finished] = {}
    for job, certificate in finished:
        others = {name: value for name, value in job.cell.items() if name != key}
        groups.setdefault(_label(others), []).append((job, certificate))
    _, entry, side = key.split(".")
    for number, (label, members) in enumerate(groups.items()):
        colour, config = f"C{number}", members[0][0].config
        index = next(at for at, each in enumerate(config.constraints) if entry in (str(at), each.name))
        # The certificate of a budget on single episodes bounds a share, and not the total.
        has_bar = side == "probability" or config.constraints[index].probability is None
        for job, certificate in members:
            reward, name = certificate["reward"], config.constraints[index].name
            findings = [
                each for each in certificate["constraints"] if each["name"] in (name, f"{name}[{each.get('group')}]")
            ]
            marker = MARKERS[certificate["verdict"]]
            axes.errorbar(job.cell[key], reward, 2 * certificate["reward_error"], marker=marker, color=colour, lw=1)
            for finding in findings if has_bar else ():
                bounds = np.array([finding["lower"], finding["upper"]], float)
                axes.plot(1 - bounds if side == "probability" else bounds, [reward] * 2, color=colour, lw=3, alpha=0.3)
        quantity = "share" if side == "probability" else "rate" if config.constraints[index].per else "total"
        meaning = f"certified bounds on the {quantity}" if has_bar else "runs"
        axes.plot([], [], color=colour, lw=3, alpha=0.3, label=f"{label} {meaning}".strip())
        problem = Simulator(*open_problem(config), config)
        if problem.solution is not None:
            swept = [job.cell[key] for job, _ in members]
            grid = np.union1d(np.linspace(min(swept), max(swept), CURVE_POINTS), swept)
            curve = [_optimum(problem, index, side, budget) for budget in grid]
            axes.plot(grid, curve, color=colour, ls=":", label=f"{label} exact optimum".strip())
    axes.set_xlabel(f"budget: {key.removeprefix('constraints.')}", parse_math=False)


def _optimum(problem: Simulator, index: int, side: str, budget: float) -> float:
    constraints = list(problem.constraints)
    constraints[index] = replace(constraints[index], **{side: budget})  # type: ignore[arg-type]
    model, spending = problem.require_model(), Spending(constraints)
    optimum = ExactSolution(with_totals(model, spending) if spending else model, constraints).optimum
    return float(optimum.totals[0]) if optimum else np.nan


def _draw_cells(axes: Any, finished: Finished, table: list[dict[str, Any]], keys: list[str]) -> None:
    labels = [_label({key: row[key] for key in keys}) for row in table]
    for job, certificate in finished:
        marker = MARKERS[certificate["verdict"]]
        axes.plot(labels.index(_label(job.cell)) + 0.12, certificate["reward"], marker, color="C0", alpha=0.5)
    for position, row in enumerate(table):
        if "reward.median" in row:
            axes.plot([position] * 2, [row["reward.q1"], row["reward.q3"]], color="black")
            axes.plot(position, row["reward.median"], "k_", markersize=16)
    axes.set_xticks(range(len(labels)), labels, rotation=20, ha="right", parse_math=False)
    axes.set(xlim=(-0.5, len(labels) - 0.5), title="Each run, beside the median and quartiles")


def _label(cell: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in cell.items())
