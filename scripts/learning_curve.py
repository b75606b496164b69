"""Draw a run's return and constraints side by side: `learning_curve.py RUN PICTURE`."""

from pathlib import Path

import typer

from rpgpd_torch.runs.charts import draw_curves


def main(run: Path, picture: Path) -> None:
    draw_curves(run, multipliers=False).savefig(picture, dpi=110)


if __name__ == "__main__":
    typer.run(main)
