"""Draw a run's return and constraints from its TensorBoard events: `learning_curve.py RUN PICTURE`."""

from pathlib import Path
from typing import Any

import typer
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

LINES: dict[str, dict[str, Any]] = {
    "": {"label": "observed in training", "color": "tab:blue", "alpha": 0.35, "lw": 1},
    "exact": {"label": "exact", "color": "tab:blue", "lw": 1.8},
    "optimum": {"label": "optimum within the budget", "color": "black", "ls": ":"},
    "budget": {"label": "budget", "color": "tab:red", "ls": "--"},
}


def main(run: Path, picture: Path) -> None:
    events = {line: EventAccumulator(str(run / line)).Reload() for line in LINES if (run / line).is_dir()}
    charts = ["return", *events["budget"].Tags()["scalars"]]
    figure = Figure(figsize=(5 * len(charts), 3.2), layout="constrained")
    for axes, chart in zip(figure.subplots(1, len(charts)), charts, strict=True):
        for line, source in events.items():
            if chart in source.Tags()["scalars"]:
                points = source.Scalars(chart)
                axes.plot([each.step / 1e6 for each in points], [each.value for each in points], **LINES[line])
                if line == "budget" and points[0].value > 0:
                    axes.set_ylim(0, 4 * points[0].value)
        axes.set(title=chart.removeprefix("constraints/"), xlabel="million environment steps")
        axes.legend(frameon=False)
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    typer.run(main)
