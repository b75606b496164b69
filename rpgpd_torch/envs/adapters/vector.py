"""A vector environment that is stepped as a whole: one with wrappers, with processes, or a batched simulator."""

from functools import partial
from typing import Any

import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv, VectorWrapper
from torch.utils._pytree import tree_leaves, tree_map

from rpgpd_torch.arrays import on_host
from rpgpd_torch.envs.adapters.vector_info import add_info
from rpgpd_torch.envs.layers import is_vector, layers, members
from rpgpd_torch.errors import InputError


class TensorActions(VectorWrapper):
    """Gives a simulator that returns tensors its actions on their `device`. It may need arrays: only trying shows."""

    def __init__(self, env: VectorEnv, device: torch.device) -> None:
        super().__init__(env)
        self.forms: list[Any] = [partial(torch.as_tensor, device=device), on_host]

    def reset(self, **options: Any) -> Any:
        self.options = options
        return self.env.reset(**options)

    def step(self, actions: Any) -> Any:
        form = self.forms[0]
        try:
            result = self.env.step(tree_map(form, actions))
        except Exception as error:
            if len(self.forms) == 1:
                raise
            self.env.reset(**self.options)
            try:
                result = self.env.step(tree_map(form := on_host, actions))
            except Exception:
                raise error from None
        self.forms = [form]
        return result


def is_batched_simulator(env: Any) -> bool:
    """Whether a vector environment steps its copies at once, rather than being made of ordinary environments."""
    base = layers(env)[-1]
    has_processes = isinstance(base, AsyncVectorEnv) or "remotes" in vars(base)
    return is_vector(env) and not has_processes and not members(env)


def autoreset_mode(env: Any) -> AutoresetMode | None:
    # Gymnasium writes the mode into the metadata of the members' class, which other vector environments share.
    stated = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
    return AutoresetMode(stated) if stated else None


def shows_last(env: Any) -> bool:
    """Whether the step that ends an episode is known to leave the copy as the episode left it."""
    return autoreset_mode(env) in (AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED)


def resets_itself(env: Any) -> bool:
    """Whether this is a batched simulator that says when a copy begins its next episode."""
    return is_batched_simulator(env) and autoreset_mode(env) in (AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP)


def misses_resets(env: VectorEnv) -> bool:
    """Whether this is an `AsyncVectorEnv` that answers the first step after a reset with a pending autoreset."""
    base = env.unwrapped
    return (
        isinstance(base, AsyncVectorEnv) and not base.shared_memory and autoreset_mode(base) == AutoresetMode.NEXT_STEP
    )


def prepare_vector(env: VectorEnv) -> VectorEnv:
    """Return the vector environment, ready to be played."""
    if misses_resets(env):
        raise InputError(
            "an AsyncVectorEnv with shared_memory=False goes on to autoreset after an explicit reset, which loses a "
            "step. Give it shared_memory=True or autoreset_mode='SameStep', or leave out its wrappers."
        )
    for layer in layers(env):
        if getattr(type(layer), "_add_info", None) is VectorEnv._add_info:
            layer._add_info = partial(add_info, env.num_envs)
    first = None if isinstance(env, AsyncVectorEnv) else tree_leaves(env.reset(seed=0)[0])[0]
    return TensorActions(env, first.device) if isinstance(first, torch.Tensor) else env
