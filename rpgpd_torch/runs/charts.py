"""A run's learning curves as a figure."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from rpgpd_torch.runs.events import read_events

LINES: dict[str, dict[str, Any]] = {
    "": {"label": "observed in training", "color": "tab:blue", "lw": 1},
    "exact": {"label": "exact", "color": "navy", "lw": 1.8},
    "optimum": {"label": "optimum within the budgets", "color": "black", "ls": ":"},
    "budget": {"label": "budget", "color": "tab:red", "ls": "--"},
}


def draw_curves(directory: Path, *, multipliers: bool = True) -> Figure:
    """Draw the return, each constraint against its budget and, if asked, each multiplier."""
    charts = read_events(directory)
    groups = ("constraints/", "multipliers/") if multipliers else ("constraints/",)
    names = [name for name in charts if name.startswith(groups)]
    names = ["return", *sorted(names, key=lambda name: name.partition("/")[::-1])]
    rows = [["return", "return"], *zip(names[1::2], names[2::2], strict=True)] if multipliers else [names]
    figure = Figure(figsize=(5 * len(rows[0]), 3 * len(rows)), layout="constrained")
    for name, axes in figure.subplot_mosaic([list(row) for row in rows]).items():
        lines = charts.get(name, {})
        for line, (steps, values) in lines.items():
            faint = not line and "exact" in lines
            axes.plot(steps, values, **LINES[line], alpha=0.35 if faint else 1, marker="." if len(steps) == 1 else "")
        if "budget" in lines and "" in lines:
            _zoom(axes, lines[""][1], lines["budget"][1][-1])
        group, _, own = name.partition("/")
        axes.set_title({"return": "Return", "constraints": own}.get(group, f"Multiplier of {own}"), parse_math=False)
        axes.set_xlabel("environment steps")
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
