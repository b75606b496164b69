"""The form in which a policy plays environments, and the rules that need no policy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpgpd_torch.arrays import Array
from rpgpd_torch.envs.controller import Controller
from rpgpd_torch.spaces.actions import Actions

Rule = Callable[..., Array]
"""Maps encoded observations, their stages and their `Spending` totals to distributions `[n, output]`.

It takes arrays on the host. If it has a method `on_device(device)`, that returns one which takes tensors there.
If it has a `table`, that holds all its distributions, `[stage, state, action]`.
If it has a `history`, it takes windows `[n, step, entry]` of observations, and that history's inputs as `past=`.
If it `reads_masks`, it takes them as `masks=`.
"""
Actor = Rule | Controller
"""Whoever plays."""


@dataclass(frozen=True)
class DeterministicRule:
    """Players take the likeliest of this `rule`'s actions that is allowed, or its mean."""

    rule: Rule

    def __call__(self, observations: Array, stages: int | Array, totals: Array) -> Array:
        return self.rule(observations, stages, totals)


@dataclass(frozen=True)
class UniformRule:
    actions: Actions

    def __call__(self, observations: np.ndarray, stages: int | np.ndarray, totals: np.ndarray) -> np.ndarray:
        return self.actions.uniform(len(observations))


@dataclass(frozen=True)
class RepeatingRule:
    """Makes one episode's `choices` again, and then holds the last."""

    actions: Actions
    choices: np.ndarray

    def __call__(self, observations: np.ndarray, stage: int, totals: np.ndarray) -> np.ndarray:
        return self.actions.certain(self.choices[min(stage, len(self.choices) - 1)])
