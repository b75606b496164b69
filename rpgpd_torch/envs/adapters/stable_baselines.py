"""Stable-Baselines3's `VecEnv` as a Gymnasium vector environment. The package itself is never imported."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from rpgpd_torch.envs.adapters.old_gym import as_gymnasium_space
from rpgpd_torch.envs.layers import layers


def is_vec_env(env: object) -> bool:
    return not isinstance(env, VectorEnv) and all(hasattr(type(env), name) for name in ("step_async", "env_method"))


class FromVecEnv(VectorEnv):
    """Its `info` is a list with one entry for each copy."""

    def __init__(self, venv: Any) -> None:
        self.venv, self.num_envs = venv, venv.num_envs
        self.single_observation_space = as_gymnasium_space(venv.observation_space)
        self.single_action_space = as_gymnasium_space(venv.action_space)
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        self.venv.seed(seed)
        return self.venv.reset(), self._reset_infos()

    def step(self, actions: Any) -> Any:
        observations, rewards, done, infos = self.venv.step(actions)
        truncated = np.array([bool(each.get("TimeLimit.truncated")) for each in infos]) & done
        infos = [
            {**first, "final_info": info, "final_obs": info.get("terminal_observation")} if over else info
            for info, first, over in zip(infos, self._reset_infos(), done, strict=True)
        ]
        return observations, rewards, done & ~truncated, truncated, infos

    def close_extras(self, **options: Any) -> None:
        self.venv.close()

    def _reset_infos(self) -> list[dict[str, Any]]:
        return list(getattr(layers(self.venv)[-1], "reset_infos", [{}] * self.num_envs))
