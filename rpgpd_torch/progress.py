"""Progress of training and of a trial, on stderr or in a notebook."""

import math
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from rpgpd_torch.errors import InputError, quiet

SMOOTHING = 0.1


@dataclass(frozen=True)
class Progress:
    """Draws a bar in a terminal or a notebook.

    Attributes:
        wanted: False shows nothing. True also prints a line for every tenth where no bar can be drawn, as in a log.
    """

    wanted: bool | None = False

    def __post_init__(self) -> None:
        if self.wanted is not None and not isinstance(self.wanted, bool):
            raise InputError(f"progress must be True, False or None, found {self.wanted!r}.")

    @contextmanager
    def of_training(self, names: Sequence[str]) -> Iterator[Callable[[float, int, list[float]], None]]:
        """Yield what shows a share of training, its steps, and running means of the return and of these signals."""
        means: list[float] = []

        def show(share: float, steps: int, latest: list[float]) -> None:
            means[:] = map(_smoothed, means or latest, latest)
            values = "  ".join(f"{name} {mean:.4g}" for name, mean in zip(["return", *names], means, strict=True))
            draw(share, f"{steps:,} steps  {values}")

        with self._bar("Training") as draw:
            yield show

    def of_trial(self, most: int) -> AbstractContextManager[Callable[[int], None]]:
        """Yield what counts that many more episodes. A trial may stop before the `most`."""
        return self._counter(most, f"of at most {most:,} fresh episodes")

    def of_held_out(self, episodes: int, steps: int) -> AbstractContextManager[Callable[[int], None]]:
        """Yield what counts that many more `steps` of the held-out `episodes`, which are weighed side by side."""
        return self._counter(steps, f"of the {steps:,} steps of {episodes:,} held-out episodes")

    @contextmanager
    def _counter(self, total: int, text: str) -> Iterator[Callable[[int], None]]:
        done = 0

        def advance(more: int) -> None:
            nonlocal done
            done += more
            draw(done / total, f"{done:,} {text}")

        with self._bar("Certifying") as draw:
            advance(0)
            yield advance

    @contextmanager
    def _bar(self, title: str) -> Iterator[Callable[[float, str], None]]:
        if self.wanted is False or not _can_draw():
            yield _Lines(title) if self.wanted else lambda share, text: None
            return
        # Without ipywidgets, tqdm warns that a notebook gets a bar of text.
        with quiet("tqdm"):
            from tqdm.auto import tqdm

        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        # A terminal may state no size, as in a container, and tqdm would then draw nothing.
        columns, lines = shutil.get_terminal_size()
        size: dict[str, Any] = {"ncols": columns - 1, "nrows": lines} if sys.stderr.isatty() else {}
        with tqdm(desc=title, total=1.0, bar_format=layout, miniters=0, **size) as bar:

            def draw(share: float, text: str) -> None:
                bar.set_postfix_str(text, refresh=False)
                bar.update(share - bar.n)

            yield draw


@dataclass
class _Lines:
    title: str
    tenths: int = -1

    def __call__(self, share: float, text: str) -> None:
        if int(10 * share) > self.tenths:
            self.tenths = int(10 * share)
            print(f"{self.title} {share:4.0%}  {text}", file=sys.stderr, flush=True)


def _smoothed(old: float, new: float) -> float:
    """A group has no mean in an update that had none of its episodes."""
    return old if math.isnan(new) else new if math.isnan(old) else old + SMOOTHING * (new - old)


def _can_draw() -> bool:
    ipython: Any = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
