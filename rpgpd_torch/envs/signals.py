"""Reading the reward and each constraint's signal from one step of an environment."""

import copy
import hashlib
import math
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import FunctionType
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from rpgpd_torch.arrays import beside, is_tensor
from rpgpd_torch.constraints import BatchedStep, Constraint, Step
from rpgpd_torch.envs.reach import generator_types, instructions_of, own_code, reachable
from rpgpd_torch.errors import InputError, suggest

STORES = {"STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}
# The methods and functions that change a container or an iterator.
CHANGES = {
    *("add", "append", "appendleft", "clear", "discard", "extend", "fill", "insert", "next"),
    *("pop", "popleft", "put", "remove", "send", "setattr", "setdefault", "update"),
}

# Values of these types need no conversion, and cannot change after they are read.
PLAIN = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.bool_})
SELECTOR = re.compile(r"(?P<minus>-?)(?P<key>.+?)(\[(?P<index>\d+)\])?")

GroupNames = dict[tuple[str, float], str]
"""The names of groups, by their key of `info` and their code."""


def keeps_state(signal: object) -> bool:
    """Whether any code that the signal can reach changes something outside itself. This errs towards yes."""
    functions = (each for each in own_code(signal) if isinstance(each, FunctionType))
    return any(_changes_state(each) for each in functions if each.__name__ != "__init__")


def copier(signal: Any, env: object, shares: Callable[[Any], bool] | None = None) -> Callable[[], Any] | None:
    """Return a function that makes fresh copies of a signal, or None if its state is not in an object of its own.

    Whatever the environment `env` refers to as well is not copied, since the signal may read the simulator there.
    Nor is anything that it `shares`.
    """
    owner, torch = getattr(signal, "__self__", signal), sys.modules.get("torch")
    # Copies go on sharing these. A copied generator would give every episode the same numbers.
    kinds = gym.Env, gym.vector.VectorEnv, *generator_types(), *([torch.nn.Module] if torch else [])
    if isinstance(owner, (FunctionType, *kinds)):
        return None
    simulator = {id(each): each for _, each in reachable(env=env)}
    if id(owner) in simulator:
        return None
    parts = [each for _, each in reachable(signal=signal)]
    shared = [each for each in parts if isinstance(each, kinds) or id(each) in simulator or (shares and shares(each))]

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


@dataclass(frozen=True)
class Selector:
    """Reads `key`, `key[2]` or `-key[2]` from `info`. The key `reward` is the step's reward, unless `from_info`."""

    name: str
    key: str
    index: int | None = None
    negated: bool = False
    from_info: bool = True
    advice: ClassVar = "Rename it, or give a signal"

    @classmethod
    def parse(cls, name: str, text: str) -> "Selector":
        parts = SELECTOR.fullmatch(text.strip())
        if parts is None:
            raise InputError(f"constraint '{name}': signal should look like 'key' or 'key[0]', found {text!r}.")
        index = None if parts["index"] is None else int(parts["index"])
        return cls(name, parts["key"], index, bool(parts["minus"]), parts["key"] != "reward")

    def __call__(self, step: Step) -> Any:
        try:
            value = step.info[self.key] if self.from_info else step.reward
        except KeyError:
            keys = sorted(map(str, step.info))
            raise InputError(
                f"constraint '{self.name}': step() returned no info['{self.key}'] "
                f"(keys: {', '.join(keys) or 'none'}). {self.advice}.{suggest(self.key, keys)}"
            ) from None
        if self.index is not None:
            try:
                value = value[self.index]
            except (IndexError, TypeError, KeyError):
                raise InputError(
                    f"constraint '{self.name}': {self.key} is {value!r}, with no entry {self.index}."
                ) from None
        return -as_number(value, self.name) if self.negated else value


class GroupSignal(Constraint):
    """A constraint's `by`, which is read like any signal: as the `group_code` of its value."""


@dataclass(frozen=True)
class GroupSelector(Selector):
    """Reads a group from `info`, and adds it to the `names`."""

    names: GroupNames = field(default_factory=dict)
    advice: ClassVar = "Every step must give its episode's group; that of reset() is not read"

    def __call__(self, step: Step) -> float:
        name = group_name(super().__call__(step))
        self.names[self.key, group_code(name)] = name
        return group_code(name)


def group_name(value: Any) -> str:
    with suppress(AttributeError, ValueError, RuntimeError):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    is_missing = value is None or (isinstance(value, float) and math.isnan(value))
    return "missing" if is_missing else str(value) or "missing"


@lru_cache
def group_code(name: str) -> float:
    """Return a group as a number, which is the same in any process. So a batch of numbers needs no conversion."""
    if name in ("False", "True"):
        return float(name == "True")
    with suppress(ValueError):
        if math.isfinite(float(name)) and group_name(float(name)) == name:
            return float(name)
    return int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:6]) + 0.5


class Signals:
    """Turns a step into numbers: the reward, then one for each constraint.

    Args:
        reward_weights: What each entry of a reward vector counts for.
        env: The environment that the signals are read from.

    Attributes:
        copiers: For each signal that keeps state in an object, what makes a fresh one.
        in_sequence: Whether any signal keeps state. Not all state can be copied, so it sees one episode after another.
        shares_state: Whether some of that state cannot be copied.
        groups: The names of those that have been read.
    """

    def __init__(
        self, constraints: Sequence[Constraint], reward_weights: Sequence[float] | None = None, env: object = None
    ) -> None:
        self.constraints, self.reward_weights = constraints, reward_weights
        self.groups: GroupNames = {}
        self.readers = [(each.name, _reader(each, self.groups)) for each in constraints]
        stateful = {each.name: each.signal for each in constraints if keeps_state(each.signal)}
        # A partial's copy would still call the same function.
        objects = {name: each for name, each in stateful.items() if not keeps_state(getattr(each, "func", None))}
        self.copiers = {name: fresh for name, each in objects.items() if (fresh := copier(each, env))}
        self.in_sequence, self.shares_state = bool(stateful), len(self.copiers) < len(stateful)

    def for_episode(self) -> "Signals":
        """Return signals that have seen no step."""
        if not self.copiers:
            return self
        own = copy.copy(self)
        own.readers = [
            (name, _of_one_step(constraint, self.copiers[name]()) if name in self.copiers else each)
            for constraint, (name, each) in zip(self.constraints, self.readers, strict=True)
        ]
        return own

    def read(self, step: Step, values: list[Any]) -> None:
        """Append the step's numbers to `values`. They still need `check`."""
        reward = step.reward
        values.append(reward if type(reward) in PLAIN and self.reward_weights is None else self._reward(reward))
        for name, reader in self.readers:
            try:
                value = reader(step)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"constraint '{name}': its signal function raised {type(error).__name__}: {error}"
                ) from error
            values.append(value if type(value) in PLAIN else as_number(value, name))

    def check(self, values: list[Any] | np.ndarray) -> np.ndarray:
        """Return what `read` appended as `[step, signal]`, refusing what is not finite."""
        table = np.array(values, dtype=np.float64).reshape(-1, 1 + len(self.readers))
        if not np.isfinite(table).all():
            row, column = np.argwhere(~np.isfinite(table))[0]
            raise not_finite(table[row, column], self.readers[column - 1][0] if column else None)
        return table

    def _reward(self, reward: Any) -> float:
        if self.reward_weights is None:
            return as_number(reward)
        entries = np.ravel(reward.tolist() if hasattr(reward, "tolist") else reward)
        if len(entries) != len(self.reward_weights):
            raise InputError(f"reward_weights has {len(self.reward_weights)} entries, but the reward is {reward!r}.")
        return sum(weight * as_number(each) for weight, each in zip(self.reward_weights, entries, strict=True))


def as_number(value: Any, name: str | None = None) -> float:
    """Return a finite float from a number, boolean or one-element array or tensor.

    Args:
        name: The constraint that the value belongs to; None for the reward.
    """
    try:
        number = _scalar(value)
    except (TypeError, ValueError, RuntimeError):
        fault = f"is {value!r}, not a single number"
        if isinstance(value, list | tuple) or getattr(value, "ndim", False):
            fault += ". Give reward_weights" if name is None else ". Pick an entry, with a signal such as 'cost[0]'"
        raise InputError(f"{_subject(name)} {fault}.") from None
    if not math.isfinite(number):
        raise not_finite(number, name)
    return number


def not_finite(number: float, name: str | None) -> InputError:
    return InputError(f"{_subject(name)} is {'NaN' if math.isnan(number) else number}. It must be finite.")


def _subject(name: str | None) -> str:
    return "the environment's reward" if name is None else f"constraint '{name}': the signal"


def _scalar(value: Any) -> float:
    if isinstance(value, list | tuple):
        (value,) = value
    if isinstance(value, str | bytes):
        raise TypeError
    return float(value.item() if hasattr(value, "item") else value)


def _reader(constraint: Constraint, groups: GroupNames) -> Callable[[Step], Any]:
    if isinstance(constraint, GroupSignal):
        return GroupSelector(constraint.name, str(constraint.signal), names=groups)
    if constraint.signal is None:
        return Selector(constraint.name, constraint.name)
    if isinstance(constraint.signal, str):
        return Selector.parse(constraint.name, constraint.signal)
    return _of_one_step(constraint, constraint.signal)


def _of_one_step(constraint: Constraint, signal: Callable[[Step], Any]) -> Callable[[Step], Any]:
    return partial(_in_a_batch_of_one, signal) if constraint.batched else signal


def _in_a_batch_of_one(signal: Callable[[Step], Any], step: Step) -> Any:
    """Where the observation is a tensor, so is everything else."""
    from torch.utils._pytree import tree_leaves, tree_map

    like = tree_leaves(step.observation)[0]

    def stacked(value: Any) -> Any:
        is_numbers = isinstance(value, int | float | np.number | np.bool_ | np.ndarray) or is_tensor(value)
        return beside(value, like)[None] if is_numbers else [value]

    *fields, info = step
    batch = BatchedStep._make([*tree_map(stacked, fields), tree_map(stacked, info) if isinstance(info, dict) else info])
    batch.stage, batch.truncated = stacked(step.stage), stacked(step.truncated)
    return signal(batch)
