"""What each command does, once its arguments have been read. Importing this loads PyTorch, and sets its threads."""

import math
import os
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import torch
import typer

from rpgpd_torch.agent import RPGPD, finish, from_config, resumed
from rpgpd_torch.algorithms.settings import PAPER_TAU
from rpgpd_torch.certification.causes import Advice
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.cli import text
from rpgpd_torch.cli.sweep import Job
from rpgpd_torch.cli.sweep_jobs import run_jobs, write_results
from rpgpd_torch.cli.text import FAILED, NOT_MET, Result
from rpgpd_torch.config.files import load_config, require_run
from rpgpd_torch.config.schema import Config
from rpgpd_torch.constraints import OutOfReach
from rpgpd_torch.envs.engines import open_engine
from rpgpd_torch.envs.lowering import Budget
from rpgpd_torch.errors import InputError, MissingExtraError
from rpgpd_torch.progress import Progress
from rpgpd_torch.runs.animation import write_animation
from rpgpd_torch.runs.changes import require_read
from rpgpd_torch.runs.directory import unused_path
from rpgpd_torch.runs.judging import certify_opened
from rpgpd_torch.runs.opening import open_constraints, open_controller, open_given, open_policy, open_problem
from rpgpd_torch.runs.recorder import ANIMATION_FILE
from rpgpd_torch.runs.report import REPORT_FILE, write_certificate, write_report
from rpgpd_torch.runs.saved_run import SavedRun
from rpgpd_torch.sources.simulator import Simulator

if "OMP_NUM_THREADS" not in os.environ:
    # One thread. The usual tensors are too small to share out, and it gives the same run on any number of cores.
    torch.set_num_threads(1)


def train(config: Config, name: str, out: Path | None, quiet: bool) -> Result:
    out = out or unused_path(Path("runs", name))
    return _finish(from_config(config, out), out, quiet)


def resume(directory: Path, config: Config, code_moved: bool, quiet: bool) -> Result:
    return _finish(resumed(directory, config, code_moved), directory, quiet)


def check(config: Config, episodes: int | None) -> Result:
    """Return what a random policy, or the behaviour policy of logs, earns and costs, or raise the first fault."""
    run = from_config(config)._run
    problem = run.source
    totals, facts = problem.preview(run.policies[0], episodes)
    reasons = problem.solution.out_of_reach if problem.solution else {}
    found = {
        "episodes": len(totals),
        "horizon": problem.horizon,
        "observations": str(problem.observations.space),
        "actions": None if problem.actions.continuous else math.prod(problem.actions.counts),
        "action_space": str(problem.actions.space),
        **facts,
        "reward": float(totals[:, 0].mean()),
        "constraints": [_previewed(each, reasons.get(each.constraint.name)) for each in problem.previewed(totals)],
    }
    return Result(found, [text.check_text(found)])


def _previewed(budget: Budget, reason: OutOfReach | None) -> dict[str, Any]:
    """A rate, or a group without episodes, has no figures of single episodes."""
    each, totals = budget.constraint, budget.signal[budget.inside]
    count = len(totals) if budget.per is None else budget.per[budget.inside].sum()
    has_totals = budget.per is None and count
    return {
        "name": each.name,
        "side": each.side,
        "budget": each.budget,
        "probability": each.probability,
        "is_rate": budget.per is not None,
        "share_over_budget": float(each.beyond(totals).mean()) if has_totals else None,
        "mean": float(totals.sum() / count) if count else None,
        "lowest": float(totals.min()) if has_totals else None,
        "highest": float(totals.max()) if has_totals else None,
        "out_of_reach": str(reason) if reason else None,
    }


def solve(config: Config) -> Result:
    solution = Simulator(*open_problem(config), config).require_solution()
    figures = solution.describe(PAPER_TAU if config.tau is None else config.tau, config.multiplier_cap)
    return Result(figures, [text.solution_text(figures)])


def evaluate(
    directory: Path, config: Config, render: bool, seed: int | None, quiet: bool, overrides: Sequence[str]
) -> Result:
    saved = SavedRun(directory, config)
    source = saved.source
    if render:
        if not source.plays:
            raise InputError(f"--render needs an environment to play, but the config has {source.key}.")
        write_animation(saved, directory / ANIMATION_FILE)
        typer.echo(f"Saved {directory / ANIMATION_FILE}", err=True)
    certificate = saved.certify(seed, Progress(not quiet), overrides)
    exact = source.exact(saved.policy)
    lines = [certificate, exact and text.exact_text(exact)]
    return Result({**certificate.to_dict(), "exact": exact}, lines, _status(certificate))


def certify(controller: str, config: Config, seed: int | None, page: Path | None, quiet: bool) -> Result:
    opened = open_controller(controller, "controller", config.import_paths)
    baseline = open_controller(config.baseline, "baseline", config.import_paths)
    given, constraints = open_given(config), open_constraints(config)
    advice = Advice("the same command with --episodes {episodes}", "")
    request, progress = config.certificate, Progress(not quiet)
    certificate = certify_opened(opened, baseline, given, constraints, config, request, seed, progress, advice)
    if page:
        write_certificate(certificate, page)
    return Result(certificate.to_dict(), [certificate, page and f"Saved {page}"], _status(certificate))


def report(directory: Path) -> Result:
    path = write_report(directory)
    return Result({"report": str(path)}, [path])


def export(directory: Path, config: Config, paths: list[Path]) -> Result:
    """Among several `paths`, that of ONNX is passed over if its extra is missing."""
    require_read(load_config(require_run(directory)), config, ["import_paths"], "export")
    policy, written, missing = open_policy(directory, config), [], {}
    for path in paths:
        try:
            policy.export(path)
        except MissingExtraError as error:
            if len(paths) == 1 or path.suffix != ".onnx":
                raise
            missing[str(path)] = str(error)
            typer.echo(f"warning: {path} was not written: {error}", err=True)
        else:
            written.append(str(path))
    if policy.masked:
        typer.echo("This policy was trained with action masks: follow the metadata's 'sampling'.", err=True)
    return Result({"files": written, "missing": missing}, written)


def sweep(jobs: Sequence[Job], out: Path, engine: str, workers: int | None, address: str | None) -> Result:
    # Matplotlib takes a while to import.
    from rpgpd_torch.cli.sweep_plot import draw_sweep

    start = partial(open_engine, engine, workers or psutil.cpu_count(logical=False) or 1, address)
    failures = run_jobs(jobs, out, start)
    results = write_results(jobs, out, failures)
    draw_sweep(jobs, results, out / "sweep.png")
    saved = f"Saved results.csv, results.json and sweep.png in {out}"
    return Result(results, [text.sweep_text(results), saved], FAILED if failures else 0)


def _status(certificate: Certificate) -> int:
    return 0 if certificate.verdict == "met" else NOT_MET


def _finish(agent: RPGPD, out: Path, quiet: bool) -> Result:
    problem = agent._run.source
    for name, reason in problem.solution.out_of_reach.items() if problem.solution else ():
        typer.echo(f"warning: {name}: {reason}.", err=True)
    try:
        certificate = finish(agent, not quiet)
    except BaseException:
        if agent._run.spent.updates or problem.accounts.stopped_by:
            typer.echo(f"Stopped. To go on from the last checkpoint: rpgpd resume {shlex.quote(str(out))}", err=True)
        raise
    summary = agent.summary()
    lines = [
        text.training_text(summary),
        certificate,
        summary["exact"] and text.exact_text(summary["exact"]),
        f"Saved in {out}. See {out / REPORT_FILE}, or: tensorboard --logdir {out}",
    ]
    return Result({**summary, "run_dir": str(out)}, lines)
