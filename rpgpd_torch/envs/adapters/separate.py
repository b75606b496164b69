"""Ordinary environments, stepped in turn.

They are not put in a vector environment, which would go on stepping those whose episode is over.
"""

from collections.abc import Iterator, Sequence
from operator import call
from typing import Any

import numpy as np
from gymnasium.wrappers import OrderEnforcing

from rpgpd_torch.envs.adapters.stepwise import StepwiseBatch, in_groups
from rpgpd_torch.envs.batch import EnvironmentSpec
from rpgpd_torch.envs.layers import MASK_METHOD, attribute
from rpgpd_torch.errors import InputError


class SeparateBatch(StepwiseBatch):
    """Copies of one environment, of which at most `width` play at once. Any copy can play any episode."""

    def __init__(self, envs: Sequence[Any], spec: EnvironmentSpec, width: int) -> None:
        super().__init__(spec, has_mask_method=attribute(envs[0], MASK_METHOD) is not None)
        self.envs, self.width = envs, self._at_once(min(width, len(envs)))

    def waves(self, seeds: np.ndarray) -> list[np.ndarray]:
        return in_groups(len(seeds), self.width)

    def _assign(self, seeds: list[int]) -> Sequence[Any]:
        return self.envs[: len(seeds)]

    def _reset(self, seeds: list[int]) -> Iterator[Any]:
        self.playing = self._assign(seeds)
        self.steps = [without_order_check(env).step for env in self.playing]
        return map(seeded_reset, self.playing, seeds)

    def _step(self, running: Sequence[int], choices: np.ndarray, actions: Sequence[Any]) -> Iterator[Any]:
        return map(call, map(self.steps.__getitem__, running), actions)

    def _call_mask_method(self, episode: int) -> Any:
        masks = attribute(self.playing[episode], MASK_METHOD)
        return masks() if callable(masks) else masks


class MemberBatch(SeparateBatch):
    """The members of a bare `SyncVectorEnv`, which may differ. An episode's seed picks its member at random."""

    def waves(self, seeds: np.ndarray) -> list[np.ndarray]:
        rounds: list[list[int]] = []
        played = [0] * len(self.envs)
        for position, member in enumerate(map(self._member, seeds.tolist())):
            if played[member] == len(rounds):
                rounds.append([])
            rounds[played[member]].append(position)
            played[member] += 1
        return [np.array(each)[group] for each in rounds for group in in_groups(len(each), self.width)]

    def _assign(self, seeds: list[int]) -> Sequence[Any]:
        return [self.envs[self._member(seed)] for seed in seeds]

    def _member(self, seed: int) -> int:
        # Multiplying by a large odd number mixes the bits, in case the environment uses the seed's remainder too.
        return (seed * 2654435761 % 2**32) * len(self.envs) >> 32


def without_order_check(env: Any) -> Any:
    """A batch always resets first, so this wrapper of `gym.make` would only cost two calls a step."""
    return env.env if type(env) is OrderEnforcing else env


def seeded_reset(env: Any, seed: int) -> Any:
    try:
        return env.reset(seed=seed)
    except TypeError as error:
        if "unexpected keyword argument" not in str(error):
            raise
        raise InputError(
            f"the environment must have reset(self, *, seed=None, options=None), returning (observation, info): {error}"
        ) from error
