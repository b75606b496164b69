"""A source's spaces as a policy reads them: a table or a network's rows, its actions, and their features."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from rpgpd_torch.config import references
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.constraints import Spending
from rpgpd_torch.envs.wrappers import clipped_to, spaces_of, stacks_frames
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.spaces.actions import (
    MOST_OPTIONS,
    Actions,
    JointActions,
    boxes_of,
    is_unbounded,
    read_actions,
    within_range,
)
from rpgpd_torch.spaces.leaves import leaves_of
from rpgpd_torch.spaces.observations import Indexer, Rows, count_values
from rpgpd_torch.spaces.simplex import Simplex

# A finite space other than Discrete gets a table by default while stages × states × actions stays within this.
SMALL_TABLE = 1_000_000
# The random actions on which a Box's own `contains` is tried.
TRIED = 64


def actions_of(env: Any, settings: Settings) -> Actions:
    space = spaces_of(env)[1]
    if settings.action_range is None and is_unbounded(space):
        space = clipped_to(env) or space
    return read_actions(within_range(space, settings.action_range), settings.action_grid)


def wants_table(space: gym.Space, actions: Actions, horizon: int, spending: Spending, settings: Settings) -> bool:
    """Whether the policy is a table of the observations in this `space`, and not a network."""
    if settings.history > 1 or settings.action_features is not None:
        if settings.features == "one_hot":
            raise InputError("history and action_features need a network, not features 'one_hot'. Leave it unset.")
        return False
    listed = isinstance(actions, JointActions) and actions.options <= MOST_OPTIONS
    if settings.features == "one_hot" and not listed:
        raise InputError(
            f"features 'one_hot' needs at most 1,024 actions, but the action space is {actions.space}. "
            "Leave features unset, or give a Box a coarse action_grid."
        )
    if settings.features is not None or settings.pretrained is not None or settings.critic == "mlp" or not listed:
        return settings.features == "one_hot"
    size = count_values(space)
    return isinstance(space, Discrete) or (
        size is not None and horizon * size * spending.cells * actions.options <= SMALL_TABLE
    )


def rows_of(env: Any, settings: Settings) -> Rows:
    """Return an environment's observations as a network reads them."""
    rows = rows_in(*spaces_of(env), settings)
    if stacks_frames(env):
        rows.pictures = [leaf for leaf in rows.pictures if len(leaf.shape) > 2]
    return rows


def rows_in(space: Any, actions: Any, settings: Settings) -> Rows:
    """Return the observations of that `space` as a network reads them, with any queue of the actions' features."""
    if settings.action_features is not None and not isinstance(actions, Discrete):
        raise InputError(f"action_features describe the actions of a Discrete space, but the space is {actions}.")
    key = _queue_key(space, settings.action_features)
    if key is not None and (space[key].shape or [None])[0] != actions.n:
        raise InputError(
            f"action_features: the observation's '{key}' must have a row for each of {actions.n} actions, but its "
            f"space is {space[key]}."
        )
    return Rows(space, key)


def _queue_key(observations: gym.Space, given: Any) -> str | None:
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


def settings_of(policy: Policy) -> dict[str, Any]:
    """Return the settings under which a problem is read as the policy reads it."""
    space, is_table = policy.actions.space, isinstance(policy.observations, Indexer)
    keys: dict[str, Any] = {"features": "one_hot" if is_table else "mlp", "action_grid": policy.actions.grid}
    keys["history"] = policy.history
    if boxes := [leaf.space for leaf in boxes_of(space)]:
        keys["action_range"] = [
            [x for box in boxes for x in getattr(box, end).ravel().tolist()] for end in ("low", "high")
        ]
    return keys
