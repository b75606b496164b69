"""Whatever the user passed as `env`: making its copies, keeping them and closing them."""

import os
import warnings
import weakref
from collections.abc import Callable
from typing import Any, ClassVar

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from rpgpd_torch.envs.adapters.old_gym import FromOldGym, is_old_gym
from rpgpd_torch.envs.adapters.separate import MemberBatch, SeparateBatch
from rpgpd_torch.envs.adapters.stable_baselines import FromVecEnv, is_vec_env
from rpgpd_torch.envs.adapters.vector import VectorBatch, misses_resets, prepare_vector
from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.envs.generators import digests, find_generators
from rpgpd_torch.envs.layers import layers, members, refuse_running_statistics, registered_ids
from rpgpd_torch.envs.reach import reachable
from rpgpd_torch.envs.registry import portable_specs, register_missing, registered
from rpgpd_torch.errors import InputError

EnvSource = str | FiniteCMDP | gym.Env | VectorEnv | Callable[[], Any]


class Source:
    """The open copies of an environment. A vector environment is one copy, however many episodes it plays at once.

    Attributes:
        width: The most episodes that ordinary environments play at once.
        owned: Whether the copies were made for us. One that the user holds is the only copy, and is never closed.
        kept: Whether the first copy stays open between uses.
        local: Whether workers must not play it, since they would each have a copy.
        generation: How many times a first copy has been made.
        birth: The states of the generators when the latest first copy was new.
    """

    # A licence or a device may allow one copy, and an agent that is done may still hold it.
    _all: ClassVar[weakref.WeakSet["Source"]] = weakref.WeakSet()

    def __init__(self, make: Callable[[], Any], first: Any, width: int, *, owned: bool) -> None:
        self.make, self.owned, self.width = make, owned, width
        self.kept, self.local, self.generation = not owned, False, 0
        self._begin()
        try:
            self._add(first)
        except InputError:
            if owned and hasattr(first, "close"):
                first.close()
            raise
        self.ids = registered_ids(self.envs[0])
        self.adapter: type[SeparateBatch | VectorBatch] = SeparateBatch
        if isinstance(self.envs[0], VectorEnv):
            self.adapter = MemberBatch if _is_bare(self.envs[0]) else VectorBatch
        elif not owned:
            self.width = 1

    def take(self, count: int) -> list[Any]:
        """Return what the adapter steps to play `count` episodes at once, or as many as it can."""
        if not self.envs:
            self._add(_make_first(self.make))
        if self.adapter is MemberBatch:
            return members(self.envs[0])
        while self.adapter is SeparateBatch and len(self.envs) < min(count, self.width):
            self._add_another()
        return self.envs[:count]

    def go_alone(self) -> None:
        """Play one episode at a time from now on, on a copy that no other has disturbed."""
        if self.adapter is SeparateBatch and len(self.envs) > 1:
            self.close()
        self.width = 1

    def release(self) -> None:
        """Close the copies after a use, unless they are kept."""
        self.in_use = False
        if not self.kept:
            self.close()

    def close(self) -> None:
        if self.owned:
            _close_all(self.envs, os.getpid())

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the means to make copies of its own."""
        return {**vars(self), "envs": None, "finaliser": None, "specs": portable_specs(self.ids)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        register_missing(state.pop("specs"))
        vars(self).update(state)
        self._begin()

    def _begin(self) -> None:
        self.envs: list[Any] = []
        self.in_use = False
        self.finaliser = weakref.finalize(self, _close_all, self.envs if self.owned else [], os.getpid())
        self._all.add(self)

    def _add(self, made: Any) -> None:
        env = _adopt(made, self.owned)
        if not self.envs:
            self.birth = digests(find_generators(env=env))
            self.generation += 1
        self.envs.append(env)

    def _add_another(self) -> None:
        count = len(self.envs)
        try:
            made = self.make()
        except Exception as error:
            reason = f"copy {count + 1} of the environment could not be made ({type(error).__name__}: {error})"
        else:
            if not any(layers(made)[-1] is layers(each)[-1] for each in self.envs):
                self._add(made)
                return
            reason = "the environment function returned the same object twice"
            self.owned, self.kept = False, True
            self.finaliser.detach()
        self.width = count
        self.kept |= count == 1
        warnings.warn(f"{reason}, so this goes on as with num_envs={count}.", stacklevel=1)


def open_source(env: Any, width: int) -> Source | FiniteCMDP:
    """Make the first copy. `width` is the setting `num_envs`."""
    if isinstance(env, FiniteCMDP):
        return env
    if not isinstance(env, type) and _is_environment(env):
        return Source(lambda: env, env, width, owned=False)
    make = registered(env, {}) if isinstance(env, str) else env
    if not callable(make):
        raise InputError(
            f"env must be a Gymnasium id, an environment, a function that builds one, or a FiniteCMDP; found {env!r}."
        )
    existing = {id(each): each for _, each in reachable(make=make)}
    first = _make_first(make)
    if isinstance(first, FiniteCMDP):
        return first
    if not _is_environment(first):
        raise InputError(f"the environment function returned {first!r}, not a gymnasium.Env or a FiniteCMDP.")
    if any(id(layers(each)[-1]) in existing for each in (first, *members(first))):
        return Source(lambda: first, first, width, owned=False)
    return Source(make, first, width, owned=True)


def _is_environment(env: Any) -> bool:
    return isinstance(env, gym.Env | VectorEnv) or is_vec_env(env) or is_old_gym(env)


def _is_bare(env: Any) -> bool:
    """Whether the members can be played without the vector environment, which then adds nothing to them."""
    return all(getattr(type(env), name, None) is getattr(SyncVectorEnv, name) for name in ("reset", "step"))


def _adopt(env: Any, owned: bool) -> Any:
    """Return the environment with Gymnasium's interface, or refuse it."""
    if is_vec_env(env):
        env = FromVecEnv(env)
    elif type(env) is AsyncVectorEnv and misses_resets(env) and owned:
        env.close()
        env = SyncVectorEnv(env.env_fns)
    elif not isinstance(env, VectorEnv) and is_old_gym(env):
        env = FromOldGym(env)
    refuse_running_statistics(env)
    return prepare_vector(env) if isinstance(env, VectorEnv) and not _is_bare(env) else env


def _make_first(make: Callable[[], Any]) -> Any:
    try:
        return make()
    except Exception:
        idle = [each for each in Source._all if each.owned and each.envs and not each.in_use]
        if not idle:
            raise
    for each in idle:
        each.close()
    return make()


def _close_all(envs: list[Any], process: int) -> None:
    """A forked process inherits the copies, but they are not its to close."""
    while envs and os.getpid() == process:
        envs.pop().close()
