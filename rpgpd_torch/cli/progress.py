"""The progress bar, on stderr."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from rpgpd_torch.training.metrics import Callback, Metrics

SMOOTHING = 0.1


@contextmanager
def progress_bar(names: Sequence[str]) -> Iterator[Callback]:
    """Yield a callback that draws the bar. Off a terminal it prints a line for every tenth of the run."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = (
        BarColumn(20),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}", markup=False),
    )
    means: list[float] = []
    tenths = 0

    def show(metrics: Metrics) -> None:
        nonlocal means, tenths
        latest = [float(metrics.reward[0]), *metrics.totals[0].tolist()]
        means = [old + SMOOTHING * (new - old) for old, new in zip(means or latest, latest, strict=True)]
        values = "  ".join(f"{name} {mean:.4g}" for name, mean in zip(["return", *names], means, strict=True))
        text, done = f"{metrics.steps:,} steps  {values}", 1.0 if metrics.last else metrics.progress
        bar.update(task, completed=done, description=text)
        if not console.is_terminal and int(10 * done) > tenths:
            tenths = int(10 * done)
            console.print(f"{done:4.0%}  {text}")
        if metrics.last:
            bar.stop()
            console.print("Certifying on fresh episodes...")

    with Progress(*columns, console=console, disable=not console.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1.0)
        yield show
