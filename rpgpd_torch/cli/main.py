"""The commands of `rpgpd`. Results go to stdout and progress to stderr."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from rpgpd_torch.agent import RPGPD
from rpgpd_torch.cli import text
from rpgpd_torch.cli.progress import progress_bar
from rpgpd_torch.config_file import load_config, open_problem
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.truth import Truth
from rpgpd_torch.runs.directory import unused_path
from rpgpd_torch.runs.evaluate import evaluate_run
from rpgpd_torch.schedule import PAPER_TAU

BAD_INPUT, NOT_MET = 2, 3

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


@app.command()
def train(
    source: Source,
    overrides: Overrides = None,
    out: Annotated[Path | None, typer.Option(help="A new run directory. Default: runs/NAME.")] = None,
    as_json: AsJson = False,
) -> None:
    """Train a policy, certify it and save it."""
    config = load_config(source, overrides or [])
    out = out or unused_path(Path("runs", Path(source).stem))
    agent = RPGPD._from_config(config, out)
    truth = agent._problem.truth
    for name, reason in truth.out_of_reach.items() if truth else ():
        typer.echo(f"warning: {name}: {reason}.", err=True)
    with progress_bar([each.name for each in config.constraints]) as show:
        agent.learn(config.steps, episodes=config.episodes, updates=config.updates, callback=show)
    typer.echo("Certifying on fresh episodes...", err=True)
    certificate = agent.certify(config.certificate.episodes, config.certificate.confidence)
    summary = agent._summary()
    exact = summary["exact"] and text.exact_text(summary["exact"])
    lines = [
        text.training_text(summary),
        certificate,
        exact,
        f"Saved in {out}. Curves: tensorboard --logdir {out}",
    ]
    _print({**summary, "run_dir": str(out)}, lines, as_json)


@app.command()
def solve(source: Source, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Print the exact optimum of a finite problem whose model is known."""
    config = load_config(source, overrides or [])
    problem = Problem(*open_problem(config), config.horizon)
    truth = Truth(problem.require_model(), problem.constraints)
    solution = truth.solution(PAPER_TAU if config.tau is None else config.tau, config.multiplier_cap)
    _print(solution, [text.solution_text(solution)], as_json)


@app.command()
def evaluate(
    run: Run,
    overrides: Overrides = None,
    episodes: Annotated[int | None, typer.Option(help="Play exactly this many. Default: until decided.")] = None,
    confidence: Annotated[float | None, typer.Option(help="Of all the bounds together. Default: 0.95.")] = None,
    as_json: AsJson = False,
) -> None:
    """Certify a saved policy on fresh episodes. Exits with 3 unless every constraint is met."""
    flags = {"episodes": episodes, "confidence": confidence}
    chosen = [f"certificate.{key}={value}" for key, value in flags.items() if value is not None]
    certificate, exact = evaluate_run(run, [*(overrides or []), *chosen])
    _print({**certificate.to_dict(), "exact": exact}, [certificate, exact and text.exact_text(exact)], as_json)
    if certificate.verdict != "met":
        raise typer.Exit(NOT_MET)


def _print(result: dict[str, Any], lines: Sequence[object], as_json: bool) -> None:
    typer.echo(json.dumps(result, indent=2) if as_json else "\n".join(str(line) for line in lines if line))


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        app(arguments, prog_name="rpgpd")
    except (InputError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(BAD_INPUT)
