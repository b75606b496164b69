"""Environments that are named by their id in Gymnasium's registry."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator
from gymnasium.wrappers import TimeLimit

from rpgpd_torch.envs.layers import layers
from rpgpd_torch.errors import InputError


@dataclass(frozen=True)
class Registered:
    """Makes a registered environment when it is called. The horizon takes the place of its time limit."""

    id: str
    kwargs: dict[str, Any]

    def __call__(self) -> gym.Env:
        try:
            # Gymnasium's own checker and time limit take only five-value steps, and the pool needs neither.
            env = gym.make(self.id, **{"disable_env_checker": True, **self.kwargs})
        except (gym.error.Error, TypeError, KeyError, ValueError, ImportError) as error:
            raise InputError(f"env '{self.id}' cannot be made: {type(error).__name__}: {error}") from error
        return env if self.kwargs.get("max_episode_steps") else _without_time_limit(env)


def _without_time_limit(env: Any) -> gym.Env:
    """Take Gymnasium's limit out once all is built, since an environment's own wrappers may read theirs from it."""
    registered = gym.registry[env.unwrapped.spec.id].max_episode_steps
    for outer, layer in pairwise([None, *layers(env)]):
        if type(layer) is TimeLimit and layer._max_episode_steps == registered:
            if outer is None:
                return layer.env
            env.spec  # noqa: B018  Each wrapper keeps the spec that it has now, with the limit.
            outer.env = layer.env
            break
    return env


def portable_specs(ids: Iterable[str]) -> list[EnvSpec]:
    """Return the registry's entries in a form that serves a process which never ran the user's script."""
    specs = []
    for spec in map(gym.registry.__getitem__, ids):
        if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
            creator: Any = load_env_creator(spec.entry_point)
            spec = replace(spec, entry_point=creator)
        specs.append(spec)
    return specs


def register_missing(specs: Iterable[EnvSpec]) -> None:
    for spec in specs:
        gym.registry.setdefault(spec.id, spec)
