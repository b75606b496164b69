"""Numbers in an environment that build up from episode to episode, such as wear or a place in a data set.

They may take hundreds of episodes to show in a cost, so a few replays would miss them.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from rpgpd_torch.envs.reach import instructions_of, is_own, own_functions, reachable, variables_of

READS = "LOAD_ATTR", "LOAD_GLOBAL", "LOAD_DEREF"
# Infinities, NaN and integers that no float can hold are beyond this.
LARGEST = 1e30


def read_numbers(env: object) -> dict[str, float]:
    """Return the numbers that the user's objects, classes and functions hold, by path. Time stamps are left out."""
    found, clocks = {}, (time.time(), time.monotonic(), time.perf_counter())
    for path, owner in reachable(env=env):
        kind = owner if isinstance(owner, type | FunctionType) else type(owner)
        if is_own(kind.__module__):
            values = variables_of(owner) if isinstance(owner, FunctionType) else getattr(owner, "__dict__", {}).items()
            for name, value in values:
                is_stamp = isinstance(value, float) and any(0 <= now - value < 1 for now in clocks)
                if is_number(value, int, float, np.integer, np.floating) and not is_stamp:
                    found[f"{path}.{name}"] = float(value)
    return found


def holder(env: object, paths: Sequence[str]) -> Callable[[], None] | None:
    """Return a function that sets these numbers back to what they are now; None unless all are attributes."""
    owners = dict(reachable(env=env))
    places = [(owners.get(path), name) for path, _, name in (each.rpartition(".") for each in paths)]
    held = [(owner, name, getattr(owner, name)) for owner, name in places if hasattr(owner, name)]

    def set_back() -> None:
        for each in held:
            setattr(*each)

    return set_back if 0 < len(held) == len(paths) else None


def is_number(value: Any, *kinds: type) -> bool:
    """Whether a value is a finite number of one of these kinds, and not a flag."""
    is_kind = issubclass(type(value), kinds) and not isinstance(value, bool)
    return is_kind and -LARGEST < value < LARGEST


def building_up(env: object, history: Sequence[dict[str, float]]) -> list[str]:
    """Return the paths of the numbers that only rose, or only fell, over these episodes, and that the code uses.

    One that is read in a single place, to add to it, is a statistic.
    """
    reads = Counter(
        each.argval for code in own_functions(env) for each in instructions_of(code) if each.opname in READS
    )
    paths = []
    for path in set(history[0]).intersection(*history):
        changes, name = np.diff([each[path] for each in history]), path.rpartition(".")[2]
        is_steady = ((changes >= 0).all() or (changes <= 0).all()) and np.count_nonzero(changes) > len(changes) / 2
        if is_steady and reads[name] > 1:
            paths.append(path)
    return sorted(paths)
