"""A vector environment that is stepped as a whole: one with wrappers, with processes, or a batched simulator."""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space, iterate
from torch.utils._pytree import tree_map

from rpgpd_torch.arrays import on_host
from rpgpd_torch.envs.adapters.stepwise import StepwiseBatch, in_groups
from rpgpd_torch.envs.adapters.vector_info import add_info, info_of
from rpgpd_torch.envs.batch import EnvironmentSpec
from rpgpd_torch.envs.layers import MASK_METHOD, attribute, call_members, layers, member_attribute
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.masks import MASK_KEY


class VectorBatch(StepwiseBatch):
    """Episodes go to the slots at random, since those may differ. A slot whose episode is over is idle: it is
    stepped with the others but never read, so no step of an autoreset counts."""

    def __init__(self, envs: Sequence[Any], spec: EnvironmentSpec, width: int) -> None:
        (self.env,) = envs
        in_members = member_attribute(self.env, MASK_METHOD, read=False) is not None
        super().__init__(spec, has_mask_method=in_members or attribute(self.env, MASK_METHOD) is not None)
        self.size = self.env.num_envs
        self.observation_space = batch_space(copy.deepcopy(spec.observations.space), self.size)
        self.autoresets = autoreset_mode(self.env) != AutoresetMode.DISABLED
        self.has_seen_masks = False

    def waves(self, seeds: np.ndarray) -> list[np.ndarray]:
        return in_groups(len(seeds), self._at_once(self.size))

    def _reset(self, seeds: list[int]) -> Iterator[Any]:
        random = np.random.default_rng([seeds[0], self.size])
        self.slots = random.permutation(self.size)[: len(seeds)].tolist()
        by_slot = random.integers(2**31, size=self.size)
        by_slot[self.slots] = seeds
        takes_list = isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv)
        result = self.env.reset(seed=by_slot.tolist() if takes_list else seeds[0])
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError(f"the vector environment's reset() must return (observations, info), found {result!r}.")
        self._arrive(*result)
        self.over = np.zeros(self.size, bool)
        return ((self.observations[slot], self._info(slot)) for slot in self.slots)

    def _step(self, running: Sequence[int], choices: np.ndarray, actions: Sequence[Any]) -> Iterator[Any]:
        slots = [self.slots[episode] for episode in running]
        if not self.autoresets and self.over.any():
            self._arrive(*self.env.reset(options={"reset_mask": self.over}))
        everyone = self._idle_choices(slots, choices)
        everyone[slots] = choices
        observations, *columns, infos = checked_step(self.env.step(self.spec.actions.batch(everyone)))
        self._arrive(observations, infos)
        self.over = _as_flags(columns[-2]) | _as_flags(columns[-1])
        for slot in slots:
            yield self.observations[slot], *[column[slot] for column in columns], self._info(slot)

    def _arrive(self, observations: Any, infos: Any) -> None:
        self.observations, self.infos = list(iterate(self.observation_space, observations)), infos
        self.called_masks: Any = None
        if len(self.observations) != self.size:
            raise InputError(
                f"the vector environment has {self.size} copies, but gave {len(self.observations)} observations."
            )

    def _info(self, slot: int) -> Any:
        return info_of(self.infos, slot, self.size)

    def _mask(self, episode: int, observation: Any, info: Any) -> np.ndarray:
        self.has_seen_masks = True
        return super()._mask(episode, observation, info)

    def _call_mask_method(self, episode: int) -> Any:
        return self._called_mask(self.slots[episode])

    def _called_mask(self, slot: int) -> Any:
        if self.called_masks is None:
            own = attribute(self.env, MASK_METHOD)
            if own is None:
                self.called_masks = call_members(self.env, MASK_METHOD)
            else:
                self.called_masks = own() if callable(own) else own
        return self.called_masks[slot]

    def _idle_choices(self, busy: list[int], like: np.ndarray) -> np.ndarray:
        """Return `[slot, ...]`: the first action that each idle slot allows, and the middle of an interval."""
        actions = self.spec.actions
        first = np.zeros((self.size, *like.shape[1:]), like.dtype)
        draws = np.full((1, *like.shape[1:]), 1e-9)
        for slot in set(range(self.size)) - set(busy) if self.has_seen_masks else ():
            mask = self.observations[slot][MASK_KEY] if self.masks_in_observation else self._info(slot).get(MASK_KEY)
            if mask is None and self.masks_outside_info:
                mask = self._called_mask(slot)
            try:
                first[slot] = actions.sample(actions.certain(first[slot]), draws, actions.read_mask(mask)[None])[0]
            except InputError:
                continue  # An episode that has just ended may allow nothing. Its next action is not taken.
        return first


class TensorActions(VectorWrapper):
    """Gives a simulator that returns tensors its actions as it takes them: on its `device`, or else as arrays."""

    def __init__(self, env: VectorEnv, device: torch.device | None) -> None:
        super().__init__(env)
        self.device = device

    def step(self, actions: Any) -> Any:
        convert = on_host if self.device is None else partial(torch.as_tensor, device=self.device)
        return self.env.step(tree_map(convert, actions))


def checked_step(result: Any) -> Any:
    if not isinstance(result, tuple | list) or len(result) not in (5, 6):
        raise InputError(
            "the vector environment's step() must return (observations, rewards, terminated, truncated, info), "
            f"with optional costs after the rewards; found {result!r}."
        )
    return result


def autoreset_mode(env: Any) -> AutoresetMode:
    return AutoresetMode(stated_autoreset(env) or AutoresetMode.NEXT_STEP)


def stated_autoreset(env: Any) -> Any:
    # Gymnasium writes the mode into the metadata of the members' class, which other vector environments share.
    return getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")


def misses_resets(env: VectorEnv) -> bool:
    """Whether this is an `AsyncVectorEnv` that answers the first step after a reset with a pending autoreset."""
    base = env.unwrapped
    return (
        isinstance(base, AsyncVectorEnv) and not base.shared_memory and autoreset_mode(base) == AutoresetMode.NEXT_STEP
    )


def prepare_vector(env: VectorEnv) -> VectorEnv:
    """Return the vector environment, ready for `VectorBatch`."""
    if misses_resets(env):
        raise InputError(
            "an AsyncVectorEnv with shared_memory=False goes on to autoreset after an explicit reset, which loses a "
            "step. Give it shared_memory=True or autoreset_mode='SameStep', or leave out its wrappers."
        )
    for layer in layers(env):
        if getattr(type(layer), "_add_info", None) is VectorEnv._add_info:
            layer._add_info = partial(add_info, env.num_envs)
    return env if isinstance(env, AsyncVectorEnv) else _with_tensors_if_needed(env)


def _with_tensors_if_needed(env: VectorEnv) -> VectorEnv:
    """An environment that returns tensors may need arrays all the same. Only trying shows."""
    observations = env.reset(seed=0)[0]
    while isinstance(observations, dict | tuple):
        observations = next(iter(observations.values() if isinstance(observations, dict) else observations))
    if not isinstance(observations, torch.Tensor):
        return env
    space = batch_space(copy.deepcopy(env.single_action_space), env.num_envs)
    space.seed(0)
    with_tensors = TensorActions(env, observations.device)
    try:
        with_tensors.step(space.sample())
    except Exception:  # Any other fault comes up again at the first real step.
        return TensorActions(env, None)
    return with_tensors


def _as_flags(column: Any) -> np.ndarray:
    return np.asarray(column.tolist() if hasattr(column, "detach") else column, bool).ravel()
