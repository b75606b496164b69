"""Train OmniSafe's PPO-Lagrangian on Hopper, in its own environment: `train_omnisafe.py SECONDS SEED EPISODES FOLDER`.

It has its default settings and one thread. The figures go to `FOLDER/figures.json`.
"""

import contextlib
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import omnisafe
import torch


class OutOfTimeError(Exception):
    pass


def train(learner: Any, seconds: float) -> dict[str, float]:
    """OmniSafe has no limit on time, so it is stopped after the first epoch that ends beyond it."""
    logger, began = learner.logger, time.process_time()
    end_epoch = logger.dump_tabular

    def end_epoch_or_stop() -> None:
        end_epoch()
        if time.process_time() - began >= seconds:
            raise OutOfTimeError

    logger.dump_tabular = end_epoch_or_stop
    with contextlib.suppress(OutOfTimeError):
        learner.learn()
    return {"steps": logger.current_epoch * learner._steps_per_epoch, "cpu_seconds": time.process_time() - began}


def roll_out(learner: Any, episodes: int) -> dict[str, float]:
    """Return the last policy's mean totals, with its actions drawn as in training."""
    env, totals = learner._env, np.zeros(2)
    observation, _ = env.reset()
    for _ in range(episodes):
        over = False
        while not over:
            observation, reward, cost, terminated, truncated, _ = env.step(learner._actor_critic.step(observation)[0])
            totals += float(reward), float(cost)
            over = bool(terminated or truncated)
    return dict(zip(("reward", "cost"), (totals / episodes).tolist(), strict=True))


def main(seconds: str, seed: str, episodes: str, folder: str) -> None:
    settings = {"seed": int(seed), "train_cfgs": {"torch_threads": 1}, "logger_cfgs": {"log_dir": folder}}
    learner = omnisafe.Agent("PPOLag", "SafetyHopperVelocity-v1", custom_cfgs=settings).agent
    torch.set_num_threads(1)
    figures = train(learner, float(seconds)) | roll_out(learner, int(episodes))
    Path(folder, "figures.json").write_text(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
