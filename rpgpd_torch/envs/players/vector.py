"""Sharing episodes among the copies of a vector environment that is stepped as a whole."""

from typing import Any

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from rpgpd_torch.envs.controller import copies_at_once
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.log import Log
from rpgpd_torch.envs.players.wave import Wave
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.envs.source import Source
from rpgpd_torch.envs.spec import EnvironmentSpec
from rpgpd_torch.errors import InputError


class VectorPlayer:
    """Episodes go to the copies at random, since those may differ.

    Each copy is given its number of episodes beforehand, and all are played to their ends, so none is favoured for
    being short. The arguments are those of `SeparatePlayer`.
    """

    def __init__(self, source: Source, take: Any, spec: EnvironmentSpec, log: Log) -> None:
        self.source, self.take, self.spec, self.log = source, take, spec, log

    # A table trains in inference mode, whose tensors a simulator could not change later.
    @torch.inference_mode(False)
    @torch.no_grad()
    def play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None) -> Episodes:
        """Without `draws`, they follow from the seeds. Unless it chains them, a reset starts consecutive episodes."""
        (env,), positions = self.take(1), np.arange(len(seeds))
        self.at_once = copies_at_once(rule, self.spec.at_once(env.num_envs), self.spec.horizon)
        size = len(seeds) if self.log.request.chain else self.at_once
        groups = np.split(positions, positions[size::size])
        return Episodes.join([self._share(rule, seeds, draws, each) for each in groups])

    def _share(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, positions: np.ndarray) -> Episodes:
        (env,), parts, order = self.take(1), [], []
        random = np.random.default_rng([seeds[positions[0]], env.num_envs])
        copies = random.permutation(env.num_envs)[np.arange(len(positions)) % self.at_once]
        waiting, copies = positions[copies.argsort(kind="stable")], np.sort(copies)
        while len(waiting):
            (env,), first = self.take(1), int(seeds[waiting.min()])
            by_copy = np.full(env.num_envs, first)
            if takes_list := isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
                by_copy = random.integers(2**31, size=env.num_envs)
                by_copy[copies] = seeds[waiting]
            wave = Wave(env, self.spec, rule, copies, random if draws is None else draws[waiting], self.log)
            played, done, errors = wave.play(seed := by_copy.tolist() if takes_list else first)
            if wave.error is not None:
                if not isinstance(wave.error, InputError):
                    self.source.discard(env)
                place = f"in one of the {len(waiting):,} episodes of reset(seed={seed}), after {wave.steps} steps"
                self.log.fail(waiting, first, place, wave.error)
                break
            for at, error in errors.items():
                copy, turn = played.slots[at] if played.slots is not None else (0, 0)
                place = f"in episode {turn + 1} of copy {copy} after reset(seed={by_copy[copy]})"
                self.log.fail(waiting[done[at]], seeds[waiting[done[at]]], place, error)
            whole = np.flatnonzero(~self.log.lost[waiting[done]])
            parts.append(played.select(whole) if errors else played)
            order.append(waiting[done[whole]])
            # A copy that the horizon stops has not reset itself, so the rest of its episodes wait for the next wave.
            waiting, copies = np.delete(waiting, done), np.delete(copies, done)
        played = Episodes.join(parts)
        return played if self.log.request.chain or not parts else played.select(np.concatenate(order).argsort())
