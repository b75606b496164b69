"""Name a handwritten digit, or hand it to a person. The images are scikit-learn's copy of the UCI digits, by
E. Alpaydin and C. Kaynak."""

from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np

from rpgpd_torch.constraints import Step
from rpgpd_torch.errors import InputError, require_extra

HAND_OFF = 10


def table() -> list[dict[str, Any]]:
    """Return the 1,797 rows, each with an `image` of 8x8 bytes and its `label`."""
    digits = require_extra("sklearn.datasets", "digits").load_digits()
    images = (digits.images * 255 / 16).astype(np.uint8)
    return [{"image": image, "label": label} for image, label in zip(images, digits.target.tolist(), strict=True)]


def is_right(step: Step) -> bool:
    return bool(step.action == step.info["label"])


def is_answer(step: Step) -> bool:
    return bool(step.action != "defer")


def is_wrong(step: Step) -> bool:
    return is_answer(step) and not is_right(step)


@cache
def _split(name: str) -> tuple[np.ndarray, np.ndarray]:
    if name not in ("train", "held_out"):
        raise InputError(f"split must be train or held_out, found {name!r}.")
    digits = require_extra("sklearn.datasets", "digits").load_digits()
    order = np.random.default_rng(0).permutation(len(digits.target))
    chosen = order[len(order) // 3 :] if name == "train" else order[: len(order) // 3]
    return digits.images[chosen].astype(np.uint8), digits.target[chosen]


class Digits(gym.Env):
    """An episode is one 8x8 image. Actions 0-9 name a digit and earn 1 if right; action 10 hands it off.

    Stored runs name it. A policy can learn its few images by heart, so a new run should read the `table` as rows.

    Args:
        split: `train` has two thirds of the 1,797 images, and `held_out` the rest.
    """

    def __init__(self, split: str = "train") -> None:
        self.images, self.labels = _split(split)
        self.observation_space = gym.spaces.Box(0, 16, (8, 8), np.uint8)
        self.action_space = gym.spaces.Discrete(HAND_OFF + 1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.shown = self.np_random.integers(len(self.labels))
        return self.images[self.shown], {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        right, handed_off = bool(action == self.labels[self.shown]), action == HAND_OFF
        return (
            self.images[self.shown],
            float(right),
            True,
            False,
            {"error": not (right or handed_off), "hand_off": handed_off},
        )
