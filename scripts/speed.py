"""Speed and memory, each as a ratio within one run. Run as `.venv/bin/python -m scripts.speed [MEASURE ...]`.

Times are CPU seconds. Only the measures of workers go by the wall clock, and those need two idle cores.
"""

import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import torch
import typer

from rpgpd_torch import RPGPD
from rpgpd_torch.data.collector import ModelCollector
from rpgpd_torch.runs.run import Run
from rpgpd_torch.settings.files import load_config
from rpgpd_torch.settings.objects import open_constraints
from rpgpd_torch.settings.schema import Amount
from rpgpd_torch.training.metrics import Callback
from scripts.records import FOLDER, Record, Results, keep

Clock = Callable[[], float]
MEASURES: dict[str, Callable[[], Record]] = {}
RPGPD_COMMAND = [sys.executable, "-m", "rpgpd_torch"]


def measure(function: Callable[[], Record]) -> Callable[[], Record]:
    MEASURES[function.__name__.replace("_", "-")] = function
    return function


def run_of(name: str, *overrides: str, runs: int = 1) -> Run:
    return Run.start(load_config(name, ["device=cpu", *overrides]), runs=runs)


def cpu_clock() -> float:
    """Return the CPU seconds of this process and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def seconds(work: Callable[[], object], clock: Clock = cpu_clock) -> float:
    began = clock()
    work()
    return clock() - began


def update_times(learn: Callable[[Callback], object], clock: Clock = cpu_clock) -> np.ndarray:
    moments = [clock()]
    learn(lambda metrics: moments.append(clock()))
    return np.diff(moments)


def update_time(run: Run, updates: int) -> float:
    return statistics.median(update_times(partial(run.learn, Amount(updates=updates))))


def in_turns(timers: list[Callable[[], float]], turns: int) -> np.ndarray:
    """Return each timer's median. They take turns, so that a change in the machine's speed falls on all."""
    return np.median([[each() for each in timers] for _ in range(turns)], axis=0)


@measure
def start_up() -> Record:
    def answer(command: list[str], expected: str) -> None:
        done = subprocess.run(command, capture_output=True, text=True)
        if expected not in done.stdout + done.stderr:
            raise RuntimeError(f"{' '.join(command)} did not mention {expected!r}: {done.stderr}")

    commands: list[Callable[[], object]] = [
        partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True),
        partial(answer, [*RPGPD_COMMAND, "--help"], "Usage"),
        partial(answer, [*RPGPD_COMMAND, "train", "frozen-lake", "stpes=5"], "stpes"),
    ]
    importing, helping, refusing = in_turns([partial(seconds, each) for each in commands], 7)
    return {
        "seconds": {"import_torch": importing, "help": helping, "mistyped": refusing},
        "help": helping / importing,
        "mistyped": refusing / importing,
    }


@measure
def bare() -> Record:
    """The bare environment is one `gym.make` copy, with its actions drawn beforehand."""

    def bare_rate() -> float:
        env, actions = gym.make("FrozenLake8x8-v1"), np.random.default_rng(0).integers(4, size=500_000).tolist()
        env.reset(seed=0)
        began = cpu_clock()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions) / (cpu_clock() - began)

    before, training, after = bare_rate(), 2e6 / seconds(run_of("frozen-lake").learn), bare_rate()
    rate = (before + after) / 2
    return {"steps_per_second": {"training": training, "bare": rate}, "ratio": training / rate}


@measure
def counts() -> Record:
    collector = run_of("paper-on-policy").learner.loop.collector
    assert isinstance(collector, ModelCollector)
    draw = partial(collector.simulator.collect_episodes, collector.probs(), 32_000, collector.counter)
    runs = [run_of("paper-on-policy", f"episodes_per_update={each}") for each in (32_000, 320_000)]
    timers = [partial(update_time, each, 50) for each in (*runs, run_of("paper-on-policy", runs=30))]
    usual, tenfold, thirty, drawing = in_turns([*timers, partial(seconds, draw)], 20)
    return {
        "seconds": {"update": usual, "tenfold": tenfold, "thirty_seeds": thirty, "drawing": drawing},
        "ratio": drawing / usual,
        "batched": 30 * drawing / thirty,
        "tenfold": tenfold / usual,
    }


@measure
def seeds() -> Record:
    together = seconds(lambda: run_of("paper-off-policy", runs=30).learn(Amount(updates=300)))
    apart = sum(seconds(run_of("paper-off-policy", f"seed={each}", "updates=300").learn) for each in range(30))
    return {"seconds": {"together": together, "apart": apart}, "ratio": apart / together}


@measure
def data() -> Record:
    runs = [run_of("paper-off-policy").learn(Amount(updates=each)) for each in (1500, 15_000)]
    early, late = in_turns([partial(update_time, each, 20) for each in runs], 10)
    return {"seconds": {"early": early, "late": late}, "ratio": late / early}


class SlowLake(gym.Wrapper):
    """FrozenLake with a millisecond of computation in each step."""

    def __init__(self) -> None:
        super().__init__(gym.make("FrozenLake-v1"))

    def step(self, action: int) -> Any:
        until = time.process_time() + 1e-3
        while time.process_time() < until:
            pass
        return self.env.step(action)


def one_against_two(times: list[float], same: bool) -> Record:
    return {"seconds": {"one": times[0], "two": times[1]}, "ratio": times[0] / times[1], "same_results": same}


def collection_on(engine: str) -> Record:
    constraints, times, tables = open_constraints(load_config("frozen-lake")), [], []
    for workers in (1, 2):
        agent = RPGPD(SlowLake, constraints, horizon=20, episodes_per_update=200, workers=workers, engine=engine)
        learn = partial(lambda agent, timer: agent.learn(updates=8, callback=timer), agent)
        each_update = update_times(learn, time.perf_counter)
        times.append(each_update[1:].sum())  # The first update starts the workers.
        tables.append(agent.policy.probs(range(16), 0))
    return one_against_two(times, torch.equal(*tables))


MEASURES |= {"collection": partial(collection_on, "local"), "collection-ray": partial(collection_on, "ray")}


@measure
def sweep() -> Record:
    times, tables = [], []
    for workers in "12":
        with tempfile.TemporaryDirectory() as out:
            arguments = "sweep", "power-control", "--seeds", "16", "--workers", workers, "--out", out
            command = partial(subprocess.run, [*RPGPD_COMMAND, *arguments], check=True, capture_output=True)
            times.append(seconds(command, time.perf_counter))
            tables.append(json.loads(Path(out, "results.json").read_text()))
    return one_against_two(times, tables[0] == tables[1])


@measure
def memory() -> Record:
    """Both runs have the batch of the built-in config, and the shorter one fills the replay."""
    script = (
        "import resource, sys, torch\n"
        "from rpgpd_torch.runs.run import Run; from rpgpd_torch.settings.files import load_config\n"
        "torch.set_num_threads(1); Run.start(load_config('acrobot', sys.argv[1:])).learn()\n"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    short, long = (
        int(subprocess.check_output([sys.executable, "-c", script, f"steps={each}", "episodes_per_update=40"])) / 1024
        for each in (150_000, 1_500_000)
    )
    return {"short_megabytes": short, "megabytes": long, "ratio": long / short}


def compiled_against_plain(arguments: tuple[str, ...], parts: Callable[[Any], list[Any]], updates: int) -> Record:
    """`parts` picks the modules to compile from the loop."""
    plain, fast = runs = [run_of(*arguments) for _ in range(2)]
    for module in parts(fast.learner.loop):
        module.compile()
    warming = [seconds(partial(each.learn, Amount(updates=4))) for each in (plain, fast)]
    before, after = in_turns([partial(update_time, each, updates) for each in runs], 5)
    return {
        "seconds": {"plain": before, "compiled": after},
        "ratio": before / after,
        "compiling": warming[1] - warming[0],
    }


def networks(loop: Any) -> list[Any]:
    return [loop.critic.features, loop.critic.heads, loop.actor.features, loop.actor.head]


MEASURES |= {
    "compiled-networks": partial(compiled_against_plain, ("acrobot", "episodes_per_update=25"), networks, 3),
    "compiled-table": partial(compiled_against_plain, ("paper-on-policy",), lambda loop: [loop.critic], 100),
}


def main(
    names: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(MEASURES)}. Default: all.")] = None,
    results: Results = FOLDER / "speed.jsonl",
) -> None:
    if unknown := set(names or ()) - set(MEASURES):
        raise typer.BadParameter(f"unknown measures: {', '.join(unknown)}")
    torch.set_num_threads(1)
    for name in names or MEASURES:
        keep(results, {"measure": name}, MEASURES[name]())


if __name__ == "__main__":
    typer.run(main)
