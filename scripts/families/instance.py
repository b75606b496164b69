"""What every family draws."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from rpgpd_torch import Constraint
from scripts.families.model import Model


@dataclass(frozen=True)
class Instance:
    """One problem, with all that is needed to train on it and to judge the result.

    Attributes:
        evaluate: Returns a policy's expected totals: the reward, then each constraint's signal.
        trivial, optimal: The returns of the family's trivial policy, and of the best policy within the budgets.
        model: What `evaluate` and `optimal` rest on, where the actions can be listed.
        settings: The keys that state the problem.
    """

    env: Callable[[], gym.Env]
    constraints: list[Constraint]
    horizon: int
    steps: int
    evaluate: Callable[[Any], np.ndarray]
    trivial: float
    optimal: float
    model: Model | None = None
    settings: dict[str, Any] = field(default_factory=dict)


def random_units(rng: np.random.Generator, signals: int) -> np.ndarray:
    return 10 ** rng.uniform(-2, 3, signals)
