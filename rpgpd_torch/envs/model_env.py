"""A known model behind Gymnasium's interface, for learners that play step by step."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from rpgpd_torch.envs.model import Model


class ModelEnv(gym.Env):
    """Signals appear in `info` under `names`."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.model, self.names = model, names
        self.observation_space, self.action_space = map(gym.spaces.Discrete, (model.states, model.actions))
        self.probability = model.by_stage(model.probability).numpy()
        self.signals = model.by_stage(model.signals).expand(-1, -1, len(model.successor), -1, -1).numpy()
        self.successor = model.successor.numpy()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.stage, self.state = 0, self._draw(self.model.initial.numpy())
        return self.state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        outcome = self._draw(self.probability[self.stage, :, action, self.state])
        values = self.signals[self.stage, :, outcome, action, self.state]
        reward, *signals = (self.np_random.random(len(values)) < values if self.model.bernoulli else values).tolist()
        following = int(self.successor[outcome, action, self.state])
        ended = following == self.model.states
        self.stage, self.state = self.stage + 1, self.state if ended else following
        info = dict(zip(self.names, signals, strict=True))
        return self.state, reward, ended, self.stage == self.model.horizon, info

    def _draw(self, chances: np.ndarray) -> int:
        return int(chances[:-1].cumsum().searchsorted(self.np_random.random(), side="right"))
