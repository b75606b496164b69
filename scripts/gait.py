"""HalfCheetah from a slow gait with `overspend`.

Run as `.venv/bin/python -m scripts.gait`. Seeds from 1000 up are for tuning.
"""

import numpy as np
import torch
import typer

from rpgpd_torch import RPGPD
from scripts.quality import ROWS
from scripts.records import FOLDER, Record, Results, keep, training_spent

OVERSPEND, EPISODES = 0.1, 50
# Every joint swings once in this many steps, with these phases. That runs at about a quarter of the speed limit.
PERIOD, SWING, PHASES = 8, 0.4, np.pi / 2 * np.array([3, 3, 2, 0, 3, 0])


def slow_gait(observation: np.ndarray, stage: int) -> np.ndarray:
    return SWING * np.sin(2 * np.pi * stage / PERIOD + PHASES)


def measure(steps: int, seed: int) -> Record:
    row = ROWS["half-cheetah"]
    agent = RPGPD(*row.problem(seed), horizon=row.horizon, seed=seed, baseline=slow_gait, overspend=OVERSPEND)
    certificate, summary = agent.learn(steps=steps).certify(EPISODES), agent.summary()
    assert certificate.improvement is not None
    return {
        "reward": certificate.reward,
        "cost": certificate.constraints[0].mean,
        "spent": training_spent(certificate)["speeding"],
        **summary["overspend"]["speeding"],
        "gaits_reward": certificate.improvement.baseline_reward,
        "baselines_share": summary["baseline_episodes"] / summary["episodes"],
    }


def main(steps: int = 500_000, seed: int = 0, results: Results = FOLDER / "gait.jsonl") -> None:
    torch.set_num_threads(1)
    keep(results, {"steps": steps, "seed": seed}, measure(steps, seed))


if __name__ == "__main__":
    typer.run(main)
