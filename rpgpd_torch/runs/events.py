"""TensorBoard events, against environment steps."""

import time
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from rpgpd_torch.errors import quiet
from rpgpd_torch.runs.curves import Point


class EventWriter:
    """Writes each line of a point to its own subfolder, which is how TensorBoard puts them on one chart."""

    def __init__(self, directory: Path, first_step: int) -> None:
        self.directory, self.first_step = directory, first_step
        self.writers: dict[str, SummaryWriter] = {}
        # Event files are read in the order of their names, which start with the time in whole seconds.
        if any(directory.rglob(f"events.out.tfevents.{int(time.time())}.*")):
            time.sleep(1.01 - time.time() % 1)

    def write(self, point: Point, step: int) -> None:
        for line, values in point.items():
            if values and line not in self.writers:
                # Without purge_step on the first run too, the first resume shows doubled steps.
                self.writers[line] = SummaryWriter(self.directory / line, purge_step=self.first_step, flush_secs=5)
            for chart, value in values.items():
                self.writers[line].add_scalar(chart, value, step)

    def flush(self) -> None:
        for writer in self.writers.values():
            writer.flush()

    def close(self) -> None:
        while self.writers:
            self.writers.popitem()[1].close()


def read_events(directory: Path) -> dict[str, dict[str, tuple[list[int], list[float]]]]:
    """Return steps and values by chart and then by line, without those that a resume replaced."""
    charts: dict[str, dict[str, tuple[list[int], list[float]]]] = {}
    for line in ("", "exact", "optimum", "budget"):
        if (directory / line).is_dir():
            # Purging is expected after a resume, but TensorBoard logs each one as a warning.
            with quiet("tensorboard"):
                events = EventAccumulator(str(directory / line), {"scalars": 0}).Reload()
            for chart in events.Tags()["scalars"]:
                points = events.Scalars(chart)
                charts.setdefault(chart, {})[line] = [each.step for each in points], [each.value for each in points]
    return charts
