"""The arguments of `rpgpd`. Results go to stdout and progress to stderr.

PyTorch takes seconds to import, so help is printed and configs are checked before anything loads it.
"""

import io
import json
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from rpgpd_torch.cli.text import NOT_MET, Result
from rpgpd_torch.errors import InputError

if TYPE_CHECKING:
    from rpgpd_torch.cli import commands
    from rpgpd_torch.config.schema import Config
else:

    class _Commands:
        """Stands in for the module, which loads PyTorch, until a command is called."""

        def __getattr__(self, name):
            return pkgutil.resolve_name(f"rpgpd_torch.cli.commands:{name}")

    commands = _Commands()

BAD_INPUT = 2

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
Episodes = Annotated[int | None, typer.Option(help="Play exactly this many. Default: until decided.")]
Confidence = Annotated[float | None, typer.Option(help="Of all the bounds together. Default: 0.95.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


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
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Train a policy, certify it and save it."""
    config = _config(source, overrides)
    _print(context, commands.train(config, Path(source).stem, out, quiet), as_json)


@app.command()
def resume(
    context: typer.Context,
    run: Run,
    overrides: Overrides = None,
    code_moved: Annotated[bool, typer.Option("--code-moved", help="The run's code does the same as before.")] = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Finish a run from its checkpoint. With steps=N, go on until it has N steps in all."""
    config = _run_config(run, overrides)
    _print(context, commands.resume(run, config, code_moved, quiet), as_json)


@app.command()
def check(
    context: typer.Context,
    source: Source,
    overrides: Overrides = None,
    episodes: Annotated[int | None, typer.Option(min=1, help="Default: 30 of a random policy, or all of logs.")] = None,
    as_json: AsJson = False,
) -> None:
    """Validate a config and play a few episodes, without training."""
    config = _config(source, overrides)
    _print(context, commands.check(config, episodes), as_json)


@app.command()
def solve(context: typer.Context, source: Source, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Print the exact optimum of a finite problem whose model is known."""
    config = _config(source, overrides)
    _print(context, commands.solve(config), as_json)


@app.command()
def evaluate(
    context: typer.Context,
    run: Run,
    overrides: Overrides = None,
    episodes: Episodes = None,
    confidence: Confidence = None,
    render: Annotated[bool, typer.Option("--render", help="Also save one episode as RUN/episode.gif.")] = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Certify a saved policy on new episodes, or on those of seed=N. Exits with 3 unless every constraint is met."""
    flags = {"episodes": episodes, "confidence": confidence}
    chosen = [f"certificate.{key}={value}" for key, value in flags.items() if value is not None]
    config = _run_config(run, ["device=auto", *(overrides or []), *chosen])
    _print(
        context, commands.evaluate(run, config, render, _given_seed(config, overrides), quiet, overrides or []), as_json
    )


@app.command()
def certify(
    context: typer.Context,
    source: Source,
    controller: Annotated[str, typer.Argument(help="module:function, a run directory or a policy file.")],
    overrides: Overrides = None,
    baseline: Annotated[str | None, typer.Option(help="Another controller, to bound the gain over it.")] = None,
    episodes: Episodes = None,
    confidence: Confidence = None,
    page: Annotated[Path | None, typer.Option("--report", help="Write the certificate as this HTML page.")] = None,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Certify any controller on a config's problem. Exits with 3 unless every constraint is met."""
    flags = {"certificate.episodes": episodes, "certificate.confidence": confidence, "baseline": baseline}
    chosen = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in flags.items() if value is not None]
    config = _config(source, [*(overrides or []), *chosen])
    if page and page.is_dir():
        raise InputError(f"--report names a directory. Name a file, such as {page / 'certificate.html'}.")
    _print(context, commands.certify(controller, config, _given_seed(config, overrides), page, quiet), as_json)


@app.command()
def watch(
    context: typer.Context,
    run: Run,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording, or a table like the run's logs.")],
    overrides: Overrides = None,
    out: Annotated[Path | None, typer.Option(help="The folder of the state and curves. Default: RUN/watch.")] = None,
    time: Annotated[str | None, typer.Option(help="A column of times. Default: that of the run's logs.")] = None,
    false_alarm_every: Annotated[int, typer.Option(help="At least this many episodes, on average.")] = 100_000,
    reset: Annotated[bool, typer.Option("--reset", help="First clear the alarms, and accept changed budgets.")] = False,
    as_json: AsJson = False,
) -> None:
    """Check the new episodes of a deployed policy against the run's budgets. Exits with 3 while an alarm stands."""
    from rpgpd_torch.monitoring.watch import watch_file

    config = _run_config(run, overrides)
    status, new, waiting = watch_file(config, file, out or run / "watch", time, false_alarm_every, reset)
    values = status.to_dict() | {"new_episodes": new, "unfinished_episodes": waiting}
    counts = f"{file}: {new:,} new episodes" + (f", and {waiting:,} unfinished." if waiting else ".")
    advice = status.alarms and "An alarm stands until you pass --reset."
    _print(context, Result(values, [counts, status, advice], NOT_MET if status.alarms else 0), as_json)


@app.command()
def report(context: typer.Context, run: Run, as_json: AsJson = False) -> None:
    """Write RUN/report.html again, also for a run that is unfinished."""
    _print(context, commands.report(run), as_json)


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
    config = _run_config(run, overrides)
    paths = [out] if out else [run / f"policy{suffix}" for suffix in suffixes]
    _print(context, commands.export(run, config, paths, onnx_is_optional=len(paths) > 1), as_json)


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
    chain: Annotated[bool, typer.Option("--chain", help="Start each run from that of the previous budget.")] = False,
    chain_share: Annotated[float | None, typer.Option(help="The share of the amount that those runs get.")] = None,
    as_json: AsJson = False,
) -> None:
    """Train every combination of the values. Exits with 1 if a run failed; the others are kept."""
    from rpgpd_torch.cli.sweep import chained, plan

    if address and engine != "ray":
        raise InputError("--address needs --engine ray.")
    if chain_share is not None and not chain:
        raise InputError("--chain-share needs --chain.")
    jobs, out = plan(source, axes or [], seeds), out or Path("runs", f"{Path(source).stem}-sweep")
    if chain:
        jobs = chained(jobs, 1.0 if chain_share is None else chain_share)
    _print(context, commands.sweep(jobs, out, engine, workers, address), as_json)


def _config(source: str | Path, overrides: list[str] | None) -> "Config":
    from rpgpd_torch.config.files import load_config

    return load_config(source, overrides or [])


def _run_config(run: Path, overrides: list[str] | None) -> "Config":
    from rpgpd_torch.config.files import require_run

    return _config(require_run(run), overrides)


def _given_seed(config: "Config", overrides: list[str] | None) -> int | None:
    return config.seed if any(each.startswith("seed=") for each in overrides or []) else None


def _print(context: typer.Context, result: Result, as_json: bool) -> None:
    shown = json.dumps(result.values, indent=2) if as_json else "\n".join(str(line) for line in result.lines if line)
    typer.echo(shown, context.obj)
    if result.status:
        raise typer.Exit(result.status)


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A terminal or a pipe may not have the letters of a user's names.
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: typer.echo(f"warning: {message}", err=True)
            app(arguments, prog_name="rpgpd")
    except (InputError, OSError) as error:
        typer.echo("\n".join([f"error: {error}", *getattr(error, "__notes__", ())]), err=True)
        sys.exit(BAD_INPUT)
