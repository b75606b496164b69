"""A sweep's table: medians and quartiles over the seeds of each combination of settings."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.cli.sweep import Job
from rpgpd_torch.cli.sweep_jobs import RUNS_FOLDER
from rpgpd_torch.files import csv_text, write_atomically, write_json
from rpgpd_torch.runs.directory import read_summary

RESULTS_VERSION = 1
QUANTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}


def gather(jobs: Sequence[Job], out: Path, failures: dict[str, str]) -> dict[str, Any]:
    runs = []
    cells: dict[str, list[dict[str, Any]]] = {}
    for job in jobs:
        run = {"name": job.name, "settings": job.cell, "seed": job.config.seed, "error": failures.get(job.name)}
        summary = {} if job.name in failures else read_summary(out / RUNS_FOLDER / job.name)
        runs.append(run | {key: summary.get(key) for key in ("certificate", "exact")})
        cells.setdefault(json.dumps(job.cell), []).append(runs[-1])
    return {"version": RESULTS_VERSION, "table": list(map(_row, cells.values())), "runs": runs}


def write_results(results: dict[str, Any], out: Path) -> None:
    write_json(out / "results.json", RESULTS_VERSION, results, indent=2)
    header = list(dict.fromkeys(key for row in results["table"] for key in row))
    write_atomically(out / "results.csv", csv_text([header, *(map(row.get, header) for row in results["table"])]))


def _row(runs: list[dict[str, Any]]) -> dict[str, Any]:
    finished = [run for run in runs if run["certificate"]]
    met = sum(run["certificate"]["verdict"] == "met" for run in finished)
    row = {**runs[0]["settings"], "runs": len(runs), "failed": len(runs) - len(finished), "met": met}
    row["guaranteed"] = sum(Certificate.from_dict(run["certificate"]).guaranteed for run in finished)
    figures: dict[str, list[float]] = {}
    for run in finished:
        named = {"reward": run["certificate"]["reward"]}
        named |= {f"total.{each['name']}": each["mean"] for each in run["certificate"]["constraints"]}
        if run["exact"]:
            named["exact_reward"] = run["exact"]["reward"]
        for name, value in named.items():
            figures.setdefault(name, []).append(value)
    for name, values in figures.items():
        row |= {f"{name}.{label}": float(np.quantile(values, share)) for label, share in QUANTILES.items()}
    return row
