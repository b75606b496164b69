"""Reproduce the paper's table of late fluctuations, and draw its gap curves.

Run as `.venv/bin/python -m scripts.paper_table`. The defaults are the paper's full size.
"""

from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer
from matplotlib.figure import Figure

from rpgpd_torch.agent import from_config
from rpgpd_torch.algorithms.algorithm import Metrics
from rpgpd_torch.algorithms.tabular.actor import LinearSoftmax
from rpgpd_torch.config.files import load_config
from rpgpd_torch.finite import evaluation
from scripts.records import FOLDER, Results, keep

CELLS = [("on", 0.02), ("on", 0.0), ("off", 0.02), ("off", 0.0)]
RECORD_EVERY, TAIL_SHARE = 10, 2000 / 15000


def gap_curves(mode: str, tau: float, seeds: int, updates: int, seed: int) -> np.ndarray:
    """Return the exact constraint gap and reward gap, `[gap, checkpoint, seed]`."""
    config = load_config(f"paper-{mode}-policy", [f"tau={tau}", f"seed={seed}", "device=cpu"])
    run = from_config(config, runs=seeds)
    solution, actor = run._run.source.require_solution(), run._run.algorithm.actor
    assert solution.optimum and isinstance(actor, LinearSoftmax)
    best, gaps = solution.optimum.totals[0], []

    def record(metrics: Metrics) -> None:
        if metrics.updates % RECORD_EVERY == 0:
            totals = evaluation.totals(solution.model, actor.probs())
            gaps.append(torch.stack([solution.budgets.gaps(totals[:, 1:])[:, 0], best - totals[:, 0]]))

    run.learn(updates=updates, callback=record)
    return torch.stack(gaps, dim=1).numpy()


def fluctuation(gaps: np.ndarray) -> np.ndarray:
    """Return each seed's range from the 10th to the 90th percentile, over the last checkpoints."""
    low, high = np.quantile(gaps[-round(TAIL_SHARE * len(gaps)) :], [0.1, 0.9], axis=0)
    return high - low


def draw(curves: dict[tuple[str, float], np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    titles = "Constraint gap (above 0: violated)", "Reward gap"
    for panel, (axes, title) in enumerate(zip(figure.subplots(1, 2), titles, strict=True)):
        for (mode, tau), gaps in curves.items():
            axes.plot(
                RECORD_EVERY * np.arange(1, gaps.shape[1] + 1),
                gaps[panel, :, 0],
                color="tab:blue" if mode == "on" else "tab:orange",
                label=f"{mode}-policy, τ = {tau:g}",
                **({"lw": 1.6, "zorder": 3} if tau else {"lw": 0.7, "ls": "--", "alpha": 0.7}),
            )
        axes.axhline(0, color="black", lw=0.5)
        axes.set(title=title, xlabel="update")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main(
    seeds: int = 30,
    updates: int = 15_000,
    seed: int = 0,
    cell: Annotated[int | None, typer.Option(min=1, max=4, help="Only this row of the table.")] = None,
    figure: Path = Path("runs/paper-gaps.png"),
    results: Results = FOLDER / "paper-table.jsonl",
) -> None:
    """The seeds of a cell train in one batch, which `seed` starts."""
    torch.set_num_threads(1)
    curves = {}
    for mode, tau in [CELLS[cell - 1]] if cell else CELLS:
        curves[mode, tau] = gaps = gap_curves(mode, tau, seeds, updates, seed)
        figures = {"fluctuations": fluctuation(gaps[0]).tolist(), "final_gaps": gaps[0, -1].tolist()}
        keep(results, {"sampling": mode, "tau": tau, "seed": seed, "updates": updates}, figures)
    draw(curves, figure)


if __name__ == "__main__":
    typer.run(main)
