"""Looking through an environment's wrappers and members: for its interface, attributes, spaces and horizon."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import pairwise
from operator import setitem
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, VectorEnv
from gymnasium.wrappers import TimeLimit

from rpgpd_torch.envs.reach import reseeded
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.spaces.leaves import leaves_of

MASK_METHOD = "action_masks"
CHANGES_ACTIONS = gym.ActionWrapper, gym.vector.VectorActionWrapper
# EnvPool's limit where there is none.
ENDLESS = 2**31 - 1

_SCALES_REWARDS = (
    "scales rewards by running statistics, so the return would not be in true units. "
    "Remove it: training finds the scale of every signal."
)
_MOVES_OBSERVATIONS = (
    "keeps running statistics of the observations, which would not be saved with the policy. Remove it, since the "
    "built-in features normalise their inputs, or freeze its statistics."
)


class KnownModel:
    """A problem that is given as its model. It is sampled with tensors, and has no copies to step."""

    horizon: int


class SeededWrapper:
    """Wraps an environment of any kind. While it is called, the generators from `find` follow from the seed."""

    def __init__(self, env: Any, find: Callable[[], list[Any]], after_reset: Callable[[], None] | None = None) -> None:
        self.env, self.find, self.after_reset = env, find, after_reset

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)

    def reset(self, **options: Any) -> Any:
        if "seed" in options:
            self.seeds = np.random.default_rng(options["seed"])
        with reseeded(self.find(), int(self.seeds.integers(2**31))):
            result = self.env.reset(**options)
        self.pinned = self.find()
        if self.after_reset and "seed" in options:
            self.after_reset()
        return result

    def step(self, action: Any) -> Any:
        with reseeded(self.pinned, int(self.seeds.integers(2**31))):
            return self.env.step(action)


def layers(env: Any) -> list[Any]:
    """Return the environment and everything that it wraps, outermost first."""
    own = getattr(env, "__dict__", {})
    inner = own.get("env", own.get("venv"))
    kind: type = type(env)
    # An ordinary environment may keep another as a part, under the same name. That one is not a layer.
    return [env, *layers(inner)] if inner is not None and _is_wrapper(kind) else [env]


@lru_cache
def _is_wrapper(kind: type) -> bool:
    return any("Wrapper" in each.__name__ or each.__module__.startswith(__package__) for each in kind.__mro__)


def interface_of(env: Any) -> Literal["gymnasium", "vec_env", "batched", "old_gym"] | None:
    """Return whose interface an environment has, or None if it is not one. All but Gymnasium's need an adapter."""
    if not isinstance(env, VectorEnv) and all(hasattr(type(env), name) for name in ("step_async", "env_method")):
        return "vec_env"
    has_methods = all(hasattr(env, name) for name in ("reset", "step", "observation_space", "action_space"))
    if not (has_methods or isinstance(env, gym.Env | VectorEnv)):
        return None
    if is_env_pool(env) or _is_batched(env):
        return "batched"
    if isinstance(env, VectorEnv | gym.Wrapper) or (isinstance(env, gym.Env) and takes_seed(env)):
        return "gymnasium"
    return "old_gym"


def _is_batched(env: Any) -> bool:
    if isinstance(env, VectorEnv):
        return getattr(env, "auto_reset", None) is False
    single, whole = attribute(env, "single_observation_space"), getattr(env, "observation_space", None)
    if not (isinstance(single, gym.Space) and isinstance(whole, gym.Space)):
        return False
    # A wrapper may have made an ordinary environment of it.
    return next(leaves_of(whole)).shape in {(attribute(env, "num_envs"), *each.shape) for each in leaves_of(single)}


def is_env_pool(env: Any) -> bool:
    return hasattr(env, "async_reset") and isinstance(getattr(env, "config", None), dict) and "num_envs" in env.config


def takes_seed(env: Any) -> bool:
    """Wrappers pass on any argument, so the innermost `reset` decides."""
    parameters = inspect.signature(layers(env)[-1].reset).parameters.values()
    return any(each.name == "seed" or each.kind == each.VAR_KEYWORD for each in parameters)


def spaces_of(env: Any) -> tuple[Any, Any]:
    """Return the spaces of one copy's observations and actions."""
    prefix = "single_" if isinstance(env, VectorEnv) else ""
    names = f"{prefix}observation_space", f"{prefix}action_space"
    for name in names:
        if not isinstance(space := getattr(env, name, None), gym.Space):
            raise InputError(f"the environment's {name} must be a Gymnasium space, found {space!r}.")
    return getattr(env, names[0]), getattr(env, names[1])


def is_vector(env: Any) -> bool:
    return isinstance(env.env if isinstance(env, SeededWrapper) else env, VectorEnv)


def members(env: Any) -> list[Any]:
    """Return the ordinary environments of which a vector environment is made, if they are in this process."""
    base = layers(env)[-1]
    inner = vars(base).get("envs") if is_vector(env) else None
    return list(inner) if isinstance(inner, list) and len(inner) == env.num_envs else []


def all_layers(env: Any) -> list[Any]:
    """Return the layers of an environment, and those of its members."""
    return [layer for each in (env, *members(env)) for layer in layers(each)]


def attribute(env: Any, name: str) -> Any:
    """Return the outermost layer's attribute of that name, or None."""
    return next((getattr(each, name) for each in layers(env) if hasattr(each, name)), None)


def called_mask(env: Any) -> Any:
    """Return what the environment's `action_masks` gives, or else that of each of its members."""
    if (masks := attribute(env, MASK_METHOD)) is None:
        return call_members(env, MASK_METHOD) if is_vector(env) else None
    return masks() if callable(masks) else masks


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
    for layer in all_layers(env):
        if fault := _statistics_fault(layer):
            raise InputError(f"the wrapper {type(layer).__name__} {fault}")
    if isinstance(env, VectorEnv) and not members(env):
        if member_attribute(env, "return_rms", read=False) is not None:
            raise InputError(f"the members' wrapper NormalizeReward {_SCALES_REWARDS}")
        if any(member_attribute(env, "update_running_mean") or ()):
            raise InputError(f"the members' wrapper NormalizeObservation {_MOVES_OBSERVATIONS}")


def _statistics_fault(layer: Any) -> str | None:
    own = vars(layer)
    if ("return_rms" in own or "ret_rms" in own) and own.get("norm_reward", True):
        return _SCALES_REWARDS
    is_frozen = not own.get("_update_running_mean", own.get("training", True))
    return _MOVES_OBSERVATIONS if "obs_rms" in own and own.get("norm_obs", True) and not is_frozen else None


def set_attribute(env: Any, path: str, value: Any) -> list[Any]:
    """Set an attribute, or one such as `config.gravity` inside it. Return its former values in this process."""
    *parents, name = path.split(".")
    owners, former = owners_of(env, path.partition(".")[0]), []
    if not owners and not parents and member_attribute(env, name, read=False) is not None:
        call_members(env, "set_wrapper_attr", name, value)
        return []
    for owner in owners or layers(env)[-1:]:
        holder = reduce(_entry, parents, owner)
        former.append(_entry(holder, name))
        assign: Any = setitem if isinstance(holder, Mapping) else setattr
        try:
            assign(holder, name, copy.deepcopy(value))
        except AttributeError as error:
            raise InputError(f"the environment's '{path}' cannot be set: {error}") from error
    return former


def _entry(holder: Any, name: str) -> Any:
    names = holder if isinstance(holder, Mapping) else dir(holder)
    if name not in names and (isinstance(holder, Mapping) or not hasattr(holder, name)):
        raise InputError(f"{type(holder).__name__} has no '{name}' to set.{suggest(name, map(str, names))}")
    return holder[name] if isinstance(holder, Mapping) else getattr(holder, name)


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
    return any(isinstance(each, gym.wrappers.FrameStackObservation) for each in all_layers(env))


@dataclass(frozen=True)
class Registered:
    """Makes a registered environment when it is called. The horizon takes the place of its time limit."""

    id: str
    kwargs: dict[str, Any]

    def __call__(self) -> gym.Env:
        try:
            # Gymnasium's own checker and time limit take only five-value steps, and a rollout needs neither.
            env = gym.make(self.id, **{"disable_env_checker": True, **self.kwargs})
        except (gym.error.Error, TypeError, KeyError, ValueError, ImportError) as error:
            raise InputError(f"env '{self.id}' cannot be made: {type(error).__name__}: {error}") from error
        return env if self.kwargs.get("max_episode_steps") else _without_time_limit(env)


def _without_time_limit(env: Any) -> gym.Env:
    """Take Gymnasium's limit out once all is built, since an environment's own wrappers may read theirs from it."""
    registered = gym.registry[env.unwrapped.spec.id].max_episode_steps
    for outer, layer in pairwise([None, *layers(env)]):
        if type(layer) is TimeLimit and layer._max_episode_steps == registered:
            if outer is None:
                return layer.env
            env.spec  # noqa: B018  Each wrapper keeps the spec that it has now, with the limit.
            outer.env = layer.env
            break
    return env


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
    if isinstance(env, KnownModel):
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
