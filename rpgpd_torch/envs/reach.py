"""The objects that a user's environment or signal can reach, and the random generators among them."""

import dis
import hashlib
import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from rpgpd_torch.arrays import is_tensor

# Libraries whose code holds no state of the user's. Their objects are still looked into.
LIBRARIES = frozenset(
    {"gym", "gymnasium", "numpy", "pandas", "pydantic", "rpgpd_torch", "scipy", "stable_baselines3", "torch"}
)
CONTAINERS = dict, list, tuple, set, frozenset, deque
PLAIN = int, float, complex, str, bytes, type(None), np.generic
# A container beyond this size, whose first item is plain or a container, is taken for data.
FEW_ITEMS = 16
MOST_OBJECTS = 10_000
ASSIGNMENTS = "STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"
# Infinities, NaN and integers that no float can hold are beyond this.
LARGEST = 1e30

Named = tuple[str, Any]


def generator_types() -> tuple[type, ...]:
    torch = sys.modules.get("torch")
    return np.random.Generator, np.random.RandomState, random.Random, *([torch.Generator] if torch else [])


def reachable(**roots: object) -> Iterator[Named]:
    """Yield the roots and what they refer to, nearest first, each with a path such as `env.sensor.generator`."""
    waiting = deque(roots.items())
    seen: dict[int, object] = {}
    while waiting and len(seen) < MOST_OBJECTS:
        path, value = waiting.popleft()
        if not issubclass(type(value), PLAIN) and id(value) not in seen:
            seen[id(value)] = value
            # A proxy may raise anything when it is looked at, even by isinstance. It is passed over.
            try:
                found = [(f"{path}.{name}", each) for name, each in references(value)]
            except Exception:
                continue
            yield path, value
            waiting.extend(found)


def own_code(root: object) -> list[FunctionType | type]:
    """Return the user's functions, methods and classes that `root` can reach."""
    found = (each for _, each in reachable(root=root) if isinstance(each, FunctionType | type))
    return [each for each in found if is_own(each.__module__)]


def instructions_of(function: FunctionType) -> list[dis.Instruction]:
    return [each for code in _code_of(function) for each in dis.get_instructions(code)]


def operands(code: Iterable[object], operations: Sequence[str]) -> list[Any]:
    """Return the name or the constant of each use of these bytecode operations, in the functions among the `code`."""
    instructions = (one for each in code if isinstance(each, FunctionType) for one in instructions_of(each))
    return [each.argval for each in instructions if each.opname in operations]


def values_of(owner: object) -> Iterable[Named]:
    """Return what a function uses from outside its body, or what an object or a class holds."""
    return variables_of(owner) if isinstance(owner, FunctionType) else getattr(owner, "__dict__", {}).items()


def is_number(value: Any, *kinds: type) -> bool:
    """Whether a value is a finite number of one of these kinds, and not a flag."""
    return issubclass(type(value), kinds) and not isinstance(value, bool) and -LARGEST < value < LARGEST


def _code_of(function: FunctionType) -> list[CodeType]:
    """Return a function's code, and that of the functions and comprehensions inside it."""
    found = [function.__code__]
    for code in found:
        found.extend(each for each in code.co_consts if isinstance(each, CodeType))
    return found


def variables_of(function: FunctionType) -> Iterator[Named]:
    """Yield what a function uses from outside its body: its defaults, its closure, and the user's globals."""
    yield from ((str(at), each) for at, each in enumerate(function.__defaults__ or ()))
    yield from (function.__kwdefaults__ or {}).items()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            yield name, cell.cell_contents
    if not is_own(function.__module__):
        return
    names = dict.fromkeys(name for code in _code_of(function) for name in code.co_names)
    for name in filter(function.__globals__.__contains__, names):
        value = function.__globals__[name]
        if not isinstance(value, ModuleType | FunctionType | type):
            yield name, value
        elif not _is_near(getattr(value, "__module__", value.__name__), function.__module__):
            continue
        elif not isinstance(value, ModuleType):
            yield name, value
        else:
            yield from ((f"{name}.{each}", vars(value)[each]) for each in names if each in vars(value))


def references(value: Any) -> Iterator[Named]:
    """Yield what an object refers to, by name or position."""
    if isinstance(value, CONTAINERS):
        first = next(iter(value.values() if isinstance(value, dict) else value), None)
        if len(value) <= FEW_ITEMS or not isinstance(first, (*PLAIN, *CONTAINERS, np.ndarray)):
            yield from value.items() if isinstance(value, dict) else enumerate(value)
    elif isinstance(value, FunctionType):
        yield from variables_of(value)
    elif isinstance(value, MethodType):
        yield from {"self": value.__self__, "function": value.__func__}.items()
    elif isinstance(value, partial):
        yield from {"function": value.func, "arguments": value.args, **value.keywords}.items()
    elif isinstance(value, type):
        for base in value.__mro__:
            if is_own(base.__module__):
                yield from vars(base).items()
    elif isinstance(value, SimpleNamespace) or not _is_standard(type(value).__module__):
        yield from list(getattr(value, "__dict__", {}).items())
        yield from ((name, getattr(value, name, None)) for name in getattr(type(value), "__slots__", ()))
        if isinstance(value, gym.Env) or callable(value) or not _is_installed(type(value).__module__):
            yield "class", type(value)


def _is_near(module: str, user: str) -> bool:
    """Whether to follow code from the module `user` into `module`: not into another installed package."""
    return is_own(module) and (
        not _is_installed(module) or str(module).partition(".")[0] == str(user).partition(".")[0]
    )


@cache
def _is_installed(module: str) -> bool:
    return "-packages" in str(getattr(sys.modules.get(module), "__file__", ""))


@cache
def _is_standard(module: str | None) -> bool:
    return str(module).partition(".")[0] in sys.stdlib_module_names


@cache
def is_own(module: str | None) -> bool:
    """Whether a module may be the user's."""
    return not _is_standard(module) and str(module).partition(".")[0] not in LIBRARIES


def global_generators() -> dict[str, Any]:
    """Each GPU has one too, once CUDA has started."""
    import torch

    on_gpus = {f"torch.cuda.{at}": each for at, each in enumerate(torch.cuda.default_generators)}
    python = random.random.__self__  # type: ignore[attr-defined]
    return {"numpy.random": np.random.mtrand._rand, "random": python, "torch.random": torch.default_generator} | on_gpus


def find_generators(**roots: object) -> dict[str, Any]:
    """Return the global generators and those that the roots can reach, by path."""
    found, kinds = global_generators(), generator_types()
    for path, each in reachable(**roots):
        if isinstance(each, kinds) and not isinstance(each, random.SystemRandom) and each not in found.values():
            found[path] = each
    return found


def get_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(state, tuple):  # A RandomState reads its key four times as fast from a list.
        generator.set_state((state[0], state[1].tolist(), *state[2:]))
    else:
        generator.set_state(state)


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        set_state(generator, type(generator.bit_generator)(seed).state)
    elif isinstance(generator, np.random.RandomState | random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


@contextmanager
def reseeded(generators: Sequence[Any], seed: int) -> Iterator[None]:
    """Let the generators follow from the seed, and then put them back."""
    states = [get_state(each) for each in generators]
    for offset, each in enumerate(generators):
        reseed(each, seed + offset)
    try:
        yield
    finally:
        for each, state in zip(generators, states, strict=True):
            set_state(each, state)


def digest(state: Any) -> str:
    """Return a short text that is equal for two states of generators exactly when they are."""
    return hashlib.sha256(_as_bytes(state)).hexdigest()[:16]


def digests(generators: Mapping[str, Any]) -> dict[str, str]:
    return {path: digest(get_state(each)) for path, each in generators.items()}


def _as_bytes(state: Any) -> bytes:
    if isinstance(state, np.ndarray) or is_tensor(state):
        return np.asarray(state).tobytes()
    if isinstance(state, dict):
        return b"".join(map(_as_bytes, state.values()))
    if isinstance(state, tuple) and any(isinstance(each, np.ndarray) for each in state):
        return b"".join(map(_as_bytes, state))
    return (_written_out(state) if isinstance(state, tuple) else repr(state)).encode()


# The state of Python's own generator is slow to write out, and seldom changes.
_written_out = lru_cache(4)(repr)
