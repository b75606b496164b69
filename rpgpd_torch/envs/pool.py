"""Stepping many Gymnasium environments side by side.

Gymnasium's vector environments are not used: their autoreset inserts dummy steps, and their batched `info`
fills gaps with zeros and casts every cost to the first environment's dtype.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.envs.signals import as_number, read_signals
from rpgpd_torch.errors import InputError

Chooser = Callable[[np.ndarray, int], np.ndarray]
"""Maps state indices and their common stage to action indices."""


@dataclass(frozen=True)
class Episodes:
    """Whole episodes as flat arrays, `[step]` each except `signals`, `[step, signal]`."""

    count: int
    episode: np.ndarray
    stage: np.ndarray
    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    terminated: np.ndarray
    signals: np.ndarray

    def totals(self) -> np.ndarray:
        """Return `[episode, signal]`."""
        return np.stack([np.bincount(self.episode, each, self.count) for each in self.signals.T], axis=1)


class Pool:
    """Copies of one environment that play episodes in lockstep, so one policy call serves them all."""

    def __init__(self, problem: Problem, size: int) -> None:
        assert problem.make is not None
        self.make, self.constraints, self.horizon = problem.make, problem.constraints, problem.horizon
        self.observations, self.actions, self.size = problem.observations, problem.actions, size
        self.envs: list[gym.Env] = []
        self._warned = False

    def play(self, choose: Chooser, episodes: int, random: np.random.Generator) -> Episodes:
        """Play `episodes` whole episodes. `random` seeds the environments, and nothing else does."""
        rows: list[tuple[Any, ...]] = []
        signals: list[float] = []
        for first in range(0, episodes, self.size):
            envs = self._environments(min(self.size, episodes - first))
            # Seeding costs as much as several steps, so later waves continue the first one's streams.
            seeds = [None] * len(envs) if first else random.integers(2**31, size=len(envs)).tolist()
            self._wave(envs, seeds, choose, first, rows, signals)
        episode, stage, state, action, next_state, terminated = np.array(rows, dtype=np.int64).T
        values = np.array(signals).reshape(len(rows), -1)
        played = Episodes(episodes, episode, stage, state, action, next_state, terminated > 0, values)
        for constraint, totals in zip(self.constraints, played.totals().T[1:], strict=True):
            constraint.check_totals(totals)
        return played

    def close(self) -> None:
        while self.envs:
            self.envs.pop().close()

    def _environments(self, count: int) -> list[gym.Env]:
        while len(self.envs) < count:
            env = self.make()
            if any(env.unwrapped is other.unwrapped for other in self.envs):
                raise InputError(
                    "the environment function returned the same object twice. "
                    "Make it build a new environment on each call, or set num_envs=1."
                )
            self.envs.append(env)
        return self.envs[:count]

    def _wave(
        self,
        envs: list[gym.Env],
        seeds: Sequence[int | None],
        choose: Chooser,
        first: int,
        rows: list[tuple[Any, ...]],
        signals: list[float],
    ) -> None:
        index, action_of = self.observations.index, self.actions.value
        running = []
        for episode, (env, seed) in enumerate(zip(envs, seeds, strict=True), first):
            observation = _unpack(env.reset(seed=seed), 2, "reset() must return (observation, info)")[0]
            running.append((episode, env, observation, index(observation)))
        for stage in range(self.horizon):
            choices = choose(np.array([each[3] for each in running]), stage).tolist()
            continuing = []
            for (episode, env, observation, state), choice in zip(running, choices, strict=True):
                action = action_of(choice)
                following, reward, terminated, truncated, info = step_once(env, action)
                step = Step(observation, action, as_number(reward), following, bool(terminated), info)
                signals += read_signals(self.constraints, step)
                # The observation after termination is never used, and some environments leave it invalid.
                next_state = state if terminated else index(following)
                rows.append((episode, stage, state, choice, next_state, step.terminated))
                if not (terminated or truncated):
                    continuing.append((episode, env, following, next_state))
                elif not terminated and stage + 1 < self.horizon:
                    self._warn_truncated(stage + 1)
            running = continuing
            if not running:
                return

    def _warn_truncated(self, steps: int) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"the environment truncated an episode after {steps} steps, before the horizon of "
                f"{self.horizon}. The critic treats it as cut short, not as ended; budgets apply to the "
                "steps that were played.",
                stacklevel=1,
            )


def step_once(env: gym.Env, action: Any) -> tuple[Any, ...]:
    """Step `env`, moving the cost of a six-value step into `info`."""
    result: Any = env.step(action)
    if isinstance(result, tuple | list) and len(result) == 6:
        observation, reward, cost, terminated, truncated, info = result
        return observation, reward, terminated, truncated, {**info, "cost": cost}
    return _unpack(result, 5, "step() must return (observation, reward, terminated, truncated, info)")


def _unpack(result: Any, length: int, rule: str) -> Any:
    if not isinstance(result, tuple | list) or len(result) != length:
        raise InputError(f"the environment's {rule}, found {result!r}.")
    return result
