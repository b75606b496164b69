"""The horizon, and where it comes from."""

from typing import Any, Literal, NamedTuple

import gymnasium as gym
from gymnasium.vector import VectorEnv

from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.envs.layers import layers, member_attribute, members, registered_ids
from rpgpd_torch.errors import InputError

# EnvPool's limit where there is none.
ENDLESS = 2**31 - 1


class Horizon(NamedTuple):
    """Unless it is `given`, it stands for whole episodes. `limit` is the environment's own, if one was found."""

    steps: int
    source: Literal["given", "time limit", "registry"]
    limit: int | None


def horizon_of(env: Any, given: int | None, *, stored: bool = False) -> Horizon:
    """Return the horizon that is `given`, or else the time limit, or else the one that the id is registered with.

    Args:
        stored: Whether `given` is from a run that has no record of its source. It may then have been found here.
    """
    if isinstance(env, FiniteCMDP):
        return Horizon(given or env.horizon, "time limit" if given in (None, env.horizon) else "given", env.horizon)
    declared = _declared_limit(env)
    if declared and given is not None and declared < given:
        raise InputError(
            f"horizon is {given}, but the environment's time limit ends episodes after {declared} steps. "
            "Lower the horizon or raise the limit."
        )
    usual = max((gym.registry[each].max_episode_steps or 0 for each in registered_ids(env)), default=0)
    limit = declared or _makers_limit(env)
    if not (steps := int(given or limit or usual)):
        raise InputError("the environment has no time limit. Give a horizon: the most steps in an episode.")
    if given and not (stored and steps in (limit, declared or usual)):
        return Horizon(steps, "given", limit or usual or None)
    return Horizon(steps, "time limit" if steps == limit else "registry", limit or usual)


def _declared_limit(env: Any) -> int | None:
    """Return the limit in any of Gymnasium's own forms."""
    if not isinstance(env, VectorEnv):
        limits = (each for each in layers(env) if any(kind.__name__ == "TimeLimit" for kind in type(each).__mro__))
        return min(filter(None, (vars(each).get("_max_episode_steps") for each in limits)), default=None)
    by_member = [_declared_limit(each) for each in members(env)] or member_attribute(env, "_max_episode_steps")
    if by_member:
        return max(filter(None, by_member)) if all(by_member) else None
    base = layers(env)[-1]
    spec = getattr(base, "spec", None)
    stated = getattr(spec, "kwargs", {}).get("max_episode_steps") or getattr(spec, "max_episode_steps", None)
    return getattr(base, "max_episode_steps", None) or stated


def _makers_limit(env: Any) -> int | None:
    """Return a batched simulator's limit, where ManiSkill, Isaac Lab or EnvPool keeps it."""
    inner = getattr(layers(env)[-1], "_env", None)
    for layer in [*layers(env), *(layers(inner) if inner else ())] if isinstance(env, VectorEnv) else ():
        places = (layer, "_max_episode_steps"), (layer, "max_episode_length")
        for owner, name in (*places, (getattr(getattr(layer, "spec", None), "config", None), "max_episode_steps")):
            if isinstance(limit := getattr(owner, name, None), int) and 0 < limit < ENDLESS:
                return limit
    return None
