"""The uniform numbers by which a deployed policy picks its actions."""

import os
from typing import Any

import numpy as np


class Draws:
    """Unless the user has asked for a seed, a copy that is pickled or forked draws numbers of its own.

    Otherwise every task of a process pool would repeat the same actions, and not play the certified policy.
    """

    def __init__(self) -> None:
        self.start(None)

    def start(self, seed: Any, *, is_asked_for: bool = False) -> None:
        self.generator, self.is_asked_for, self.process = np.random.default_rng(seed), is_asked_for, os.getpid()

    def __call__(self, shape: tuple[int, ...]) -> np.ndarray:
        if self.process != os.getpid() and not self.is_asked_for:
            self.start(None)
        return self.generator.random(shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self.is_asked_for:
            self.start(None)
