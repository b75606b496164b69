"""A run's learning curves, and its trial's totals, as figures."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from rpgpd_torch.certification.certificate import Finding
from rpgpd_torch.runs.curves import read_events

LINES: dict[str, dict[str, Any]] = {
    "": {"label": "observed in training", "color": "tab:blue", "lw": 1},
    "validation": {"label": "validation", "color": "navy", "lw": 1.8},
    "exact": {"label": "exact", "color": "navy", "lw": 1.8},
    "optimum": {"label": "optimum within the budgets", "color": "black", "ls": ":"},
    "budget": {"label": "budget", "color": "tab:red", "ls": "--"},
}


def draw_curves(directory: Path, *, multipliers: bool = True, misses: Sequence[str] = ()) -> Figure:
    """Draw the return, each constraint against its budget and, if asked, each multiplier.

    Args:
        misses: The names of the budgets on single episodes.
    """
    charts = read_events(directory)
    groups = ("constraints/", "multipliers/") if multipliers else ("constraints/",)
    names = [name for name in charts if name.startswith(groups)]
    names = ["return", *sorted(names, key=lambda name: name.partition("/")[::-1])]
    rows = [["return", "return"], *zip(names[1::2], names[2::2], strict=True)] if multipliers else [names]
    rows += [[name, name] for name in sorted(charts) if multipliers and name.startswith("running_mean/")]
    figure = Figure(figsize=(5 * len(rows[0]), 3 * len(rows)), layout="constrained")
    for name, axes in figure.subplot_mosaic([list(row) for row in rows]).items():
        lines = charts.get(name, {})
        for line, (steps, values) in lines.items():
            faint = not line and "exact" in lines
            style = LINES[line] | {"label": "limit"} if line and name.startswith("running_mean/") else LINES[line]
            axes.plot(steps, values, **style, alpha=0.35 if faint else 1, marker="." if len(steps) == 1 else "")
        if lines.keys() >= {"budget", ""} and "validation" not in lines:
            _zoom(axes, lines[""][1], lines["budget"][1][-1])
        group, _, own = name.partition("/")
        title = f"{own}: share of episodes beyond the bound" if own in misses else own
        titles = {"return": "Return", "constraints": title, "running_mean": f"{own}: running mean of all episodes"}
        axes.set_title(titles.get(group, f"Multiplier of {own}"), parse_math=False)
        axes.set_xlabel("rows fitted" if "validation" in charts.get("return", {}) else "environment steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        if len(lines) > 1:
            axes.legend(frameon=False, fontsize="small")
    return figure


def _zoom(axes: Any, values: list[float], budget: float) -> None:
    """Early exploration can be far over a budget, and would flatten the part that matters."""
    late = np.r_[values[len(values) // 3 :], budget]
    room, (bottom, top) = 2 * np.ptp(late), axes.get_ylim()
    if room:
        axes.set_ylim(max(bottom, late.min() - room), min(top, late.max() + room))


def draw_frontiers(frontiers: dict[str, list[list[float]]], budgets: dict[str, float]) -> Figure:
    """Draw the validation rows' return against each constraint's budget, with the one that was trained for."""
    figure, rows = Figure(layout="constrained"), math.ceil(len(frontiers) / 2)
    figure.set_size_inches(10, 3 * rows)
    for position, (name, points) in enumerate(frontiers.items(), start=1):
        axes = figure.add_subplot(rows, min(len(frontiers), 2), position)
        axes.plot(*np.transpose(points), marker="o", color="navy")
        axes.axvline(budgets[name], **LINES["budget"])
        axes.set_xlabel(f"budget of {name}", parse_math=False)
        axes.set_ylabel("return")
    return figure


def draw_totals(findings: Sequence[Finding]) -> Figure:
    """Draw the distribution of each constraint's episode totals in the trial, against its budget."""
    columns = min(len(findings), 2)
    rows = math.ceil(len(findings) / columns)
    figure = Figure(figsize=(10, 2.6 * rows), layout="constrained")
    for position, finding in enumerate(findings, start=1):
        assert finding.histogram is not None
        edges, counts = (np.array(finding.histogram[name]) for name in ("edges", "counts"))
        middles, axes = (edges[:-1] + edges[1:]) / 2, figure.add_subplot(rows, columns, position)
        beyond = middles > finding.budget if finding.side == "at_most" else middles < finding.budget
        axes.bar(middles, counts / counts.sum(), np.diff(edges), color=np.where(beyond, "tab:orange", "tab:blue"))
        axes.axvline(finding.budget, **LINES["budget"])
        if finding.probability is None:
            axes.axvline(finding.mean, label="mean", color="black", lw=1)
        title = f"{finding.name} {finding.demand()}: {finding.share_over_budget:.1%} of episodes beyond"
        axes.set_title(title, parse_math=False)
        axes.set_xlabel("episode total")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.legend(frameon=False, fontsize="small")
    return figure
