"""Independent random streams from one seed.

An environment and an action sampler given the same integer draw the same numbers, which biases every
estimate. So no part is ever given the seed itself.
"""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    TRAINING = 0
    CERTIFYING = 1
    ACTING = 2
    EVALUATING = 3


def stream(seed: int, purpose: Stream, *index: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(purpose, *index))
