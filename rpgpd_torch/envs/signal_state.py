"""Telling whether a signal keeps state between steps, and giving each episode its own."""

import copy
from collections.abc import Callable
from types import FunctionType
from typing import Any

import gymnasium as gym
from torch import nn

from rpgpd_torch.envs.generators import GENERATORS
from rpgpd_torch.envs.reach import instructions_of, own_functions, reachable

STORES = {"STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}
# The methods and functions that change a container or an iterator.
CHANGES = {
    *("add", "append", "appendleft", "clear", "discard", "extend", "fill", "insert", "next"),
    *("pop", "popleft", "put", "remove", "send", "setattr", "setdefault", "update"),
}
# What copies of a signal go on sharing. A copied generator would give every episode the same numbers.
SHARED = gym.Env, gym.vector.VectorEnv, nn.Module, *GENERATORS


def keeps_state(signal: object) -> bool:
    """Whether any code that the signal can reach changes something outside itself. This errs towards yes."""
    return any(_changes_state(each) for each in own_functions(signal) if each.__name__ != "__init__")


def copier(signal: Any, env: object, shares: Callable[[Any], bool] | None = None) -> Callable[[], Any] | None:
    """Return a function that makes fresh copies of a signal, or None if its state is not in an object of its own.

    Whatever the environment `env` refers to as well is not copied, since the signal may read the simulator there.
    Nor is anything that it `shares`.
    """
    owner = getattr(signal, "__self__", signal)
    if isinstance(owner, (FunctionType, *SHARED)):
        return None
    simulator = {id(each): each for _, each in reachable(env=env)}
    if id(owner) in simulator:
        return None
    parts = [each for _, each in reachable(signal=signal)]
    shared = [each for each in parts if isinstance(each, SHARED) or id(each) in simulator or (shares and shares(each))]

    def fresh() -> Any:
        return copy.deepcopy(signal, {id(each): each for each in shared})

    try:
        fresh()
    except Exception:  # It holds a file, a lock or the like.
        return None
    return fresh


def _changes_state(function: FunctionType) -> bool:
    outer = function.__code__.co_freevars
    return any(
        each.opname in STORES
        or (each.opname == "STORE_DEREF" and each.argval in outer)
        or (each.opname in ("LOAD_METHOD", "LOAD_ATTR", "LOAD_GLOBAL") and each.argval in CHANGES)
        for each in instructions_of(function)
    )
