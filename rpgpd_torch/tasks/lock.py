"""A combination lock with vector observations: a task that only deliberate exploration can solve."""

from typing import Any

import gymnasium as gym
import numpy as np


class CombinationLock(gym.Env):
    """One action at each level keeps the lock open, and `depth` right ones in a row pay 1.

    After a wrong action the episode runs on to the last level, so its length gives nothing away. The
    observation is the level and whether the lock is still open, as one-hot vectors, rotated and with noise.
    A uniform policy opens the default lock once in a billion episodes. `info["force"]` is 1 for action 0.

    Args:
        code: The seed of the combination and of the rotation.
    """

    def __init__(self, depth: int = 15, actions: int = 4, noise: float = 0.05, code: int = 0) -> None:
        random = np.random.default_rng(code)
        self.combination, self.noise = random.integers(actions, size=depth).tolist(), noise
        self.rotation = np.linalg.qr(random.normal(size=(depth + 3, depth + 3))).Q
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (depth + 3,))
        self.action_space = gym.spaces.Discrete(actions)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.level, self.open = 0, True
        return self._observe(), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self.open &= action == self.combination[self.level]
        self.level += 1
        ended = self.level == len(self.combination)
        return self._observe(), float(ended and self.open), ended, False, {"force": action == 0}

    def _observe(self) -> np.ndarray:
        clean = self.rotation[self.level] + self.rotation[-1 - self.open]
        return (clean + self.noise * self.np_random.standard_normal(len(clean))).astype(np.float32)
