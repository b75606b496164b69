"""HalfCheetah from the mixed episodes of one training run, against a clone of the episodes that kept the budget.

Run as `.venv/bin/python -m scripts.robot_logs`. Seeds from 1000 up are for tuning.
"""

from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
import typer
from torch import nn

from rpgpd_torch import RPGPD, Constraint, certify, read_logs
from rpgpd_torch.tasks.velocity import half_cheetah, robot
from scripts.records import FOLDER, Results, keep

HORIZON, BUDGET, EPISODES, CLONE_UPDATES = 1000, 25, 30, 20_000
SPEEDING = Constraint("speeding", at_most=BUDGET, signal=half_cheetah, episode_range=(0, HORIZON))
SEEN, DONE = [f"x{each}" for each in range(17)], [f"u{each}" for each in range(6)]


def cheetah() -> gym.Env:
    return robot("HalfCheetah")


def logs_of_training(steps: int, seed: int) -> pd.DataFrame:
    """Return every episode that a run played, from its replay. It has no probabilities."""
    loop: Any = RPGPD(cheetah, [SPEEDING], horizon=HORIZON, seed=seed, device="cpu").learn(steps)._run.algorithm
    played = loop.replay.steps
    played = played[played.weights > 0]
    columns = torch.cat([played.codes, played.actions.clamp(-1, 1), played.signals], dim=1)
    table = pd.DataFrame(columns.numpy(), columns=[*SEEN, *DONE, "reward", "speeding"])
    return table.assign(episode=(played.stages == 0).cumsum(0).numpy())


def clone_of(rows: pd.DataFrame, seed: int) -> Any:
    """Fit an MLP to these rows' actions, by least squares."""
    torch.manual_seed(seed)
    seen, done = (torch.tensor(rows[each].to_numpy(np.float32)) for each in (SEEN, DONE))
    mean, deviation = seen.mean(0), seen.std(0)
    network = nn.Sequential(nn.Linear(len(SEEN), 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 6))
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    for batch in torch.randint(len(seen), (CLONE_UPDATES, 256)):
        optimiser.zero_grad()
        (network((seen[batch] - mean) / deviation) - done[batch]).square().mean().backward()
        optimiser.step()
    return lambda observation: network((torch.tensor(observation).float() - mean) / deviation).clamp(-1, 1).numpy()


def main(
    steps: int = 200_000,
    seed: int = 0,
    table: Annotated[Path | None, typer.Option(help="A CSV file that keeps the logs for the next call.")] = None,
    results: Results = FOLDER / "robot-logs.jsonl",
) -> None:
    torch.set_num_threads(1)
    rows = pd.read_csv(table) if table and table.exists() else logs_of_training(steps, seed)
    if table and not table.exists():
        rows.to_csv(table, index=False)
    logs = read_logs(rows, observation=SEEN, action=DONE, reward="reward", episode="episode", seed=seed)
    policy = RPGPD(logs, [Constraint("speeding", at_most=BUDGET)], seed=seed).learn().policy

    def learnt(observation: np.ndarray, stage: int) -> np.ndarray:
        return np.ravel(policy.act(dict(zip(SEEN, observation, strict=True)), stage))

    # The clone may use the rows that the learner was given.
    given = rows.iloc[logs.training.rows]
    kept = given[given.groupby("episode")["speeding"].transform("sum") <= BUDGET]
    for label, part in (("The logs", given), ("Their episodes within the budget", kept)):
        reward, cost = part.groupby("episode")[["reward", "speeding"]].sum().mean()
        keep(results, {"row": label, "seed": seed}, {"reward": reward, "cost": cost})
    for label, controller in (("Learnt from the logs", learnt), ("A clone of those episodes", clone_of(kept, seed))):
        found = certify(controller, cheetah, [SPEEDING], horizon=HORIZON, episodes=EPISODES, seed=seed)
        keep(results, {"row": label, "seed": seed}, {"reward": found.reward, "cost": found.constraints[0].mean})


if __name__ == "__main__":
    typer.run(main)
