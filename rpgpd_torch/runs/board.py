"""TensorBoard events, against environment steps."""

from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from rpgpd_torch.runs.curves import Point


class Board:
    """Writes each line of a point to its own subfolder, which is how TensorBoard puts them on one chart."""

    def __init__(self, directory: Path, first_step: int) -> None:
        self.directory, self.first_step = directory, first_step
        self.writers: dict[str, SummaryWriter] = {}

    def write(self, point: Point, step: int) -> None:
        for line, values in point.items():
            if values and line not in self.writers:
                # Without purge_step on the first run too, the first resume shows doubled steps.
                self.writers[line] = SummaryWriter(self.directory / line, purge_step=self.first_step, flush_secs=5)
            for chart, value in values.items():
                self.writers[line].add_scalar(chart, value, step)

    def close(self) -> None:
        while self.writers:
            self.writers.popitem()[1].close()
