"""Other libraries' environments as Gymnasium's: OpenAI Gym, Stable-Baselines3, Isaac Lab, ManiSkill and EnvPool.

Their vector environments differ in when they reset a copy, and in how they batch `info`.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv, VectorWrapper
from torch.utils._pytree import tree_leaves, tree_map

from rpgpd_torch.arrays import on_host
from rpgpd_torch.envs.wrappers import attribute, is_env_pool, is_vector, layers, members, takes_seed
from rpgpd_torch.errors import InputError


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
    """Return the vector environment, ready for rollouts."""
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


def add_info(size: int, infos: dict[Any, Any], own: Mapping[Any, Any], slot: int) -> dict[Any, Any]:
    """Stand in for `VectorEnv._add_info`, which casts every value to the first copy's dtype: 0.9 beside 0 is 0."""
    for key, value in own.items():
        if isinstance(value, dict) and key != "final_obs":
            infos[key] = add_info(size, infos.get(key, {}), value, slot)
        else:
            infos[key] = _column_for(infos.get(key), None if key == "final_obs" else value, size)
            infos[key][slot] = value
        infos.setdefault(f"_{key}", np.zeros(size, bool))[slot] = True
    return infos


def info_of(infos: Any, slot: int, size: int) -> Mapping[Any, Any]:
    """Return one copy's `info`. The mask `_key` tells a missing entry from a zero."""
    if isinstance(infos, list | tuple):
        return infos[slot] or {}
    own = {}
    for key, value in infos.items():
        is_mask = isinstance(key, str) and key.startswith("_") and key[1:] in infos
        present = infos.get(f"_{key}")
        if is_mask or (_is_batched(present, size) and not present[slot]):
            continue
        if isinstance(value, Mapping):
            own[key] = info_of(value, slot, size)
        else:
            own[key] = value[slot] if _is_batched(value, size) else value
    return own


def of_the_step(infos: Any, ended: Any) -> Any:
    """Return the step's own `info`, where ManiSkill has moved every copy's to `final_info` and put a reset's on top."""
    final = infos.get("final_info") if isinstance(infos, Mapping) else None
    if not isinstance(final, Mapping):
        return infos
    is_moved = "final_observation" in infos
    moved = {key: each for key, each in final.items() if f"_{key}" not in final and (is_moved or key not in infos)}
    moved = {key: each for key, each in moved.items() if not str(key).startswith("_")}
    if not (moved and ended.any()):
        return infos
    return {**{key: each for key, each in infos.items() if str(key)[1:] not in moved or key[0] != "_"}, **moved}


def _is_batched(value: Any, size: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == size
    return tuple(getattr(value, "shape", ()))[:1] == (size,)


def _column_for(column: np.ndarray | None, value: Any, size: int) -> np.ndarray:
    """Return `column`, widened if need be so that it can hold `value` as it is."""
    entry = np.asarray(value) if isinstance(value, int | float | np.generic | np.ndarray) else None
    if entry is not None and entry.dtype.kind in "biuf":
        if column is None:
            return np.zeros((size, *entry.shape), entry.dtype)
        if column.dtype != object and column.shape[1:] == entry.shape:
            return column.astype(np.result_type(column, entry), copy=False)
    if column is not None and column.dtype == object:
        return column
    return np.fromiter([None] * size if column is None else column, object, size)


class FromBatched(VectorEnv):
    """Isaac Lab resets a copy in the step that ends it, EnvPool in the next one, and ManiSkill alone never does."""

    def __init__(self, env: Any) -> None:
        self.env, self.is_pool = env, is_env_pool(env)
        if self.is_pool and env.config.get("batch_size", 0) not in (0, env.config["num_envs"]):
            raise InputError("this EnvPool is asynchronous. Make it without a batch_size, so that all copies step.")
        self.num_envs = env.config["num_envs"] if self.is_pool else attribute(env, "num_envs")
        prefix = "" if self.is_pool else "single_"
        observed = attribute(env, f"{prefix}observation_space")
        self.single_action_space = attribute(env, f"{prefix}action_space")
        # Isaac Lab's other groups, such as `critic`, hold what a deployed policy cannot see.
        has_groups = isinstance(observed, spaces.Dict) and "policy" in observed.spaces
        self.single_observation_space = spaces.Dict(policy=observed["policy"]) if has_groups else observed
        mode = (attribute(env, "metadata") or {}).get("autoreset_mode")
        if self.is_pool:
            mode = AutoresetMode.NEXT_STEP
        elif attribute(env, "elapsed_steps") is not None or isinstance(env, VectorEnv):
            # ManiSkill's metadata claims an autoreset once any of its environments has been wrapped.
            mode = AutoresetMode.DISABLED
        elif not mode and attribute(env, "is_vector_env"):
            mode = AutoresetMode.SAME_STEP
        self.metadata = {"autoreset_mode": mode}

    def pool_seeds(self) -> Sequence[int]:
        """Return those of an EnvPool's copies. They count up, so pools whose seeds are close share most episodes."""
        config = self.env.config
        return config.get("env_seed") or range(config["seed"], config["seed"] + self.num_envs)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        """EnvPool is seeded when it is made. A copy of ManiSkill can be stepped past its end, so needs no reset."""
        if options:
            return self.latest[0], self.latest[-1]
        return self.env.reset() if self.is_pool else self.env.reset(seed=seed)

    def step(self, actions: Any) -> Any:
        self.latest = self.env.step(actions)
        return self.latest

    def close_extras(self, **options: Any) -> None:
        self.env.close()


class FromOldGym(gym.Env):
    """Takes a `reset` without a seed or without `info`, and a `step` of four values."""

    def __init__(self, env: Any) -> None:
        self.env, self.takes_seed = env, takes_seed(env)
        self.observation_space, self.action_space = map(as_gymnasium_space, (env.observation_space, env.action_space))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if not self.takes_seed and callable(getattr(self.env, "seed", None)):
            self.env.seed(seed)
        result = self.env.reset(seed=seed) if self.takes_seed else self.env.reset()
        is_pair = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
        if is_pair and not (isinstance(self.observation_space, spaces.Tuple) and result in self.observation_space):
            return result
        return result, {}

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        if not isinstance(result, tuple | list) or len(result) != 4:
            return result
        observation, reward, done, info = result
        truncated = bool(done and (info or {}).get("TimeLimit.truncated"))
        return observation, reward, bool(done) and not truncated, truncated, info or {}

    def close(self) -> None:
        if hasattr(self.env, "close"):
            self.env.close()


def as_gymnasium_space(space: Any) -> gym.Space:
    if isinstance(space, gym.Space):
        return space
    match type(space).__name__:
        case "Discrete":
            return spaces.Discrete(space.n, start=getattr(space, "start", 0))
        case "Box":
            return spaces.Box(space.low, space.high, dtype=space.dtype)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(space.nvec)
        case "MultiBinary":
            return spaces.MultiBinary(space.n)
        case "Tuple":
            return spaces.Tuple(map(as_gymnasium_space, space.spaces))
        case "Dict":
            return spaces.Dict([(key, as_gymnasium_space(each)) for key, each in space.spaces.items()])
    raise InputError(f"the environment's spaces must be Gymnasium's or Gym's, found {space!r}.")


class FromVecEnv(VectorEnv):
    """Its `info` is a list with one entry for each copy."""

    def __init__(self, venv: Any) -> None:
        self.venv, self.num_envs = venv, venv.num_envs
        self.single_observation_space = as_gymnasium_space(venv.observation_space)
        self.single_action_space = as_gymnasium_space(venv.action_space)
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        self.venv.seed(seed)
        return self.venv.reset(), self._reset_infos()

    def step(self, actions: Any) -> Any:
        observations, rewards, done, infos = self.venv.step(actions)
        truncated = np.array([bool(each.get("TimeLimit.truncated")) for each in infos]) & done
        infos = [
            {**first, "final_info": info, "final_obs": info.get("terminal_observation")} if over else info
            for info, first, over in zip(infos, self._reset_infos(), done, strict=True)
        ]
        return observations, rewards, done & ~truncated, truncated, infos

    def close_extras(self, **options: Any) -> None:
        self.venv.close()

    def _reset_infos(self) -> list[dict[str, Any]]:
        return list(getattr(layers(self.venv)[-1], "reset_infos", [{}] * self.num_envs))
