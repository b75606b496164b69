"""Train on HalfCheetah, then give FSRL's SAC-Lagrangian the CPU time that this took, on one thread each.

Run as `.venv/bin/python -m scripts.against_sac`. FSRL is installed under `--work`.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import torch
import typer

from scripts import quality
from scripts.peers.install import PEERS, installed
from scripts.records import FOLDER, Record, Results, keep

EPISODES = 200


def sac_lagrangian(python: Path, seconds: float, seed: int) -> Record:
    variables = os.environ | {"WANDB_MODE": "disabled", "OMP_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "figures.json")
        command = python, PEERS / "train_sac_lagrangian.py", seconds, seed, EPISODES, path
        subprocess.run(list(map(str, command)), check=True, env=variables, stdout=subprocess.DEVNULL)
        return json.loads(path.read_text())


def main(
    steps: int = 300_000,
    seed: int = 0,
    work: Path = Path("runs/peers"),
    results: Results = FOLDER / "sac.jsonl",
    robots: Path = FOLDER / "quality.jsonl",
) -> None:
    """Our run is also one of the quality benchmark's, and is kept in `robots`."""
    torch.set_num_threads(1)
    python = installed(work / "venv", "requirements.txt", ["fast-safe-rl==0.1.0"])
    key: Record = {"row": "half-cheetah", "variant": "default", "seed": seed, "simulate": False, "steps": steps}
    ours = quality.measure(**key, certify=True, trial=EPISODES)
    keep(robots, key, ours)
    keep(results, {"side": "ours", "seed": seed}, ours | {"steps": steps, "cost": ours["totals"]["speeding"]})
    keep(results, {"side": "sac", "seed": seed}, sac_lagrangian(python, ours["cpu_seconds"], seed))


if __name__ == "__main__":
    typer.run(main)
