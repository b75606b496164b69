"""Playing whole episodes in lockstep, so that one call of the policy serves many environments."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.copies import Copies, SeparateCopies, VectorCopies
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import Actions, sample_actions
from rpgpd_torch.spaces.observations import Rows

Rule = Callable[[np.ndarray, int], np.ndarray]
"""Maps encoded observations and their common stage to probabilities `[n, action]`, up to a factor in each row."""


class Pool:
    """Each episode follows from its own seed and draws, so how episodes are shared out does not change them."""

    def __init__(
        self,
        make: Callable[[], Any],
        size: int,
        vectorised: bool,
        signals: Signals,
        horizon: int,
        use_masks: bool,
        observations: Rows,
        actions: Actions,
    ) -> None:
        self.make, self.size, self.vectorised = make, size, vectorised
        self.signals, self.horizon, self.use_masks = signals, horizon, use_masks
        self.observations, self.actions = observations, actions
        self.copies: Copies | None = None

    def play(self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool = True) -> Episodes:
        """Play one episode for each seed.

        Args:
            draws: `[episode, stage]`, the uniform numbers that pick the actions.
            keep: Whether to return the observations, which take most of the memory.
        """
        if self.copies is None:
            self.copies = VectorCopies(self.make()) if self.vectorised else SeparateCopies(self.make, self.size)
        waves = [slice(first, first + self.copies.size) for first in range(0, len(seeds), self.copies.size)]
        return Episodes.join([self._wave(self.copies, rule, seeds[each], draws[each], keep) for each in waves])

    def close(self) -> None:
        if self.copies is not None:
            self.copies.close()
            self.copies = None

    def _wave(self, copies: Copies, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool) -> Episodes:
        read, use_masks, new = self.signals.read, self.use_masks, tuple.__new__
        running, latest = list(range(len(seeds))), []
        offered: dict[int, np.ndarray] = {}
        for slot, result in enumerate(copies.reset(seeds.tolist())):
            observation, info = unpack_reset(result)
            latest.append(snapshot(observation))
            if use_masks and "action_mask" in info:
                offered[slot] = self.actions.read_mask(info["action_mask"])
        terminated = np.zeros(len(seeds), bool)
        stages: list[tuple[Any, ...]] = []
        values: list[Any] = []
        for stage in range(self.horizon):
            slots, codes = np.array(running), self.observations.encode([latest[slot] for slot in running])
            masks = self._masks(offered, running) if offered else None
            choices = sample_actions(rule(codes, stage), draws[slots, stage], masks)
            stages.append((slots, codes if keep else None, choices, masks))
            actions, continuing, offered = self.actions.values(choices), [], {}
            for slot, action, result in zip(running, actions, copies.step(running, actions), strict=True):
                following, reward, ended, truncated, info = (
                    result if type(result) is tuple and len(result) == 5 else unpack_step(result)
                )
                if type(following) is not int:
                    following = snapshot(following)
                read(new(Step, (latest[slot], action, reward, following, ended, info)), values)
                if ended:
                    # This observation is never used, and some environments leave it invalid.
                    terminated[slot] = True
                    continue
                latest[slot] = following
                if not truncated:
                    continuing.append(slot)
                    if use_masks and "action_mask" in info and stage + 1 < self.horizon:
                        offered[slot] = self.actions.read_mask(info["action_mask"])
            running = continuing
            if not running:
                break
        played = self._in_order(stages, self.signals.check(values), terminated)
        return replace(played, last_observations=self.observations.encode(latest)) if keep else played

    def _masks(self, offered: dict[int, np.ndarray], running: list[int]) -> np.ndarray:
        everything = np.ones(self.actions.size, bool)
        return np.array([offered.get(slot, everything) for slot in running])

    def _in_order(self, stages: list[tuple[Any, ...]], signals: np.ndarray, terminated: np.ndarray) -> Episodes:
        slots, codes, choices, masks = zip(*stages, strict=True)
        episode = np.concatenate(slots)
        order, nothing, allowed = episode.argsort(kind="stable"), np.empty(0), None
        if any(each is not None for each in masks):
            filled = [
                self._masks({}, list(at)) if each is None else each for at, each in zip(slots, masks, strict=True)
            ]
            allowed = np.concatenate(filled)[order]
        observations = nothing if codes[0] is None else np.concatenate(codes)[order]
        actions = np.concatenate(choices)[order]
        return Episodes(np.bincount(episode), terminated, nothing, observations, actions, signals[order], allowed)


def snapshot(observation: Any) -> Any:
    """Copy an observation, since an environment may write the next one into the same buffer."""
    return observation.copy() if type(observation) is np.ndarray else copy.deepcopy(observation)


def unpack_reset(result: Any) -> tuple[Any, Any]:
    if not isinstance(result, tuple | list) or len(result) != 2 or not hasattr(result[1], "keys"):
        raise InputError(f"the environment's reset() must return (observation, info), found {result!r}.")
    return result[0], result[1]


def unpack_step(result: Any) -> Any:
    """Return a step's five values, moving the cost of a six-value step into `info`."""
    if not isinstance(result, tuple | list) or len(result) not in (5, 6):
        raise InputError(
            "the environment's step() must return (observation, reward, terminated, truncated, info), "
            f"with an optional cost after the reward; found {result!r}."
        )
    if len(result) == 5:
        return result
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, {**info, "cost": cost}
