"""Running a sweep's jobs, and their table of medians and quartiles over the seeds.

A worker trains in a folder of its own and sends the files back.
"""

import json
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import typer
from filelock import FileLock, Timeout

from rpgpd_torch.agent import finish, from_config
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.cli.sweep import Job
from rpgpd_torch.config import references
from rpgpd_torch.config.schema import OBJECTS, Config
from rpgpd_torch.envs.engines import Engine
from rpgpd_torch.errors import InputError
from rpgpd_torch.files import csv_text, write_atomically, write_json
from rpgpd_torch.runs.checkpoint import PREVIOUS_FILE
from rpgpd_torch.runs.directory import LOCK_FILE, read_summary
from rpgpd_torch.runs.opening import open_controller, open_problem

RUNS_FOLDER = "sweep-runs"
RESULTS_VERSION = 1
QUANTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}


def run_jobs(jobs: Sequence[Job], out: Path, open_engine: Callable[[], Engine]) -> dict[str, str]:
    """Run the jobs that have no directory under `out` yet; return the error of each that failed, by name."""
    for job in jobs:
        _import_code(job.config)
    runs, failures = out / RUNS_FOLDER, {}
    if out.exists() and not runs.is_dir() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not a sweep, so it is left alone. Choose another.")
    runs.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(out / LOCK_FILE, timeout=0).acquire()
    except Timeout:
        raise InputError(f"another process is running the sweep {out}. Wait for it, or stop it.") from None
    with held:
        waiting = [job for job in jobs if not (runs / job.name).is_dir()]
        typer.echo(f"{len(waiting)} runs to do; {len(jobs) - len(waiting)} are already finished.", err=True)
        if not waiting:
            return {}
        with closing(open_engine()) as engine:
            for done, (name, error) in enumerate(_in_rounds(waiting, runs, engine), start=1):
                if error is not None:
                    failures[name] = error
                outcome = "done" if error is None else f"failed: {error}"
                typer.echo(f"[{done}/{len(waiting)}] {name} {outcome}", err=True)
    return failures


def _in_rounds(waiting: list[Job], runs: Path, engine: Engine) -> Iterator[tuple[str, str | None]]:
    """Yield each job's name and its error, if any. A job of a chain waits for the round after the one it follows."""
    while waiting:
        names, ready = {job.name for job in waiting}, []
        for job in waiting:
            if not job.after or (runs / job.after).is_dir():
                ready.append(job)
            elif job.after not in names:
                yield job.name, f"it starts from {job.after}, which failed"
        for position, result in engine.run([partial(_train, _config_of(job, runs), job.name) for job in ready]):
            if not isinstance(result, Exception):
                _store(result, runs / ready[position].name)
            yield ready[position].name, str(result) if isinstance(result, Exception) else None
        waiting = [job for job in waiting if job.after in names]


def _config_of(job: Job, runs: Path) -> Config:
    earlier = runs / job.after if job.after else job.config.start_from and Path(job.config.start_from)
    return job.config.model_copy(update={"start_from": earlier and str(earlier.resolve())})


def _train(config: Config, name: str) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        finish(from_config(config, path))
        files = (each for each in path.rglob("[!.]*") if each.is_file() and each.name != PREVIOUS_FILE)
        return {each.relative_to(path).as_posix(): each.read_bytes() for each in files}


def _store(files: dict[str, bytes], path: Path) -> None:
    """The directory appears whole or not at all."""
    unfinished = path.with_name(f".{path.name}.partial")
    shutil.rmtree(unfinished, ignore_errors=True)
    for name, content in files.items():
        (unfinished / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(unfinished / name, content)
    unfinished.rename(path)


def _import_code(config: Config) -> None:
    """This finds a wrong name before anything runs, and shows which modules a cluster must be sent."""
    open_problem(config)
    open_controller(config.baseline, "baseline", config.import_paths)
    for key in OBJECTS:
        references.follow(getattr(config, key), key, config.import_paths)


def write_results(jobs: Sequence[Job], out: Path, failures: dict[str, str]) -> dict[str, Any]:
    """Write `results.json` and `results.csv`, and return what the first holds."""
    runs, cells = [], defaultdict(list)
    for job in jobs:
        run = {"name": job.name, "settings": job.cell, "seed": job.config.seed, "error": failures.get(job.name)}
        summary = {} if job.name in failures else read_summary(out / RUNS_FOLDER / job.name)
        runs.append(run | {key: summary.get(key) for key in ("certificate", "exact")})
        cells[json.dumps(job.cell)].append(runs[-1])
    table = list(map(_row, cells.values()))
    results = {"version": RESULTS_VERSION, "table": table, "runs": runs}
    write_json(out / "results.json", RESULTS_VERSION, results, indent=2)
    header = list(dict.fromkeys(key for row in table for key in row))
    write_atomically(out / "results.csv", csv_text([header, *(map(row.get, header) for row in table)]))
    return results


def _row(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the counts, medians and quartiles of one combination's runs."""
    finished = [run for run in runs if run["certificate"]]
    met = sum(run["certificate"]["verdict"] == "met" for run in finished)
    row = {**runs[0]["settings"], "runs": len(runs), "failed": len(runs) - len(finished), "met": met}
    row["guaranteed"] = sum(Certificate.from_dict(run["certificate"]).guaranteed for run in finished)
    figures = defaultdict(list)
    for run in finished:
        figures["reward"].append(run["certificate"]["reward"])
        for finding in run["certificate"]["constraints"]:
            figures[f"total.{finding['name']}"].append(finding["mean"])
        if run["exact"]:
            figures["exact_reward"].append(run["exact"]["reward"])
    for name, values in figures.items():
        if known := [each for each in values if each is not None]:
            row |= {f"{name}.{label}": float(np.quantile(known, share)) for label, share in QUANTILES.items()}
    return row
