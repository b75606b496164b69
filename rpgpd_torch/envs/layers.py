"""Looking through an environment's wrappers and members: for attributes and running statistics."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv

from rpgpd_torch.errors import InputError

MASK_METHOD = "action_masks"


def layers(env: Any) -> list[Any]:
    """Return the environment and everything that it wraps, outermost first."""
    found = [env]
    while inner := _wrapped_by(found[-1]):
        found += inner
    return found


def is_vector(env: Any) -> bool:
    """Whether this is a vector environment, or one under a wrapper of the checks."""
    return isinstance(env.env if type(env).__module__.startswith(f"{__package__}.checks") else env, VectorEnv)


def members(env: Any) -> list[Any]:
    """Return the ordinary environments of which a vector environment is made, if they are in this process."""
    base = layers(env)[-1]
    inner = vars(base).get("envs") if is_vector(env) else None
    return list(inner) if isinstance(inner, list) and len(inner) == env.num_envs else []


def attribute(env: Any, name: str) -> Any:
    """Return the outermost layer's attribute of that name, or None."""
    return next((getattr(each, name) for each in layers(env) if hasattr(each, name)), None)


def member_attribute(env: Any, name: str, *, read: bool = True) -> list[Any] | None:
    """Return an attribute of each member, wherever they run, or None unless all have it.

    Args:
        read: Whether the values are wanted. Fetching a method from another process would call it.
    """
    base = layers(env)[-1]
    if local := members(env):
        values = [attribute(each, name) for each in local]
        return None if any(each is None for each in values) else values
    # Asking a process for an attribute that it lacks would end it.
    if isinstance(base, AsyncVectorEnv):
        present = all(base.call("has_wrapper_attr", name))
    else:
        present = hasattr(base, "has_attr") and base.has_attr(name)
    if not present:
        return None
    return list(base.get_attr(name)) if read else []


def call_members(env: Any, name: str, *arguments: Any) -> list[Any]:
    base = layers(env)[-1]
    if local := members(env):
        return [attribute(each, name)(*arguments) for each in local]
    return list((base.call if isinstance(base, AsyncVectorEnv) else base.env_method)(name, *arguments))


def owners_of(env: Any, name: str) -> list[Any]:
    """Return where an attribute lives: the outermost layer that has it, or else that of each member."""
    holders = [each for each in (*layers(env), getattr(layers(env)[-1], "unwrapped", None)) if hasattr(each, name)]
    # Stable-Baselines3's wrappers answer for what they wrap.
    own = [each for each in holders if name in getattr(each, "__dict__", ()) or hasattr(type(each), name)]
    return own[:1] or holders[-1:] or [owner for each in members(env) for owner in owners_of(each, name)]


def registered_ids(env: Any) -> set[str]:
    specs = [vars(layers(each)[-1]).get("spec") for each in (env, *members(env))]
    return {each.id for each in specs if each is not None and getattr(each, "id", None) in gym.registry}


def refuse_running_statistics(env: Any) -> None:
    """Such a wrapper's statistics are not saved with the policy, so the certified policy could not be deployed."""
    for layer in (layer for each in (env, *members(env)) for layer in layers(each)):
        if fault := _statistics_fault(layer):
            raise InputError(f"the wrapper {type(layer).__name__} {fault}")
    if isinstance(env, VectorEnv) and not members(env):
        if member_attribute(env, "return_rms", read=False) is not None:
            raise InputError(f"the members' wrapper NormalizeReward {_SCALES_REWARDS}")
        if any(member_attribute(env, "update_running_mean") or ()):
            raise InputError(f"the members' wrapper NormalizeObservation {_MOVES_OBSERVATIONS}")


_SCALES_REWARDS = (
    "scales rewards by running statistics, so the return would not be in true units. "
    "Remove it: training finds the scale of every signal."
)
_MOVES_OBSERVATIONS = (
    "keeps running statistics of the observations, which would not be saved with the policy. Remove it, since the "
    "built-in features normalise their inputs, or freeze its statistics."
)


def _statistics_fault(layer: Any) -> str | None:
    own = vars(layer)
    if ("return_rms" in own or "ret_rms" in own) and own.get("norm_reward", True):
        return _SCALES_REWARDS
    is_frozen = not own.get("_update_running_mean", own.get("training", True))
    return _MOVES_OBSERVATIONS if "obs_rms" in own and own.get("norm_obs", True) and not is_frozen else None


def _wrapped_by(env: Any) -> list[Any]:
    """An ordinary environment may keep another as a part, under the same name. That one is not a layer."""
    is_wrapper = any(
        "Wrapper" in each.__name__ or each.__module__.startswith(__package__) for each in type(env).__mro__
    )
    own = getattr(env, "__dict__", {}) if is_wrapper else {}
    return [own[name] for name in ("env", "venv") if name in own][:1]
