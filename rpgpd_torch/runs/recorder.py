"""Writing a run directory while the loop runs."""

from pathlib import Path

from rpgpd_torch.config import Config
from rpgpd_torch.metrics import Metrics
from rpgpd_torch.runs.board import Board
from rpgpd_torch.runs.curves import Curves
from rpgpd_torch.runs.directory import RunDirectory


class Recorder:
    """The callback of one call to `learn`."""

    def __init__(self, directory: RunDirectory, config: Config, curves: Curves, first_step: int) -> None:
        self.directory, self.config, self.curves = directory, config, curves
        self.board = Board(Path(directory.path), first_step)
        self.started = False

    def __call__(self, metrics: Metrics) -> None:
        if not self.started:
            self.directory.write_config(self.config)
            self.started = True
        if point := self.curves.add(metrics):
            self.board.write(point, metrics.steps)

    def close(self) -> None:
        self.board.close()
