"""Opening whatever the user passed as `env`."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.errors import InputError

EnvSource = str | FiniteCMDP | Callable[[], Any]


def registered(env_id: str, kwargs: dict[str, Any]) -> Callable[[], gym.Env]:
    """Return a function that makes a registered environment. The horizon takes the place of its time limit."""

    def make() -> gym.Env:
        try:
            # Gymnasium's own checker and time limit take only five-value steps, and the pool needs neither.
            env = gym.make(env_id, **{"max_episode_steps": -1, "disable_env_checker": True, **kwargs})
        except (gym.error.Error, TypeError, KeyError, ValueError, ImportError) as error:
            raise InputError(f"env '{env_id}' cannot be made: {type(error).__name__}: {error}") from error
        return env

    return make


def open_source(env: Any) -> tuple[Any, Any]:
    """Return the function that builds environments, and one of them."""
    if isinstance(env, FiniteCMDP):
        return None, env
    if isinstance(env, gym.Env) or not callable(env):
        raise InputError(
            "env must be a Gymnasium id, a FiniteCMDP, or a function that builds an environment "
            f"(several copies are stepped at once), found {env!r}."
        )
    sample = env()
    if isinstance(sample, SyncVectorEnv | AsyncVectorEnv):
        sample.close()
        return open_source(sample.env_fns[0])
    if not isinstance(sample, gym.Env | VectorEnv | FiniteCMDP):
        raise InputError(f"the environment function returned {sample!r}, not a gymnasium.Env or a FiniteCMDP.")
    return env, sample


def space_of(env: Any, name: str) -> Any:
    space = getattr(env, name, None)
    if not isinstance(space, gym.Space):
        raise InputError(f"the environment's {name} must be a Gymnasium space, found {space!r}.")
    return space


def horizon_of(env: Any, horizon: int | None) -> int:
    limits, spec = [], getattr(env.unwrapped, "spec", None)
    if isinstance(env, VectorEnv) and spec and spec.max_episode_steps:
        limits.append(spec.max_episode_steps)
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    if limits and horizon is not None and min(limits) < horizon:
        raise InputError(
            f"horizon is {horizon}, but the environment's time limit ends episodes after {min(limits)} steps. "
            "Lower the horizon or raise the limit."
        )
    usual: Any = spec and spec.id in gym.registry and gym.registry[spec.id].max_episode_steps
    if not (horizon or limits or usual):
        raise InputError("the environment has no time limit. Give a horizon: the most steps in an episode.")
    return horizon or min(limits, default=usual)
