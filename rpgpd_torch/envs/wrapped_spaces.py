"""What Gymnasium's wrappers hide about an environment's spaces."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv

from rpgpd_torch.envs.layers import layers, members

CHANGES_ACTIONS = gym.ActionWrapper, gym.vector.VectorActionWrapper


def clipped_to(env: Any) -> gym.Space | None:
    """Return the space that a `ClipAction` clips to, unless another wrapper changes the action before it."""
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.vector.ClipAction):
            return layer.env.single_action_space
        if isinstance(layer, gym.wrappers.ClipAction):
            return layer.env.action_space
        if isinstance(layer, CHANGES_ACTIONS):
            return None
    if isinstance(base := layers(env)[-1], AsyncVectorEnv):
        # Its members are in other processes. It found its own spaces in this way too.
        with base.env_fns[0]() as member:
            return clipped_to(member)
    found = [clipped_to(each) for each in members(env)]
    return found[0] if found and all(each == found[0] for each in found) else None


def stacks_frames(env: Any) -> bool:
    """Whether the first axis of each part of the observation is time."""
    every = (layer for each in (env, *members(env)[:1]) for layer in layers(each))
    return any(isinstance(each, gym.wrappers.FrameStackObservation) for each in every)
