"""The CUDA tests, and the learner's speeds on each device. Run as `scripts/gpu`.

The CPU's times are CPU seconds, and a GPU's go by the wall clock. The exit status is 0 only if the CUDA tests ran and
passed.
"""

import subprocess
import sys
import time
from functools import partial
from typing import Any

import torch
import typer

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.algorithms.neural.constants import FIT
from scripts import tables
from scripts.records import FOLDER, Record, Results, keep
from scripts.speed import Pushes, cpu_clock, in_turns, seconds

NO_GPU = "PyTorch {} sees no CUDA device. No CUDA test was run, and the speeds are the CPU's alone."
TURNS = 3
# The fits of a round, as on a robot that trains for 300,000 steps.
FITS = 20


def fits(learner: Any, count: int) -> None:
    """Each draws a sample, computes its targets, and takes the minibatch steps of the critic and of the actor."""
    weight, schedule = torch.ones((), device=learner.replay.low.device), learner.schedule(0.0)
    with torch.no_grad():
        for _ in learner.repeat(count):
            errors = learner.fit(weight, schedule)
    # Reading the values also waits for a GPU.
    if not errors.isfinite().all():
        raise RuntimeError("a fit's error is not finite")


def speeds(device: str) -> Record:
    """Return minibatch steps a second, with the default networks on 16 observations and 6 continuous axes."""
    settings: dict[str, Any] = {"horizon": 50, "episodes_per_update": 80, "replay_ratio": 0, "device": device}
    timed = partial(seconds, clock=cpu_clock if device == "cpu" else time.perf_counter)
    learners: dict[str, Any] = {}
    first = {}
    for mode in ("eager", "compiled") if device == "cpu" else ("eager", "graphs", "compiled"):
        agent = RPGPD(partial(Pushes, 6), [Constraint("cost", at_most=0)], compile=mode == "compiled", **settings)
        first[mode] = timed(partial(agent.learn, updates=2))
        learners[mode] = agent._run.algorithm
    learners["eager"].repeat.may_capture = lambda: False
    timers: list[Any] = [partial(timed, partial(fits, each, FITS)) for each in learners.values()]
    rates = FITS * (FIT + FIT // 2) / in_turns(timers, TURNS)
    return dict(zip(learners, rates.tolist(), strict=True)) | {
        "compiling": first["compiled"] - first["graphs" if "graphs" in first else "eager"]
    }


def main(results: Results = FOLDER / "devices.jsonl") -> None:
    torch.set_num_threads(1)
    has_gpu = torch.cuda.is_available()
    names = {"cpu": "CPU, one thread"} | ({"cuda": torch.cuda.get_device_name()} if has_gpu else {})
    status = subprocess.call([sys.executable, "-m", "pytest", "-q", "-m", "cuda"]) if has_gpu else 1
    found = {name: speeds(device) for device, name in names.items()}
    for name, each in found.items():
        keep(results, {"device": name}, each)
    print(f"\nMinibatch steps a second\n{tables.devices([{'device': name} | each for name, each in found.items()])}")
    print(f"The CUDA tests {'FAILED' if status else 'passed'}." if has_gpu else NO_GPU.format(torch.__version__))
    raise typer.Exit(status)


if __name__ == "__main__":
    typer.run(main)
