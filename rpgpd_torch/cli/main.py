"""The arguments of `rpgpd`. Results go to stdout and progress to stderr.

PyTorch takes seconds to import, so help is printed and configs are checked before anything loads it.
"""

import io
import json
import pkgutil
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from rpgpd_torch.cli.sweep import chained, plan
from rpgpd_torch.cli.text import BAD_INPUT, NOT_MET, Result
from rpgpd_torch.config.files import load_config, require_run
from rpgpd_torch.config.schema import Config
from rpgpd_torch.errors import InputError

if TYPE_CHECKING:
    from rpgpd_torch.cli import commands
else:

    class _Commands:
        """Stands in for the module, which loads PyTorch, until a command is called."""

        def __getattr__(self, name):
            return pkgutil.resolve_name(f"rpgpd_torch.cli.commands:{name}")

    commands = _Commands()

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


def command(run: Callable[..., Result]) -> None:
    """Register a command. It gets the option `--json`, and its result is printed."""

    def printed(*, as_json: AsJson = False, **arguments: Any) -> None:
        with redirect_stdout(sys.stderr):  # An environment that prints would otherwise break --json.
            values, lines, status = run(**arguments)
        typer.echo(json.dumps(values, indent=2) if as_json else "\n".join(str(line) for line in lines if line))
        raise typer.Exit(status)

    parameters = [*signature(run).parameters.values(), signature(printed).parameters["as_json"]]
    printed.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    app.command(run.__name__, help=run.__doc__)(printed)


@command
def train(
    source: Source,
    overrides: Overrides = None,
    out: Annotated[Path | None, typer.Option(help="A new run directory. Default: runs/NAME.")] = None,
    quiet: Quiet = False,
) -> Result:
    """Train a policy, certify it and save it."""
    config = load_config(source, overrides or [])
    return commands.train(config, Path(source).stem, out, quiet)


@command
def resume(
    run: Run,
    overrides: Overrides = None,
    code_moved: Annotated[bool, typer.Option("--code-moved", help="The run's code does the same as before.")] = False,
    quiet: Quiet = False,
) -> Result:
    """Finish a run from its checkpoint. With steps=N, go on until it has N steps in all."""
    config = load_config(require_run(run), overrides or [])
    return commands.resume(run, config, code_moved, quiet)


@command
def check(
    source: Source,
    overrides: Overrides = None,
    episodes: Annotated[int | None, typer.Option(min=1, help="Default: 30 of a random policy, or all of logs.")] = None,
) -> Result:
    """Validate a config and play a few episodes, without training."""
    config = load_config(source, overrides or [])
    return commands.check(config, episodes)


@command
def solve(source: Source, overrides: Overrides = None) -> Result:
    """Print the exact optimum of a finite problem whose model is known."""
    config = load_config(source, overrides or [])
    return commands.solve(config)


@command
def evaluate(
    run: Run,
    overrides: Overrides = None,
    episodes: Episodes = None,
    confidence: Confidence = None,
    render: Annotated[bool, typer.Option("--render", help="Also save one episode as RUN/episode.gif.")] = False,
    quiet: Quiet = False,
) -> Result:
    """Certify a saved policy on new episodes, or on those of seed=N. Exits with 3 unless every constraint is met."""
    flags = {"certificate.episodes": episodes, "certificate.confidence": confidence}
    config, seed = _trial_config(require_run(run), ["device=auto", *(overrides or [])], flags)
    return commands.evaluate(run, config, render, seed, quiet, overrides or [])


@command
def certify(
    source: Source,
    controller: Annotated[str, typer.Argument(help="module:function, a run directory or a policy file.")],
    overrides: Overrides = None,
    baseline: Annotated[str | None, typer.Option(help="Another controller, to bound the gain over it.")] = None,
    episodes: Episodes = None,
    confidence: Confidence = None,
    page: Annotated[Path | None, typer.Option("--report", help="Write the certificate as this HTML page.")] = None,
    quiet: Quiet = False,
) -> Result:
    """Certify any controller on a config's problem. Exits with 3 unless every constraint is met."""
    flags = {"certificate.episodes": episodes, "certificate.confidence": confidence, "baseline": baseline}
    config, seed = _trial_config(source, overrides or [], flags)
    if page and page.is_dir():
        raise InputError(f"--report names a directory. Name a file, such as {page / 'certificate.html'}.")
    return commands.certify(controller, config, seed, page, quiet)


@command
def watch(
    run: Run,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording, or a table like the run's logs.")],
    overrides: Overrides = None,
    out: Annotated[Path | None, typer.Option(help="The folder of the state and curves. Default: RUN/watch.")] = None,
    time: Annotated[str | None, typer.Option(help="A column of times. Default: that of the run's logs.")] = None,
    false_alarm_every: Annotated[int, typer.Option(help="At least this many episodes, on average.")] = 100_000,
    reset: Annotated[bool, typer.Option("--reset", help="First clear the alarms, and accept changed budgets.")] = False,
) -> Result:
    """Check the new episodes of a deployed policy against the run's budgets. Exits with 3 while an alarm stands."""
    from rpgpd_torch.monitoring.watch import watch_file

    config = load_config(require_run(run), overrides or [])
    status, new, waiting = watch_file(config, file, out or run / "watch", time, false_alarm_every, reset)
    values = status.to_dict() | {"new_episodes": new, "unfinished_episodes": waiting}
    counts = f"{file}: {new:,} new episodes" + (f", and {waiting:,} unfinished." if waiting else ".")
    advice = status.alarms and "An alarm stands until you pass --reset."
    return Result(values, [counts, status, advice], NOT_MET if status.alarms else 0)


@command
def report(run: Run) -> Result:
    """Write RUN/report.html again, also for a run that is unfinished."""
    return commands.report(run)


@command
def export(
    run: Run,
    overrides: Overrides = None,
    kind: Annotated[Literal["onnx", "torch"] | None, typer.Option("--format", help="Default: both.")] = None,
    out: Annotated[Path | None, typer.Option(help="One file, ending in .onnx or .pt2. Default: in RUN.")] = None,
) -> Result:
    """Write the policy as ONNX and as a torch.export archive. Neither needs this package."""
    suffixes = [suffix for name, suffix in (("torch", ".pt2"), ("onnx", ".onnx")) if kind in (name, None)]
    if out and kind and out.suffix not in suffixes:
        raise InputError(f"--format {kind} writes a {suffixes[0]} file, but --out is {out}.")
    config = load_config(require_run(run), overrides or [])
    return commands.export(run, config, [out] if out else [run / f"policy{suffix}" for suffix in suffixes])


@command
def sweep(
    source: Source,
    axes: Annotated[list[str] | None, typer.Argument(metavar="[KEY.PATH=VALUE,VALUE...]...")] = None,
    seeds: Annotated[int | None, typer.Option(help="Seeds for each combination, counting up from `seed`.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Runs at once. Default: this machine's cores.")] = None,
    engine: Annotated[Literal["local", "ray"], typer.Option(help="Where the runs happen.")] = "local",
    address: Annotated[str | None, typer.Option(help="A Ray cluster. Default: start a local one.")] = None,
    out: Annotated[Path | None, typer.Option(help="Its finished runs are skipped. Default: runs/NAME-sweep.")] = None,
    chain: Annotated[bool, typer.Option("--chain", help="Start each run from that of the previous budget.")] = False,
    chain_share: Annotated[float | None, typer.Option(help="The share of the amount that those runs get.")] = None,
) -> Result:
    """Train every combination of the values. Exits with 1 if a run failed; the others are kept."""
    if address and engine != "ray":
        raise InputError("--address needs --engine ray.")
    if chain_share is not None and not chain:
        raise InputError("--chain-share needs --chain.")
    jobs = plan(source, axes or [], seeds)
    if chain:
        jobs = chained(jobs, 1.0 if chain_share is None else chain_share)
    return commands.sweep(jobs, out or Path("runs", f"{Path(source).stem}-sweep"), engine, workers, address)


def _trial_config(source: str | Path, overrides: list[str], flags: dict[str, Any]) -> tuple[Config, int | None]:
    """Return the config with the `flags` that were given, by key, and its seed if an override sets that."""
    given = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in flags.items() if value is not None]
    config = load_config(source, [*overrides, *given])
    return config, config.seed if any(each.startswith("seed=") for each in overrides) else None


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
