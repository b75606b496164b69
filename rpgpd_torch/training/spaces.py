"""How a problem's spaces are read, given its settings, and which spaces the learner refuses."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import VectorEnv

from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.envs.wrapped_spaces import clipped_to, stacks_frames
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.settings import references
from rpgpd_torch.settings.schema import Settings
from rpgpd_torch.spaces.action_kinds import MOST_OPTIONS, is_unbounded, read_actions, within_range
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.leaves import leaves_of
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.spaces.simplex import Simplex

# The random actions on which a Box's own `contains` is tried.
TRIED = 64


def spaces_of(env: Any) -> tuple[Any, Any]:
    """Return the spaces of one copy's observations and actions."""
    if isinstance(env, FiniteCMDP):
        return Discrete(env.states), Discrete(env.actions)
    return _space_of(env, "observation"), _space_of(env, "action")


def actions_of(env: Any, settings: Settings) -> Actions:
    space = spaces_of(env)[1]
    if settings.action_range is None and is_unbounded(space):
        space = clipped_to(env) or space
    return read_actions(within_range(space, settings.action_range), settings.action_grid)


def rows_of(env: Any, settings: Settings) -> Rows:
    """Return the observations as a network reads them."""
    space, actions = spaces_of(env)
    if settings.action_features is not None and not isinstance(actions, Discrete):
        raise InputError(f"action_features describe the actions of a Discrete space, but the space is {actions}.")
    key = queue_key(space, settings.action_features)
    if key is not None and (space[key].shape or [None])[0] != actions.n:
        raise InputError(
            f"action_features: the observation's '{key}' must have a row for each of {actions.n} actions, but its "
            f"space is {space[key]}."
        )
    rows = Rows(space, key)
    if stacks_frames(env):
        rows.pictures = [leaf for leaf in rows.pictures if len(leaf.shape) > 2]
    return rows


def queue_key(observations: gym.Space, given: Any) -> str | None:
    """Return `action_features` if it is a key of the observation, and None if it stands for an array."""
    keys = list(observations.spaces) if isinstance(observations, Dict) else []
    if not isinstance(given, str) or (references.is_reference(given) and given not in keys):
        return None
    if given not in keys:
        raise InputError(
            f"action_features must be an array [action, feature], or a key of a Dict observation, but '{given}' is "
            f"not in {observations!s:.300}.{suggest(given, keys)}"
        )
    return given


def require_learnable(actions: Actions, own: gym.Space, settings: Settings) -> None:
    """Refuse a space that a user's controller can play, but a policy cannot. `own` is the environment's."""
    if actions.options > MOST_OPTIONS and settings.action_features is None:
        raise InputError(
            f"the action space {actions.space} has more values than the limit of {MOST_OPTIONS:,} for actions that are "
            "learnt one by one. Describe them with action_features, or split the space with MultiDiscrete."
        )
    for at, leaf in enumerate(leaves_of(own)):
        if leaf.is_box and type(leaf.space).contains not in (Box.contains, Simplex.contains):
            draws = np.random.default_rng(0).random((TRIED, *actions.choice_shape))
            tried = actions.parts(actions.sample(actions.uniform(TRIED), draws))[at]
            for action in (each for each in tried if not leaf.space.contains(each)):
                raise InputError(
                    f"the action space {type(leaf.space).__name__} does not contain {action}, although that is within "
                    "its bounds, and a policy knows only those. For shares that sum to one, use "
                    f"rpgpd_torch.Simplex({leaf.width}). Otherwise take any action of a Box, and correct it in step()."
                )


def _space_of(env: Any, role: str) -> Any:
    name = f"single_{role}_space" if isinstance(env, VectorEnv) else f"{role}_space"
    space = getattr(env, name, None)
    if not isinstance(space, gym.Space):
        raise InputError(f"the environment's {name} must be a Gymnasium space, found {space!r}.")
    return space
