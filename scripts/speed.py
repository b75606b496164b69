"""Speeds, each as a ratio within one run. Run as `.venv/bin/python -m scripts.speed [MEASURE ...]`.

Times are CPU seconds. Only the measures of workers go by the wall clock, and those need two idle cores.
"""

import itertools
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

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.agent import from_config
from rpgpd_torch.algorithms.tabular.sampling import ModelCollector
from rpgpd_torch.config.files import load_config
from rpgpd_torch.constraints import Step
from rpgpd_torch.runs.opening import open_constraints
from rpgpd_torch.tasks.velocity import robot
from scripts.records import FOLDER, Record, Results, keep

Clock = Callable[[], float]
MEASURES: dict[str, Callable[[], Record]] = {}
RPGPD_COMMAND = [sys.executable, "-m", "rpgpd_torch"]


def measure(function: Callable[[], Record]) -> Callable[[], Record]:
    MEASURES[function.__name__.replace("_", "-")] = function
    return function


def run_of(name: str, *overrides: str, runs: int = 1) -> RPGPD:
    return from_config(load_config(name, ["device=cpu", *overrides]), runs=runs)


def cpu_clock() -> float:
    """Return the CPU seconds of this process and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def seconds(work: Callable[[], object], clock: Clock = cpu_clock) -> float:
    began = clock()
    work()
    return clock() - began


def update_times(learn: Callable[..., object], clock: Clock = cpu_clock) -> np.ndarray:
    moments = [clock()]
    learn(callback=lambda metrics: moments.append(clock()))
    return np.diff(moments)


def update_time(run: RPGPD, updates: int) -> float:
    return statistics.median(update_times(partial(run.learn, updates=updates)))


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


def bare_rate(env: Any, steps: int) -> float:
    """Return the steps a second of one environment or a vector of them, with its actions drawn beforehand."""
    env.action_space.seed(0)
    actions, copies = [env.action_space.sample() for _ in range(min(steps, 2000))], getattr(env, "num_envs", 0)
    actions = [each.tolist() if isinstance(each, np.integer) else each for each in actions]
    env.reset(seed=0)
    began = cpu_clock()
    for action in itertools.islice(itertools.cycle(actions), steps):
        _, _, terminated, truncated, _ = env.step(action)
        if not copies and (terminated or truncated):
            env.reset()
    return steps * max(copies, 1) / (cpu_clock() - began)


def against_bare(env: Any, steps: int, work: Callable[[], int]) -> Record:
    """`work` returns the steps that it took. The bare environment is timed before and after it."""
    before, began = bare_rate(env, steps), cpu_clock()
    ours = work() / (cpu_clock() - began)
    rate = (before + bare_rate(env, steps)) / 2
    return {"steps_per_second": {"ours": ours, "bare": rate}, "ratio": ours / rate}


def trained(run: RPGPD, updates: int | None = None) -> int:
    """Train to the end, or stop after that many updates; return the steps."""
    return run.learn(callback=lambda metrics: metrics.stop() if metrics.updates == updates else None)._run.spent.steps


@measure
def bare() -> Record:
    return against_bare(gym.make("FrozenLake8x8-v1"), 500_000, partial(trained, run_of("frozen-lake")))


@measure
def bare_short() -> Record:
    return against_bare(gym.make("FrozenLake8x8-v1"), 500_000, partial(trained, run_of("frozen-lake", "steps=5e5")))


@measure
def bare_hopper() -> Record:
    """The first 30 updates of the built-in run, which have the bonus, and the shortest episodes."""
    return against_bare(robot("Hopper"), 20_000, partial(trained, run_of("hopper"), 30))


def off_centre(step: Step) -> Any:
    return abs(step.next_observation[:, 0]) > 0.5


@measure
def batched() -> Record:
    """Training is a whole run of 3M steps. Playing is by a new policy, and by the one that this run ends with."""
    make, budget = (
        partial(gym.make_vec, "CartPole-v1", 256),
        Constraint("far", at_most=20, signal=off_centre, batched=True),
    )
    agent = RPGPD(make, [budget], device="cpu")
    loop: Any = agent._run.algorithm

    def played(episodes: int) -> int:
        return len(loop.collector.sampler.roll_out(loop.actor.rule(), episodes, keep=True).actions)

    new = against_bare(make(), 3000, partial(played, 7680))
    training = against_bare(make(), 3000, lambda: agent.learn(steps=3_000_000).summary()["steps"])
    last, certificate = against_bare(make(), 3000, partial(played, 1024)), agent.certify(1024)
    ends = {"reward": certificate.reward, "cost": certificate.constraints[0].mean}
    return {"new": new["ratio"], "last": last["ratio"], "training": training["ratio"], **ends}


class Pushes(gym.Env):
    """Does nearly nothing, so that an update's time is the learner's."""

    observation_space = gym.spaces.Box(0, 1, (16,))

    def __init__(self, axes: int) -> None:
        self.action_space = gym.spaces.Box(-1, 1, (axes,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        return self.np_random.random(16, np.float32), {}

    def step(self, action: np.ndarray) -> Any:
        return self.np_random.random(16, np.float32), action[0], False, False, {"cost": action[1]}


@measure
def axes() -> Record:
    budget, settings = [Constraint("cost", at_most=0)], {"horizon": 50, "episodes_per_update": 80, "device": "cpu"}
    runs = [RPGPD(partial(Pushes, each), budget, **settings) for each in (2, 16)]  # type: ignore[arg-type]
    few, many = in_turns([partial(update_time, each, 3) for each in runs], 3)
    return {"seconds": {"two": few, "sixteen": many}, "ratio": many / few}


@measure
def counts() -> Record:
    loop: Any = run_of("paper-on-policy")._run.algorithm
    collector = loop.collector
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
    together = seconds(lambda: run_of("paper-off-policy", runs=30).learn(updates=300))
    apart = sum(seconds(run_of("paper-off-policy", f"seed={each}", "updates=300").learn) for each in range(30))
    return {"seconds": {"together": together, "apart": apart}, "ratio": apart / together}


@measure
def data() -> Record:
    runs = [run_of("paper-off-policy").learn(updates=each) for each in (1500, 15_000)]
    early, late = in_turns([partial(update_time, each, 20) for each in runs], 10)
    return {"seconds": {"early": early, "late": late}, "ratio": late / early}


class Ward(gym.Env):
    """Its episodes end after each step with that `chance`."""

    def __init__(self, states: int, actions: int, chance: float) -> None:
        self.observation_space, self.action_space = gym.spaces.Discrete(states), gym.spaces.Discrete(actions)
        self.states, self.chance = states, chance

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        return 0, {}

    def step(self, action: int) -> Any:
        state, ending = self.np_random.random(2)
        return int(state * self.states), float(action % 2), ending < self.chance, False, {"cost": action % 2}


@measure
def horizon() -> Record:
    """A table's update at four times the horizon: where episodes last that long, and where they last about 9 steps."""

    def run(make: Callable[[], Ward], stages: int, episodes: int) -> RPGPD:
        budget = [Constraint("cost", at_most=2)]
        return RPGPD(make, budget, horizon=stages, episodes_per_update=episodes, device="cpu")

    def ratio(make: Callable[[], Ward], short: int, episodes: int, long_episodes: int | None = None) -> float:
        runs = run(make, short, episodes), run(make, 4 * short, long_episodes or episodes)
        near, far = in_turns([partial(update_time, each, 7) for each in runs], 5)
        return far / near

    return {
        "ratio": ratio(partial(Ward, 4, 2, 0.0), 1000, 1),
        "many_states": ratio(partial(Ward, 150, 25, 0.0), 100, 8, 2),
        "more_data": ratio(partial(Ward, 150, 25, 0.0), 100, 8),
        "unreached": ratio(partial(Ward, 150, 25, 1 / 9), 125, 50),
    }


@measure
def table_player() -> Record:
    """Playing FrozenLake's table in lockstep against playing it in plain Python, on 80 copies and on one."""

    def ratio(copies: int) -> float:
        loop: Any = run_of("frozen-lake", f"num_envs={copies}")._run.algorithm
        rule = loop.actor.rule()
        # A bound method has no table to offer.
        plays = [partial(loop.collector.sampler.roll_out, each, 400, keep=True) for each in (rule, rule.__call__)]
        plain, lockstep = in_turns([partial(seconds, each) for each in plays], 9)
        return lockstep / plain

    return {"ratio": ratio(1), "many": ratio(80)}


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


@measure
def collection() -> Record:
    constraints, times, tables = open_constraints(load_config("frozen-lake")), [], []
    for workers in (1, 2):
        agent = RPGPD(SlowLake, constraints, horizon=20, episodes_per_update=200, workers=workers)
        each_update = update_times(partial(agent.learn, updates=8), time.perf_counter)
        times.append(each_update[1:].sum())  # The first update starts the workers.
        tables.append(agent.policy.probs(range(16), 0))
    return one_against_two(times, torch.equal(*tables))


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
