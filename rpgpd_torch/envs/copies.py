"""Several copies of an environment that are reset together and stepped together.

Ordinary environments are not put in Gymnasium's vector wrappers: their autoreset inserts dummy steps, and
their batched `info` fills gaps with zeros and casts every cost to the first environment's dtype.
"""

from collections.abc import Callable, Iterator, Sequence
from operator import call
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import iterate

from rpgpd_torch.errors import InputError


class Copies(Protocol):
    """Results are yielded one copy at a time, so each can be read before another overwrites a shared buffer."""

    size: int

    def reset(self, seeds: Sequence[int]) -> Iterator[Any]:
        """Start one episode for each seed, in the first copies; yield what `reset` returns."""

    def step(self, running: Sequence[int], actions: Sequence[Any]) -> Iterator[Any]:
        """Step the copies at the positions `running`; yield what `step` returns."""

    def close(self) -> None:
        """Release the environments."""


class SeparateCopies:
    """Up to `size` ordinary environments, made when first needed."""

    def __init__(self, make: Callable[[], Any], size: int) -> None:
        self.make, self.size = make, size
        self.envs: list[gym.Env] = []
        self.steps: list[Callable[[Any], Any]] = []

    def reset(self, seeds: Sequence[int]) -> Iterator[Any]:
        while len(self.envs) < len(seeds):
            env = self.make()
            if any(env.unwrapped is other.unwrapped for other in self.envs):
                raise InputError(
                    "the environment function returned the same object twice. "
                    "Make it build a new environment on each call, or set num_envs=1."
                )
            self.envs.append(env)
            self.steps.append(env.step)
        return (env.reset(seed=seed) for env, seed in zip(self.envs, seeds, strict=False))

    def step(self, running: Sequence[int], actions: Sequence[Any]) -> Iterator[Any]:
        return map(call, map(self.steps.__getitem__, running), actions)

    def close(self) -> None:
        self.steps.clear()
        while self.envs:
            self.envs.pop().close()


class VectorCopies:
    """A natively vectorised environment. A copy whose episode is over is ignored until the next reset, so no
    autoreset step is ever read."""

    def __init__(self, env: VectorEnv) -> None:
        self.env, self.size = env, env.num_envs
        env.action_space.seed(0)
        self.actions = np.array(env.action_space.sample())

    def reset(self, seeds: Sequence[int]) -> Iterator[Any]:
        batch, info = self.env.reset(seed=seeds[0])
        observations = list(iterate(self.env.observation_space, batch))
        return ((observations[slot], _unbatch(info, slot)) for slot in range(len(seeds)))

    def step(self, running: Sequence[int], actions: Sequence[Any]) -> Iterator[Any]:
        self.actions[running] = actions
        batch, *columns, info = self.env.step(self.actions.copy())
        observations = list(iterate(self.env.observation_space, batch))
        for slot in running:
            own = _unbatch(info, slot)
            # In same-step mode the plain entries already describe the next episode.
            following = own.get("final_obs", observations[slot])
            yield following, *[column[slot] for column in columns], own.get("final_info", own)

    def close(self) -> None:
        self.env.close()


def _unbatch(info: dict[str, Any], slot: int) -> dict[str, Any]:
    """Return one copy's `info`. The mask `_key` tells a missing entry from a zero."""
    return {
        key: _unbatch(value, slot) if isinstance(value, dict) else value[slot]
        for key, value in info.items()
        if not (key.startswith("_") and key[1:] in info) and (f"_{key}" not in info or info[f"_{key}"][slot])
    }
