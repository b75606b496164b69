"""Whatever the user passed as `env`: making, keeping and closing its copies, within limits of memory and time."""

import copy
import faulthandler
import os
import secrets
import signal
import threading
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import psutil
from gymnasium.envs.registration import EnvSpec, load_env_creator
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from rpgpd_torch.envs.adapters import FromBatched, FromOldGym, FromVecEnv, misses_resets, prepare_vector, resets_itself
from rpgpd_torch.envs.reach import digests, find_generators, reachable
from rpgpd_torch.envs.wrappers import (
    KnownModel,
    Registered,
    interface_of,
    layers,
    members,
    refuse_running_statistics,
    registered_ids,
    set_attribute,
    spaces_of,
)
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.description import describe_space, is_laid_out_alike

# Where Linux states a container's limit, in each version of its control groups.
LIMIT_FILES = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"

# Compiled code does not return for a signal. A worker that is stuck this many seconds past the limit is ended.
WORKERS_GRACE = 2.0
is_worker = False

# The seed of the checks' first episode. The first copy is first reset with it, in case it keeps something of that.
FIRST_SEED = int(np.random.default_rng(0).integers(2**31))

EnvSource = str | KnownModel | gym.Env | VectorEnv | Callable[[], Any]


class Copies:
    """The open copies of an environment. A vector environment is one copy, however many episodes it runs at once.

    Args:
        memory: The most bytes that ordinary copies may take together, if that limits their number.
        timeout: The most seconds that a reset may take.

    Attributes:
        kind: Ordinary environments are `separate`, or the `members` of a bare `SyncVectorEnv`. Else it is a `vector`.
        copies, chains: How many episodes one reset starts, and whether each copy is known to go on with another.
        width: The most episodes that ordinary environments run at once.
        owned: Whether the copies were made for us. One that the user holds is the only copy, and is never closed.
        kept: Whether the first copy stays open between uses.
        local: Whether workers must not run it, since they would each have a copy.
        replaceable: Whether a copy that has raised an error makes way for a new one.
        generation: How many times a first copy has been made.
        births: The states of the generators when the latest first and second copies were new.
        spaces: Of the observations and the actions, after the first reset.
        changes: The attributes that have been set in every copy, by path.
    """

    # A licence or a device may allow one copy, and an agent that is done may still hold it.
    _all: ClassVar[weakref.WeakSet["Copies"]] = weakref.WeakSet()

    def __init__(
        self,
        make: Any,
        first: Any,
        width: int,
        *,
        owned: bool,
        memory: float | None = None,
        timeout: float | None = None,
    ) -> None:
        self.make, self.owned, self.width, self.memory, self.timeout = make, owned, width, memory, timeout
        self.kept, self.local, self.replaceable, self.generation = not owned, False, True, 0
        self.births: dict[int, dict[str, str]] = {}
        self.changes: dict[str, Any] = {}
        self._begin()
        try:
            self._add(first)
        except InputError:
            if owned and hasattr(first, "close"):
                first.close()
            raise
        (env,) = self.envs
        self.ids, self.spaces = registered_ids(env), copy.deepcopy(spaces_of(env))
        self.kind = "separate" if not isinstance(env, VectorEnv) else "members" if _is_bare(env) else "vector"
        self.copies = env.num_envs if self.kind == "vector" else 1
        self.chains = self.kind == "vector" and resets_itself(env)
        if self.kind == "separate" and not owned:
            self.width = 1
        if any(isinstance(each, FromBatched) for each in layers(env)):  # Isaac Lab allows one in a process's life.
            self.kept, self.replaceable = True, False

    def take(self, count: int) -> list[Any]:
        """Return what a rollout steps to run `count` episodes at once, or as many as it can."""
        if not self.envs:
            self._add(_make_first(self.make))
        if self.kind == "members":
            return members(self.envs[0])
        while self.kind == "separate" and len(self.envs) < min(count, self.width):
            self._add_another()
        return self.envs[:count]

    def change(self, path: str, value: Any) -> list[Any]:
        """Set an attribute in the open copies and in all later ones; return what `set_attribute` does."""
        former = [each for env in self.envs for each in set_attribute(env, path, value)]
        self.changes = {**{each: old for each, old in self.changes.items() if each != path}, path: value}
        return former

    def changed_space(self) -> str | None:
        """Say how a space is no longer the one that the policy has. The bounds of observations may move."""
        for env in (members(self.envs[0]) if self.kind == "members" else self.envs)[:2]:
            for role, before, now in zip(("observation", "action"), self.spaces, spaces_of(env), strict=True):
                if before != now and (role == "action" or not is_laid_out_alike(*map(describe_space, (before, now)))):
                    return f"{role} space has changed from {before} to {now}"
        return None

    def discard(self, env: Any) -> None:
        """Close a copy that an error may have left broken, if a new one can take its place."""
        for each in list(self.envs) if self.owned and self.replaceable and not self.local else ():
            if layers(each)[-1] is layers(env)[-1]:
                self.envs.remove(each)
                with suppress(Exception):
                    limited(each.close, self.timeout)()

    def go_alone(self) -> None:
        """Run one episode at a time from now on, on a copy that no other has disturbed."""
        if self.kind == "separate" and len(self.envs) > 1:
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
        return {**vars(self), "envs": None, "finaliser": None, "specs": list(map(_portable_spec, self.ids))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for spec in state.pop("specs"):
            gym.registry.setdefault(spec.id, spec)
        vars(self).update(state)
        self._begin()

    def _begin(self) -> None:
        self.envs: list[Any] = []
        self.in_use = False
        self.finaliser = weakref.finalize(self, _close_all, self.envs if self.owned else [], os.getpid())
        self._all.add(self)

    def _add(self, made: Any) -> None:
        """The first two copies are reset at once, since some take up their spaces, generators and memory only then."""
        env, position = _adopt(made, self.owned), len(self.envs)
        for path, value in self.changes.items():
            set_attribute(env, path, value)
        if position < 2:
            born = digests(find_generators(env=env))
            if not isinstance(env, VectorEnv):
                with suppress(Exception):  # The checks come upon a fault again, and name it.
                    limited(env.reset, self.timeout)(seed=secrets.randbits(31) if self.generation else FIRST_SEED)
            self.births[position] = digests(find_generators(env=env)) | born
            self.generation += position == 0
        self.envs.append(env)

    def _add_another(self) -> None:
        count = len(self.envs)
        before = resident_memory() if count == 1 and self.memory else 0
        try:
            made = self.make()
        except Exception as error:
            reason = f"copy {count + 1} of the environment could not be made ({type(error).__name__}: {error})"
        else:
            base = layers(made)[-1]
            if not any(layers(each)[-1] is base for each in self.envs):
                self._add(made)
                if before:
                    self._fit_in_memory(resident_memory() - before)
                return
            reason = "the environment function returned the same object twice"
            self.owned, self.kept = False, True
            self.finaliser.detach()
        self._narrow(count, reason)

    def _fit_in_memory(self, size: int) -> None:
        memory, self.memory = self.memory or 0, None
        if size * self.width > memory:
            reason = f"a copy of the environment takes {size / 1e6:,.0f} MB, and all may take {memory / 1e6:,.0f} MB"
            self._narrow(max(int(memory / size), 1), reason)
            while len(self.envs) > self.width:
                self.envs.pop().close()

    def _narrow(self, width: int, reason: str) -> None:
        self.width, self.kept = width, self.kept or width == 1
        warnings.warn(f"{reason}, so this goes on as with num_envs={width}.", stacklevel=1)


def open_source(env: Any, width: int, memory: float | None, timeout: float | None) -> Copies | KnownModel:
    """Make the first copy. The other arguments are those of `Copies`."""
    if isinstance(env, KnownModel):
        return env
    if not isinstance(env, type) and interface_of(env):
        return Copies(lambda: env, env, width, owned=False, timeout=timeout)
    make = Registered(env, {}) if isinstance(env, str) else env
    if not callable(make):
        raise InputError(
            f"env must be a Gymnasium id, an environment, a function that builds one, or a FiniteCMDP; found {env!r}."
        )
    existing = {id(each): each for _, each in reachable(make=make)}
    first = _make_first(make)
    if isinstance(first, KnownModel):
        return first
    if not interface_of(first):
        raise InputError(f"the environment function returned {first!r}, not a gymnasium.Env or a FiniteCMDP.")
    if any(id(layers(each)[-1]) in existing for each in (first, *members(first))):
        return Copies(lambda: first, first, width, owned=False, timeout=timeout)
    return Copies(make, first, width, owned=True, memory=memory, timeout=timeout)


def _is_bare(env: Any) -> bool:
    """Whether the members can be run without the vector environment, which then adds nothing to them."""
    return all(getattr(type(env), name, None) is getattr(SyncVectorEnv, name) for name in ("reset", "step"))


def _adopt(env: Any, owned: bool) -> Any:
    """Return the environment with Gymnasium's interface, or refuse it."""
    adapter = {"vec_env": FromVecEnv, "batched": FromBatched, "old_gym": FromOldGym}.get(str(interface_of(env)))
    if adapter:
        env = adapter(env)
    elif type(env) is AsyncVectorEnv and misses_resets(env) and owned:
        env.close()
        env = SyncVectorEnv(env.env_fns)
    refuse_running_statistics(env)
    return prepare_vector(env) if isinstance(env, VectorEnv) and not _is_bare(env) else env


def _make_first(make: Callable[[], Any]) -> Any:
    try:
        return make()
    except Exception:
        idle = [each for each in Copies._all if each.owned and each.envs and not each.in_use]
        if not idle:
            raise
    for each in idle:
        each.close()
    return make()


def _close_all(envs: list[Any], process: int) -> None:
    """A forked process inherits the copies, but they are not its to close."""
    while envs and os.getpid() == process:
        envs.pop().close()


def _portable_spec(name: str) -> EnvSpec:
    """Return the registry's entry in a form that serves a process which never ran the user's script."""
    spec = gym.registry[name]
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        creator: Any = load_env_creator(spec.entry_point)
        return replace(spec, entry_point=creator)
    return spec


def total_memory() -> int:
    """Return the machine's bytes, or its container's if those are fewer."""
    limits = [psutil.virtual_memory().total]
    for path in LIMIT_FILES:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_bytes()))
    return min(limits)


def resident_memory() -> int:
    """Return the bytes that this process holds, with the processes that it has started."""
    own, held = psutil.Process(), 0
    for process in (own, *own.children(recursive=True)):
        with suppress(psutil.Error):
            held += process.memory_info().rss
    return held


def require_enforceable(seconds: float | None) -> None:
    if seconds is not None and not _has_alarm():
        raise InputError(
            "step_timeout cannot be enforced on Windows or outside the main thread, except on workers. Set workers=1."
        )


def _has_alarm() -> bool:
    return hasattr(signal, "SIGALRM") and threading.current_thread() is threading.main_thread()


def limited(function: Callable[..., Any], seconds: float | None) -> Callable[..., Any]:
    """Return the function, made to raise `TimeoutError` after that many seconds."""
    return function if seconds is None else partial(_call, function, seconds)


def _call(function: Callable[..., Any], seconds: float, *arguments: Any, **options: Any) -> Any:
    def expire(number: int, frame: Any) -> None:
        raise TimeoutError(f"the environment did not answer within the step_timeout of {seconds:g} s.")

    if is_worker:
        faulthandler.dump_traceback_later(seconds + WORKERS_GRACE, exit=True, file=2)
    if has_alarm := _has_alarm():
        handler = signal.signal(signal.SIGALRM, expire)
        # It rings again, in case the simulator catches the error and goes on waiting.
        timer = signal.setitimer(signal.ITIMER_REAL, seconds, seconds)
    try:
        return function(*arguments, **options)
    finally:
        if has_alarm:
            signal.setitimer(signal.ITIMER_REAL, *timer)
            signal.signal(signal.SIGALRM, handler)
        if is_worker:
            faulthandler.cancel_dump_traceback_later()
