"""Independent random streams from one seed.

An environment and an action sampler given the same integer draw the same numbers, which biases every
estimate. So no part is ever given the seed itself.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
import torch


class Stream(IntEnum):
    TRAINING = 0
    CERTIFYING = 1
    ACTING = 2
    EVALUATING = 3
    WEIGHTS = 4
    FITTING = 5
    CHECKING = 6
    BASELINE = 7
    GROUPS = 8


def stream(seed: int, purpose: Stream, *index: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(purpose, *index))


def trial_stream(run_seed: int, attempt: int, given_seed: int | None) -> np.random.SeedSequence:
    """Return the episodes of a run's certificate of that number, or those of a seed that the user gave."""
    if given_seed is None:
        return stream(run_seed, Stream.CERTIFYING, attempt - 1)
    return stream(given_seed, Stream.EVALUATING)


def torch_generator(seed: np.random.SeedSequence, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(_integer(seed))


@contextmanager
def borrowed_global_state(seed: np.random.SeedSequence) -> Iterator[None]:
    """Layers draw their first weights from the CPU's global generator, so seed it, and then put it back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(_integer(seed))
        yield


def _integer(seed: np.random.SeedSequence) -> int:
    return int(seed.generate_state(1, np.uint64)[0])
