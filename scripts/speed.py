"""Speed and memory, each as a ratio within one run. Run as `.venv/bin/python scripts/speed.py [MEASURE ...]`."""

import json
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
from rpgpd_torch.policy.policy import log_table
from rpgpd_torch.runs.run import Run
from rpgpd_torch.settings.files import load_config
from rpgpd_torch.settings.objects import open_constraints
from rpgpd_torch.settings.schema import Amount
from rpgpd_torch.training.metrics import Callback

MEASURES: dict[str, Callable[[], str]] = {}


def measure(function: Callable[[], str]) -> Callable[[], str]:
    MEASURES[function.__name__] = function
    return function


def run_of(name: str, *overrides: str, runs: int = 1) -> Run:
    return Run.start(load_config(name, ["device=cpu", *overrides]), runs=runs)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def update_times(learn: Callable[[Callback], object]) -> np.ndarray:
    moments = [time.perf_counter()]
    learn(lambda metrics: moments.append(time.perf_counter()))
    return np.diff(moments)


def update_time(run: Run, updates: int) -> float:
    return statistics.median(update_times(partial(run.learn, Amount(updates=updates))))


def in_turns(timers: list[Callable[[], float]], turns: int) -> np.ndarray:
    """Return each timer's median. They take turns, so that a change in the machine's speed falls on all."""
    return np.median([[each() for each in timers] for _ in range(turns)], axis=0)


@measure
def bare() -> str:
    """The bare environment is one `gym.make` copy, with its actions drawn beforehand."""

    def bare_rate() -> float:
        env, actions = gym.make("FrozenLake8x8-v1"), np.random.default_rng(0).integers(4, size=500_000).tolist()
        env.reset(seed=0)
        began = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions) / (time.perf_counter() - began)

    before, training, after = bare_rate(), 2e6 / seconds(run_of("frozen-lake").learn), bare_rate()
    rate = (before + after) / 2
    return f"training {training:,.0f} steps/s, bare {rate:,.0f}: {training / rate:.0%}"


@measure
def counts() -> str:
    collector = run_of("paper-on-policy").learner.loop.collector
    assert isinstance(collector, ModelCollector)
    draw = partial(collector.simulator.collect_episodes, collector.probs(), 32_000, collector.counter)
    runs = [run_of("paper-on-policy", f"episodes_per_update={each}") for each in (32_000, 320_000)]
    timers = [partial(update_time, each, 50) for each in (*runs, run_of("paper-on-policy", runs=30))]
    usual, tenfold, thirty, drawing = in_turns([*timers, partial(seconds, draw)], 20)
    return (
        f"an update {usual * 1e3:.2f} ms, drawing its episodes {drawing * 1e3:.1f} ms: {drawing / usual:.0f}x "
        f"({30 * drawing / thirty:.0f}x for each of 30 seeds in a batch); "
        f"ten times the episodes costs {tenfold / usual:.2f}x"
    )


@measure
def seeds() -> str:
    together = seconds(lambda: run_of("paper-off-policy", runs=30).learn(Amount(updates=300)))
    apart = sum(seconds(run_of("paper-off-policy", f"seed={each}", "updates=300").learn) for each in range(30))
    return f"30 seeds in one batch {together:.2f} s, one after another {apart:.1f} s: {apart / together:.1f}x"


@measure
def data() -> str:
    runs = [run_of("paper-off-policy").learn(Amount(updates=each)) for each in (1500, 15_000)]
    early, late = in_turns([partial(update_time, each, 20) for each in runs], 10)
    return f"an update after 1,500 episodes {early * 1e3:.2f} ms, after 15,000 {late * 1e3:.2f} ms: {late / early:.2f}x"


class SlowLake(gym.Wrapper):
    """FrozenLake with a millisecond of computation in each step."""

    def __init__(self) -> None:
        super().__init__(gym.make("FrozenLake-v1"))

    def step(self, action: int) -> Any:
        until = time.process_time() + 1e-3
        while time.process_time() < until:
            pass
        return self.env.step(action)


def one_against_two(times: list[float], same: bool) -> str:
    return f"one worker {times[0]:.1f} s, two {times[1]:.1f} s: {times[0] / times[1]:.2f}x; same results: {same}"


def collection_on(engine: str) -> str:
    constraints, times, tables = open_constraints(load_config("frozen-lake")), [], []
    for workers in (1, 2):
        agent = RPGPD(SlowLake, constraints, horizon=20, episodes_per_update=200, workers=workers, engine=engine)
        each_update = update_times(partial(lambda agent, timer: agent.learn(updates=8, callback=timer), agent))
        times.append(each_update[1:].sum())  # The first update starts the workers.
        tables.append(log_table(agent.policy, 16))
    return one_against_two(times, torch.equal(*tables))


MEASURES |= {"collection": partial(collection_on, "local"), "collection-ray": partial(collection_on, "ray")}


@measure
def sweep() -> str:
    times, tables = [], []
    for workers in "12":
        with tempfile.TemporaryDirectory() as out:
            arguments = "sweep", "power-control", "--seeds", "16", "--workers", workers, "--out", out
            command = [sys.executable, "-m", "rpgpd_torch", *arguments]
            times.append(seconds(partial(subprocess.run, command, check=True, capture_output=True)))
            tables.append(json.loads(Path(out, "results.json").read_text()))
    return one_against_two(times, tables[0] == tables[1])


@measure
def memory() -> str:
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
    return f"acrobot's peak after 150,000 steps {short:.0f} MB, after 1,500,000 {long:.0f} MB: {long / short:.2f}x"


def compiled_against_plain(arguments: tuple[str, ...], parts: Callable[[Any], list[Any]], updates: int) -> str:
    """`parts` picks the modules to compile from the loop."""
    plain, fast = runs = [run_of(*arguments) for _ in range(2)]
    for module in parts(fast.learner.loop):
        module.compile()
    warming = [seconds(partial(each.learn, Amount(updates=4))) for each in (plain, fast)]
    before, after = in_turns([partial(update_time, each, updates) for each in runs], 5)
    return (
        f"an update {before * 1e3:.1f} ms, compiled {after * 1e3:.1f} ms: {before / after:.2f}x; "
        f"compiling {warming[1] - warming[0]:.0f} s"
    )


def networks(loop: Any) -> list[Any]:
    return [loop.critic.features, loop.critic.heads, loop.actor.features, loop.actor.head]


MEASURES |= {
    "compiled-networks": partial(compiled_against_plain, ("acrobot", "episodes_per_update=25"), networks, 3),
    "compiled-table": partial(compiled_against_plain, ("paper-on-policy",), lambda loop: [loop.critic], 100),
}


def main(names: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(MEASURES)}.")] = None) -> None:
    if unknown := set(names or ()) - set(MEASURES):
        raise typer.BadParameter(f"unknown measures: {', '.join(unknown)}")
    torch.set_num_threads(1)
    for name in names or MEASURES:
        print(f"{name}: {MEASURES[name]()}", flush=True)


if __name__ == "__main__":
    typer.run(main)
