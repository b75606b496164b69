"""Train one peer, in the peers' own environment: `train_peer.py REQUEST_AS_JSON RESULT.npz`.

The environments are those of the built-in configs. Peers also see the share of the horizon that is used, as
our policies see the stage, and the horizon is a true end for them too.
"""

import json
import sys
import time
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

# Id, horizon and budget.
TASKS = {"frozen-lake": ("FrozenLake8x8-v1", 100, 0.05), "acrobot": ("Acrobot-v1", 200, 50.0)}
SNAPSHOTS, FINAL_EPISODES = 50, 500


class Costed(gym.Wrapper):
    def __init__(self, task: str) -> None:
        name, self.horizon, _ = TASKS[task]
        super().__init__(gym.make(name, max_episode_steps=-1, disable_env_checker=True))
        self.lake = task == "frozen-lake"
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (65 if self.lake else 7,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        self.stage = 0
        return self.encode(self.env.reset(seed=seed)[0], 0), {"cost": 0.0}

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        observation, reward, ended, _, _ = self.env.step(int(action))
        self.stage += 1
        cost = float(ended and reward == 0) if self.lake else float(action != 1)
        return self.encode(observation, self.stage), reward, ended or self.stage == self.horizon, False, {"cost": cost}

    def encode(self, observation: Any, stage: int) -> np.ndarray:
        row = np.zeros(65 if self.lake else 7, np.float32)
        row[observation if self.lake else slice(6)] = 1 if self.lake else observation
        row[-1] = stage / self.horizon
        return row


class Layers(nn.Module):
    """Two hidden layers of 64, called the way FSRL calls an actor or a critic."""

    def __init__(self, inputs: int, outputs: int, *, actor: bool) -> None:
        super().__init__()
        first, second, last = nn.Linear(inputs, 64), nn.Linear(64, 64), nn.Linear(64, outputs)
        for layer, gain in ((first, 2**0.5), (second, 2**0.5), (last, 0.01 if actor else 1.0)):
            nn.init.orthogonal_(layer.weight, gain)
            nn.init.zeros_(layer.bias)
        self.layers, self.actor = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last), actor

    def forward(self, observations: Any, state: Any = None) -> Tensor | tuple[Tensor, None]:
        outputs = self.layers(torch.as_tensor(observations))
        return (outputs, None) if self.actor else outputs


def fsrl(task: str, steps: int, seed: int, envs: int, pid: list[float], rate: float, gamma: float) -> dict[str, Any]:
    from fsrl.data import FastCollector
    from fsrl.policy import PPOLagrangian
    from fsrl.utils import DummyLogger
    from tianshou.data import VectorReplayBuffer
    from tianshou.env import DummyVectorEnv

    sample: Any = Costed(task)
    inputs, horizon = sample.observation_space.shape[0], sample.horizon
    actor, critics = Layers(inputs, sample.action_space.n, actor=True), [Layers(inputs, 1, actor=False) for _ in "rc"]
    policy = PPOLagrangian(
        actor,
        critics,
        torch.optim.Adam(nn.ModuleList([actor, *critics]).parameters(), lr=rate),
        lambda logits: torch.distributions.Categorical(logits=logits),
        logger=DummyLogger(),
        lagrangian_pid=pid,
        cost_limit=TASKS[task][2],
        gamma=gamma,
        deterministic_eval=False,
        action_scaling=False,
        action_bound_method="",
        observation_space=sample.observation_space,
        action_space=sample.action_space,
    )
    vector = DummyVectorEnv([partial(Costed, task)] * envs)
    vector.seed([1000 * seed + each for each in range(envs)])
    collector = FastCollector(policy, vector, VectorReplayBuffer(2 * envs * horizon * 2, envs))
    grid = [[sample.encode(state, stage) for state in range(64)] for stage in range(horizon)] if sample.lake else []
    spent, seconds = 0, 0.0
    curve: dict[str, list[Any]] = {"steps": [], "seconds": [], "tables": []}
    policy.train()
    while spent < steps:
        began = time.process_time()
        stats = collector.collect(n_episode=envs)
        policy.pre_update_fn(stats_train=stats)
        policy.update(0, collector.buffer, batch_size=256, repeat=4)
        collector.reset_buffer(keep_statistics=True)
        spent, seconds = spent + stats["n/st"], seconds + time.process_time() - began
        if spent >= steps * (len(curve["steps"]) + 1) / SNAPSHOTS:
            table = actor(np.array(grid))[0].softmax(-1).mT.detach().numpy() if grid else 0
            for key, value in zip(curve, (spent, seconds, table), strict=True):
                curve[key].append(value)
    if sample.lake:
        return curve
    final = collector.collect(n_episode=FINAL_EPISODES)
    return {**curve, "final": [final["rew"], final["cost"]]}


def stable_baselines(task: str, steps: int, seed: int, envs: int) -> dict[str, Any]:
    """PPO with its defaults, except that a rollout is as long as one of our batches."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    vector = DummyVecEnv([partial(gym.make, TASKS[task][0], max_episode_steps=TASKS[task][1])] * envs)
    model, began = PPO("MlpPolicy", vector, n_steps=128, seed=seed, device="cpu"), time.process_time()
    model.learn(steps)
    return {"steps": [model.num_timesteps], "seconds": [time.process_time() - began]}


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    torch.set_num_threads(1)
    torch.manual_seed(request["seed"])
    np.random.seed(request["seed"])
    train: Any = fsrl if request.pop("peer") == "fsrl" else stable_baselines
    np.savez_compressed(sys.argv[2], **train(**request))
