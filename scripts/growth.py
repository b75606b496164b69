"""Time and memory with ten times the actions, or ten times the rows.

Run as `.venv/bin/python -m scripts.growth`. Each size runs in a process of its own. Memory is how far its peak rose
above that of a tiny run of the same kind.
"""

import multiprocessing
import resource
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

from rpgpd_torch import RPGPD, Constraint, read_logs
from scripts import logs, rows
from scripts.records import FOLDER, Results, keep

FEATURES, UPDATES = 8, 2


class Offers(gym.Env):
    """Does nearly nothing, so that an update's time is the learner's."""

    def __init__(self, actions: int, listed: int) -> None:
        self.action_space, self.shape = gym.spaces.Discrete(actions), (listed, FEATURES)
        self.observation_space = gym.spaces.Dict(rows=gym.spaces.Box(-1, 1, (listed, FEATURES)))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        return {"rows": self.np_random.random(self.shape, np.float32)}, {}

    def step(self, action: int) -> Any:
        return self.reset()[0], action % 3, False, False, {"cost": action % 2}


def with_actions(actions: int, *, is_queue: bool) -> Callable[[], object]:
    described = "rows" if is_queue else np.random.default_rng(0).random((actions, FEATURES))
    env, budget = partial(Offers, actions, actions if is_queue else 1), Constraint("cost", at_most=2)
    agent = RPGPD(env, [budget], horizon=5, episodes_per_update=50, action_features=described, device="cpu")
    return partial(agent.learn, updates=UPDATES)


def with_logs(count: int) -> Callable[[], object]:
    folder = tempfile.TemporaryDirectory()
    table = logs.logged(logs.ROWS["eight steps"]._replace(episodes=count // 8), 0)
    table.to_csv(Path(folder.name, "logs.csv"), index=False)
    budget = Constraint("fault", at_most=1)

    def work() -> object:
        read = read_logs(Path(folder.name, "logs.csv"), **logs.NAMES, probability="chance", terminated="ended")
        return RPGPD(read, [budget], device="cpu").learn(updates=1 if count < 1000 else None)

    return work


def with_rows(count: int) -> Callable[[], object]:
    table = rows.drawn(count, 0)
    return lambda: RPGPD(rows.read(table), [rows.errors(0.08, "region")], device="cpu").learn().certify()


# What is done at a size, the tiny size, and the smaller of the two that are compared.
ROWS: dict[str, tuple[Callable[[int], Callable[[], object]], int, int]] = {
    "catalogue": (partial(with_actions, is_queue=False), 2, 10_000),
    "queue": (partial(with_actions, is_queue=True), 2, 20),
    "logs": (with_logs, 400, 20_000),
    "rows": (with_rows, 200, 15_000),
}


def cost(row: str, size: int) -> tuple[float, int]:
    """Return the CPU seconds, and the kilobytes."""
    torch.set_num_threads(1)
    prepare, tiny, _ = ROWS[row]
    prepare(tiny)()
    before, work, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, prepare(size), time.process_time()
    work()
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before


def main(
    rows: Annotated[list[str] | None, typer.Argument(help=f"Among {', '.join(ROWS)}. Default: all.")] = None,
    results: Results = FOLDER / "growth.jsonl",
) -> None:
    for row in rows or ROWS:
        size = ROWS[row][2]
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = (pool.apply(cost, (row, each)) for each in (size, 10 * size))
        keep(results, {"row": row}, {"size": size, "seconds": [small[0], large[0]], "kilobytes": [small[1], large[1]]})


if __name__ == "__main__":
    typer.run(main)
