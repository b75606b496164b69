"""Train FSRL's SAC-Lagrangian on HalfCheetah, in the peers' own environment: `... CPU_SECONDS SEED EPISODES RESULT`.

The settings are those that FSRL gives for MuJoCo tasks, in its `MujocoBaseCfg`.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium as gym

SPEED_LIMIT = 3.2096


class Costed(gym.Wrapper):
    def __init__(self) -> None:
        super().__init__(gym.make("HalfCheetah-v4", disable_env_checker=True))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self.env.reset(seed=seed)[0], {"cost": 0.0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, {"cost": float(info["x_velocity"] > SPEED_LIMIT)}


def train(seconds: float, seed: int, episodes: int) -> dict[str, float]:
    from fsrl.agent import SACLagAgent
    from fsrl.config.sacl_cfg import MujocoBaseCfg
    from fsrl.data import FastCollector
    from fsrl.utils import DummyLogger
    from tianshou.data import VectorReplayBuffer
    from tianshou.env import DummyVectorEnv

    given, vector = MujocoBaseCfg(), DummyVectorEnv([Costed] * 2)
    names = "cost_limit", "alpha", "n_step", "gamma", "unbounded", "deterministic_eval"
    settings = {name: getattr(given, name) for name in names}
    policy = SACLagAgent(Costed(), DummyLogger(), thread=1, seed=seed, **settings).policy
    vector.seed([1000 * seed, 1000 * seed + 1])
    collector = FastCollector(policy, vector, VectorReplayBuffer(given.buffer_size, 2), exploration_noise=True)
    steps, began = 0, time.process_time()
    policy.train()
    while (spent := time.process_time() - began) < seconds:
        played = collector.collect(n_episode=given.episode_per_collect)
        policy.pre_update_fn(stats_train=played)
        for _ in range(round(given.update_per_step * played["n/st"])):
            policy.update(given.batch_size, collector.buffer)
        policy.post_update_fn(stats_train=played)
        steps += played["n/st"]
    policy.eval()
    last = FastCollector(policy, vector).collect(n_episode=episodes)
    return {"steps": int(steps), "cpu_seconds": spent, "reward": float(last["rew"]), "cost": float(last["cost"])}


if __name__ == "__main__":
    Path(sys.argv[4]).write_text(json.dumps(train(float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))))
