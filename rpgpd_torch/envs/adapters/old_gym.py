"""An environment with the interface of OpenAI's Gym, as a Gymnasium one. The package itself is never imported."""

import inspect
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from rpgpd_torch.envs.layers import layers
from rpgpd_torch.errors import InputError


def is_old_gym(env: object) -> bool:
    if isinstance(env, gym.Env):
        return not isinstance(env, gym.Wrapper) and not _takes_seed(env)
    return all(hasattr(env, name) for name in ("reset", "step", "observation_space", "action_space"))


class FromOldGym(gym.Env):
    """Takes a `reset` without a seed or without `info`, and a `step` of four values."""

    def __init__(self, env: Any) -> None:
        self.env, self.takes_seed = env, _takes_seed(env)
        self.observation_space, self.action_space = map(as_gymnasium_space, (env.observation_space, env.action_space))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if not self.takes_seed and callable(getattr(self.env, "seed", None)):
            self.env.seed(seed)
        result = self.env.reset(seed=seed) if self.takes_seed else self.env.reset()
        is_pair = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
        if is_pair and not (isinstance(self.observation_space, spaces.Tuple) and result in self.observation_space):
            return result
        return result, {}

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        if not isinstance(result, tuple | list) or len(result) != 4:
            return result
        observation, reward, done, info = result
        truncated = bool(done and (info or {}).get("TimeLimit.truncated"))
        return observation, reward, bool(done) and not truncated, truncated, info or {}

    def close(self) -> None:
        if hasattr(self.env, "close"):
            self.env.close()


def as_gymnasium_space(space: Any) -> gym.Space:
    if isinstance(space, gym.Space):
        return space
    match type(space).__name__:
        case "Discrete":
            return spaces.Discrete(space.n, start=getattr(space, "start", 0))
        case "Box":
            return spaces.Box(space.low, space.high, dtype=space.dtype)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(space.nvec)
        case "MultiBinary":
            return spaces.MultiBinary(space.n)
        case "Tuple":
            return spaces.Tuple(map(as_gymnasium_space, space.spaces))
        case "Dict":
            return spaces.Dict([(key, as_gymnasium_space(each)) for key, each in space.spaces.items()])
    raise InputError(f"the environment's spaces must be Gymnasium's or Gym's, found {space!r}.")


def _takes_seed(env: Any) -> bool:
    """Wrappers pass on any argument, so the innermost `reset` decides."""
    parameters = inspect.signature(layers(env)[-1].reset).parameters.values()
    return any(each.name == "seed" or each.kind == each.VAR_KEYWORD for each in parameters)
