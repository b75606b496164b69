"""The commands of `rpgpd`. Results go to stdout and progress to stderr."""

import json
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import psutil
import torch
import typer

from rpgpd_torch.agent import RPGPD
from rpgpd_torch.cli import text
from rpgpd_torch.cli.progress import progress_bar
from rpgpd_torch.config_file import load_config, open_problem
from rpgpd_torch.envs.check import check_problem
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.parallel.engines import open_engine
from rpgpd_torch.runs.animation import ANIMATION_FILE, write_animation
from rpgpd_torch.runs.directory import require_run, unused_path
from rpgpd_torch.runs.report import REPORT_FILE, write_report
from rpgpd_torch.runs.saved_run import SavedRun, open_policy
from rpgpd_torch.schedule import PAPER_TAU
from rpgpd_torch.sweep.execute import run_jobs
from rpgpd_torch.sweep.plan import plan
from rpgpd_torch.sweep.results import gather, write_results

FAILED, BAD_INPUT, NOT_MET = 1, 2, 3

app = typer.Typer(
    help="Reinforcement learning under budgets: one policy, with evidence that it keeps them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

Source = Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML file, or the name of a built-in config.")]
Run = Annotated[Path, typer.Argument(metavar="RUN", help="A run directory.")]
Overrides = Annotated[list[str] | None, typer.Argument(metavar="[KEY.PATH=VALUE]...", help="Config overrides.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


@app.callback()
def keep_stdout_for_results(context: typer.Context) -> None:
    # An environment that prints would otherwise break --json.
    context.obj = sys.stdout
    context.with_resource(redirect_stdout(sys.stderr))


@app.command()
def train(
    context: typer.Context,
    source: Source,
    overrides: Overrides = None,
    out: Annotated[Path | None, typer.Option(help="A new run directory. Default: runs/NAME.")] = None,
    as_json: AsJson = False,
) -> None:
    """Train a policy, certify it and save it."""
    config = load_config(source, overrides or [])
    out = out or unused_path(Path("runs", Path(source).stem))
    _finish(context, RPGPD._from_config(config, out), out, as_json)


@app.command()
def resume(context: typer.Context, run: Run, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Finish a run from its checkpoint. With steps=N, go on until it has N steps in all."""
    _finish(context, RPGPD._resume(run, load_config(require_run(run), overrides or [])), run, as_json)


@app.command()
def check(
    context: typer.Context,
    source: Source,
    overrides: Overrides = None,
    episodes: Annotated[int, typer.Option(min=1, help="Episodes of a random policy.")] = 30,
    as_json: AsJson = False,
) -> None:
    """Validate a config and play a few episodes, without training."""
    config = load_config(source, overrides or [])
    found = check_problem(RPGPD._from_config(config)._learner.problem, episodes, config.num_envs)
    _print(context, found, [text.check_text(found)], as_json)


@app.command()
def solve(context: typer.Context, source: Source, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Print the exact optimum of a finite problem whose model is known."""
    config = load_config(source, overrides or [])
    problem = Problem(*open_problem(config), config)
    problem.require_model()
    assert problem.truth is not None
    solution = problem.truth.solution(PAPER_TAU if config.tau is None else config.tau, config.multiplier_cap)
    _print(context, solution, [text.solution_text(solution)], as_json)


@app.command()
def evaluate(
    context: typer.Context,
    run: Run,
    overrides: Overrides = None,
    episodes: Annotated[int | None, typer.Option(help="Play exactly this many. Default: until decided.")] = None,
    confidence: Annotated[float | None, typer.Option(help="Of all the bounds together. Default: 0.95.")] = None,
    render: Annotated[bool, typer.Option("--render", help=f"Also save one episode as RUN/{ANIMATION_FILE}.")] = False,
    as_json: AsJson = False,
) -> None:
    """Certify a saved policy on fresh episodes. Exits with 3 unless every constraint is met."""
    flags = {"episodes": episodes, "confidence": confidence}
    chosen = [f"certificate.{key}={value}" for key, value in flags.items() if value is not None]
    saved = SavedRun(run, [*(overrides or []), *chosen])
    if render:
        write_animation(saved, run / ANIMATION_FILE)
        typer.echo(f"Saved {run / ANIMATION_FILE}", err=True)
    certificate, exact = saved.certify(), saved.exact()
    _print(context, {**certificate.to_dict(), "exact": exact}, [certificate, exact and text.exact_text(exact)], as_json)
    if certificate.verdict != "met":
        raise typer.Exit(NOT_MET)


@app.command()
def report(context: typer.Context, run: Run, as_json: AsJson = False) -> None:
    """Write RUN/report.html again, also for a run that is unfinished."""
    path = write_report(run)
    _print(context, {"report": str(path)}, [path], as_json)


@app.command()
def export(
    context: typer.Context,
    run: Run,
    overrides: Overrides = None,
    kind: Annotated[Literal["onnx", "torch"] | None, typer.Option("--format", help="Default: both.")] = None,
    out: Annotated[Path | None, typer.Option(help="One file, ending in .onnx or .pt2. Default: in RUN.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write the policy as ONNX and as a torch.export archive. Neither needs this package."""
    suffixes = [suffix for name, suffix in (("torch", ".pt2"), ("onnx", ".onnx")) if kind in (name, None)]
    if out and kind and out.suffix not in suffixes:
        raise InputError(f"--format {kind} writes a {suffixes[0]} file, but --out is {out}.")
    policy, _ = open_policy(run, overrides or [])
    paths = [out] if out else [run / f"policy{suffix}" for suffix in suffixes]
    for path in paths:
        policy.export(path)
    if policy.masked:
        typer.echo("This policy was trained with action masks: multiply by the mask, and renormalise.", err=True)
    _print(context, {"files": list(map(str, paths))}, paths, as_json)


@app.command()
def sweep(
    context: typer.Context,
    source: Source,
    axes: Annotated[list[str] | None, typer.Argument(metavar="[KEY.PATH=VALUE,VALUE...]...")] = None,
    seeds: Annotated[int | None, typer.Option(help="Seeds for each combination, counting up from `seed`.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Runs at once. Default: this machine's cores.")] = None,
    engine: Annotated[Literal["local", "ray"], typer.Option(help="Where the runs happen.")] = "local",
    address: Annotated[str | None, typer.Option(help="A Ray cluster. Default: start a local one.")] = None,
    out: Annotated[Path | None, typer.Option(help="Its finished runs are skipped. Default: runs/NAME-sweep.")] = None,
    as_json: AsJson = False,
) -> None:
    """Train every combination of the values. Exits with 1 if a run failed; the others are kept."""
    # Matplotlib takes a while to import.
    from rpgpd_torch.sweep.plot import draw_sweep

    if address and engine != "ray":
        raise InputError("--address needs --engine ray.")
    jobs, out = plan(source, axes or [], seeds), out or Path("runs", f"{Path(source).stem}-sweep")
    start = partial(open_engine, engine, workers or psutil.cpu_count(logical=False) or 1, address)
    failures = run_jobs(jobs, out, start, partial(typer.echo, err=True))
    results = gather(jobs, out, failures)
    write_results(results, out)
    draw_sweep(jobs, results, out / "sweep.png")
    saved = f"Saved results.csv, results.json and sweep.png in {out}"
    _print(context, results, [text.sweep_text(results), saved], as_json)
    if failures:
        raise typer.Exit(FAILED)


def _finish(context: typer.Context, agent: RPGPD, out: Path, as_json: bool) -> None:
    problem = agent._learner.problem
    for name, reason in problem.truth.out_of_reach.items() if problem.truth else ():
        typer.echo(f"warning: {name}: {reason}.", err=True)
    try:
        with progress_bar([each.name for each in problem.constraints]) as show:
            certificate = agent._finish(show)
    except BaseException:
        if agent._learner.loop.spent.updates:
            typer.echo(f"Stopped. To go on from the last checkpoint: rpgpd resume {out}", err=True)
        raise
    assert agent._recorder is not None
    summary = agent._recorder.summary()
    lines = [
        text.training_text(summary),
        certificate,
        summary["exact"] and text.exact_text(summary["exact"]),
        f"Saved in {out}. See {out / REPORT_FILE}, or: tensorboard --logdir {out}",
    ]
    _print(context, {**summary, "run_dir": str(out)}, lines, as_json)


def _print(context: typer.Context, result: dict[str, Any], lines: Sequence[object], as_json: bool) -> None:
    shown = json.dumps(result, indent=2) if as_json else "\n".join(str(line) for line in lines if line)
    typer.echo(shown, context.obj)


def main(arguments: Sequence[str] | None = None) -> None:
    if "OMP_NUM_THREADS" not in os.environ:
        # The usual tensors are too small to share out, and one thread gives the same run on any number of cores.
        torch.set_num_threads(1)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: typer.echo(f"warning: {message}", err=True)
            app(arguments, prog_name="rpgpd")
    except (InputError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(BAD_INPUT)
