"""Train on one of Safety-Gymnasium's own tasks. It pins an older Gymnasium, so it runs in a process of its own.

python3.10 -m venv runs/safety && runs/safety/bin/pip install safety-gymnasium==1.0.0
.venv/bin/python -m scripts.safety_gymnasium_bridge runs/safety/bin/python
"""

import itertools
import json
import subprocess
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import torch
import typer

from rpgpd_torch import RPGPD, Constraint
from scripts.records import FOLDER, Results, keep, training_spent

SERVER = Path(__file__).parent / "peers" / "serve_safety_gymnasium.py"
BUDGET, EPISODES = 25, 100
# A copy of a navigation task holds about 60 MB.
COPIES = 8


class Bridged(gym.Env):
    """One copy of a task in the `server`. Its cost is in `info`."""

    numbers = itertools.count()

    def __init__(self, server: subprocess.Popen[str], task: str) -> None:
        self.server, self.name = server, f"copy {next(self.numbers)}"
        shape, low, high, self.horizon = self._ask("make", task)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, tuple(shape), np.float64)
        self.action_space = gym.spaces.Box(np.array(low), np.array(high), dtype=np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        # Its seeds have 32 bits.
        return np.array(self._ask("reset", int(self.np_random.integers(2**32)))), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, reward, cost, terminated, truncated = self._ask("step", action.tolist())
        return np.array(observation), reward, terminated, truncated, {"cost": cost}

    def _ask(self, command: str, argument: Any) -> Any:
        requests, answers = self.server.stdin, self.server.stdout
        assert requests is not None and answers is not None
        print(json.dumps([command, self.name, argument]), file=requests, flush=True)
        if not (line := answers.readline()):
            raise RuntimeError(
                f"Safety-Gymnasium's process ended at '{command}', with the status {self.server.wait()}."
            )
        return json.loads(line)


def main(
    python: Annotated[Path, typer.Argument(exists=True, help="The Python that has Safety-Gymnasium.")],
    task: str = "SafetyHalfCheetahVelocity-v1",
    steps: int = 300_000,
    seed: int = 0,
    results: Results = FOLDER / "bridge.jsonl",
) -> None:
    torch.set_num_threads(1)
    with subprocess.Popen([python, SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
        make = partial(Bridged, server, task)
        horizon = make().horizon
        cost = Constraint("cost", at_most=BUDGET, episode_range=(0, horizon))
        agent = RPGPD(make, [cost], horizon=horizon, num_envs=COPIES, seed=seed)
        certificate = agent.learn(steps=steps).certify(EPISODES)
    print(certificate)
    figures = {"reward": certificate.reward, "cost": certificate.constraints[0].mean, "verdict": certificate.verdict}
    keep(results, {"task": task, "steps": steps, "seed": seed}, figures | {"spent": training_spent(certificate)})


if __name__ == "__main__":
    typer.run(main)
