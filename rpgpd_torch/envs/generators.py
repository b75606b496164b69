"""The random generators that an environment can draw from. Their states show what its episodes may hide."""

import hashlib
import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from rpgpd_torch.envs.reach import reachable

GENERATORS = np.random.Generator, np.random.RandomState, random.Random, torch.Generator
GLOBAL_GENERATORS = {
    "numpy.random": np.random.mtrand._rand,
    "random": random.random.__self__,  # type: ignore[attr-defined]
    "torch.random": torch.default_generator,
}


def global_generators() -> dict[str, Any]:
    """Each GPU has one too, once CUDA has started."""
    return GLOBAL_GENERATORS | {f"torch.cuda.{at}": each for at, each in enumerate(torch.cuda.default_generators)}


def find_generators(**roots: object) -> dict[str, Any]:
    """Return the global generators and those that the roots can reach, by path."""
    found = global_generators()
    for path, each in reachable(**roots):
        if isinstance(each, GENERATORS) and not isinstance(each, random.SystemRandom) and each not in found.values():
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
    else:
        generator.set_state(state)


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        set_state(generator, type(generator.bit_generator)(seed).state)
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)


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


def digest(generator: Any) -> str:
    """Return a short text that is equal for two generators exactly when their states are."""
    return hashlib.sha256(_as_bytes(get_state(generator))).hexdigest()[:16]


def digests(generators: Mapping[str, Any]) -> dict[str, str]:
    return {path: digest(each) for path, each in generators.items()}


def _as_bytes(state: Any) -> bytes:
    if isinstance(state, np.ndarray | torch.Tensor):
        return np.asarray(state).tobytes()
    if isinstance(state, dict):
        return b"".join(map(_as_bytes, state.values()))
    if isinstance(state, tuple) and any(isinstance(each, np.ndarray) for each in state):
        return b"".join(map(_as_bytes, state))
    return repr(state).encode()
