"""HalfCheetah from a slow gait with `overspend`, against a run from nothing.

Run as `.venv/bin/python -m scripts.gait`. Seeds from 1000 up are for tuning.
"""

from typing import Annotated, Any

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


def measure(steps: int, seed: int, from_gait: bool) -> Record:
    start: dict[str, Any] = {"baseline": slow_gait, "overspend": OVERSPEND} if from_gait else {}
    row = ROWS["half-cheetah"]
    agent = RPGPD(*row.problem(seed), horizon=row.horizon, seed=seed, **start).learn(steps=steps)
    certificate, summary = agent.certify(EPISODES), agent.summary()
    figures: Record = {"reward": certificate.reward, "cost": certificate.constraints[0].mean}
    figures["spent"] = training_spent(certificate)["speeding"]
    if certificate.improvement:
        figures |= summary["overspend"]["speeding"] | {"gaits_reward": certificate.improvement.baseline_reward}
        figures["baselines_share"] = summary["baseline_episodes"] / summary["episodes"]
    return figures


def main(
    steps: int = 500_000,
    seed: int = 0,
    plain: Annotated[bool, typer.Option(help="Also train from nothing, without overspend.")] = True,
    results: Results = FOLDER / "gait.jsonl",
) -> None:
    torch.set_num_threads(1)
    for from_gait in (True, False)[: 1 + plain]:
        keep(results, {"from_gait": from_gait, "steps": steps, "seed": seed}, measure(steps, seed, from_gait))


if __name__ == "__main__":
    typer.run(main)
