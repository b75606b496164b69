"""Give OmniSafe's PPO-Lagrangian and ourselves the same CPU time on Hopper, on one thread each.

Run as `.venv/bin/python -m scripts.against_omnisafe [SIDE ...]`. OmniSafe is installed under `--work`. Its pins need
Python 3.11.
"""

import json
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Annotated

import torch
import typer

from rpgpd_torch import RPGPD
from rpgpd_torch.agent import from_config
from rpgpd_torch.config.files import load_config
from scripts.peers.install import PEERS, installed
from scripts.records import FOLDER, Record, Results, keep

SIDES = "omnisafe", "ours"
EPISODES = 100
# Our schedules need the run's length in advance. A run of this many steps finds the speed, and is thrown away.
PILOT_STEPS = 200_000


def with_default_factories(source: str) -> str:
    """Python 3.11 refuses an array as a dataclass's default, which Safety-Gymnasium's colours are."""
    factory = r"\1__import__('dataclasses').field(default_factory=lambda: \2)"
    return re.sub(r"^(    color: np\.array = )(COLOR\[.*\])$", factory, source, flags=re.MULTILINE)


def omnisafe(seconds: float, seed: int, work: Path) -> Record:
    python = installed(work, "omnisafe.txt", ["safety-gymnasium==1.0.0", "omnisafe==0.5.0"])
    for path in work.glob("lib/*/site-packages/safety_gymnasium/assets/*/*.py"):
        path.write_text(with_default_factories(path.read_text()))
    variables = os.environ | {"WANDB_MODE": "disabled", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        command = python, PEERS / "train_omnisafe.py", seconds, seed, EPISODES, folder
        subprocess.run(list(map(str, command)), check=True, env=variables, stdout=subprocess.DEVNULL)
        return json.loads(Path(folder, "figures.json").read_text())


def timed_run(steps: int, seed: int) -> tuple[RPGPD, float]:
    run, began = from_config(load_config("hopper", [f"seed={seed}", "device=cpu"])), time.process_time()
    return run.learn(steps=steps), time.process_time() - began


def ours(seconds: float, seed: int) -> Record:
    _, pilot = timed_run(PILOT_STEPS, seed)
    run, spent = timed_run(int(seconds / pilot * PILOT_STEPS), seed)
    certificate = run.certify()
    ends = {"reward": certificate.reward, "cost": certificate.constraints[0].mean, "verdict": certificate.verdict}
    return {"steps": run._run.spent.steps, "cpu_seconds": spent, **ends}


def main(
    sides: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(SIDES)}. Default: both.")] = None,
    minutes: Annotated[float, typer.Option(min=0.1)] = 20,
    seed: int = 0,
    work: Path = Path("runs/omnisafe"),
    results: Results = FOLDER / "omnisafe.jsonl",
) -> None:
    if unknown := set(sides or ()) - set(SIDES):
        raise typer.BadParameter(f"unknown sides: {', '.join(unknown)}")
    torch.set_num_threads(1)
    for side in sides or SIDES:
        figures = ours(60 * minutes, seed) if side == "ours" else omnisafe(60 * minutes, seed, work)
        keep(results, {"side": side, "seed": seed}, figures)


if __name__ == "__main__":
    typer.run(main)
