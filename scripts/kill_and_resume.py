"""Kill a run with SIGKILL at random moments, resuming it each time, and compare it with a run left alone.

Run as `.venv/bin/python -m scripts.kill_and_resume`. Checkpoints are frequent, so kills also land inside them.
"""

import multiprocessing
import os
import random
import tempfile
import time
from pathlib import Path

import typer

from rpgpd_torch.cli.main import main as rpgpd
from rpgpd_torch.runs.curves import read_events

RUNS = {
    "linear": ["frozen-lake", "steps=300000", "episodes_per_update=20"],
    "neural": ["lock", "steps=60000", "episodes_per_update=20"],
}
COMMON = ["checkpoint_seconds=0.1", "certificate.episodes=100", "device=cpu"]


def quietly(arguments: list[str]) -> None:
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    rpgpd(arguments)


def attempt(arguments: list[str], out: Path, lifetime: float | None) -> bool:
    """Train or resume, killing the process `lifetime` seconds after it first writes; return whether it was killed."""
    config = out / "config.yaml"
    stamp = config.stat().st_mtime_ns if config.exists() else None
    command = ["resume", str(out)] if stamp else ["train", *arguments, *COMMON, "--out", str(out)]
    # A fork skips the seconds that importing takes.
    process = multiprocessing.get_context("fork").Process(target=quietly, args=(command,))
    process.start()
    while process.is_alive() and (config.stat().st_mtime_ns if config.exists() else None) == stamp:
        time.sleep(0.002)
    process.join(lifetime)
    process.kill()
    process.join()
    if process.exitcode not in (0, -9):
        raise RuntimeError(f"rpgpd {' '.join(command)} exited with {process.exitcode}")
    return process.exitcode == -9


def main(kills: int = 20, seed: int = 0) -> None:
    import torch._dynamo  # noqa: F401  Optimisers import it, and each fork would do that again.

    chance, faults = random.Random(seed), 0
    for name, arguments in RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            alone, killed = Path(folder, "alone"), Path(folder, "killed")
            began = time.perf_counter()
            attempt(arguments, alone, None)
            longest, reached = 2 * (time.perf_counter() - began) / kills, set()
            done = 0
            for _ in range(kills):
                done += attempt(arguments, killed, chance.uniform(0, longest))
                reached.add(max(read_events(killed).get("return", {"": ([0], [])})[""][0], default=0))
            attempt(arguments, killed, None)
            same = len({(each / "policy.safetensors").read_bytes() for each in (alone, killed)}) == 1
            curves = [{**read_events(each), "learner/steps_per_second": {}} for each in (alone, killed)]
            print(
                f"{name}: {done} kills at {len(reached)} different steps up to {max(reached):,}; "
                f"same policy file: {same}; same TensorBoard curves: {curves[0] == curves[1]}",
                flush=True,
            )
            faults += not same or curves[0] != curves[1]
    raise typer.Exit(faults)


if __name__ == "__main__":
    typer.run(main)
