"""Each family's weak rule: the one with the most room in its tightest budget, whatever the reward.

With one budget that is the trivial policy. The rules were fixed before any run started from them.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linprog

from scripts.families.instance import Instance

# The action of the trivial policy, in the families that have one budget and a list of actions.
RESTING = {"rare": 0, "sparse": 0, "delayed": 0, "one-step": 0, "quadratic": 4}


class Mixture:
    """Draws one of the `tables`, `[policy, stage, state]`, for each episode. It knows every view of every state."""

    def __init__(self, tables: np.ndarray, shares: np.ndarray, views: np.ndarray) -> None:
        self.tables, self.shares, self.random = tables, shares / shares.sum(), np.random.default_rng(0)
        self.states = {view.tobytes(): state for state, each in enumerate(views) for view in each}

    def __call__(self) -> Any:
        table = self.tables[self.random.choice(len(self.tables), p=self.shares)]
        return lambda observation, stage: table[stage, self.states[observation.tobytes()]]


def weak_rule(family: str, instance: Instance) -> Any:
    if family == "continuous":
        rest = np.zeros(instance.env().action_space.shape or ())
        return lambda observation: rest
    if family in RESTING:
        return lambda observation: RESTING[family]
    assert isinstance(instance.env, partial)
    return Mixture(*_roomiest(instance), instance.env.args[1])


def greedy_rule(instance: Instance) -> Mixture:
    """Return the one that earns the most, whatever it spends."""
    assert isinstance(instance.env, partial)
    table, _ = _best(instance, np.eye(1 + len(instance.constraints))[0])
    return Mixture(table[None], np.ones(1), instance.env.args[1])


def _roomiest(instance: Instance) -> tuple[np.ndarray, np.ndarray]:
    """Return deterministic policies and their shares, by column generation as in `Model.optimum`."""
    scales = np.array([each.sign / abs(each.budget) for each in instance.constraints])
    floors, weights = scales * [each.budget for each in instance.constraints], np.ones(len(scales))
    tables: list[np.ndarray] = []
    rooms, shares = list[np.ndarray](), np.empty(0)
    while True:
        table, totals = _best(instance, np.r_[0, weights * scales])
        # The solver's own optimum is only accurate to 1e-7, so a test against that may never pass.
        most = max((weights @ each for each in rooms), default=-np.inf)
        if weights @ (room := scales * totals[1:] - floors) <= most + 1e-9:
            return np.array(tables), shares
        tables.append(table)
        rooms.append(room)
        mixture = linprog(
            np.r_[np.zeros(len(rooms)), -1],
            A_ub=np.c_[-np.transpose(rooms), np.ones(len(scales))],
            b_ub=np.zeros(len(scales)),
            A_eq=[np.r_[np.ones(len(rooms)), 0]],
            b_eq=[1],
            bounds=[(0, None)] * len(rooms) + [(None, None)],
        )
        weights, shares = -mixture.ineqlin.marginals, mixture.x[:-1].clip(min=0)


def _best(instance: Instance, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the actions `[stage, state]` with the greatest weighted sum of the totals, and those totals."""
    assert instance.model is not None
    states, actions, _ = instance.model.means.shape
    table = np.zeros((instance.horizon, states), int)

    def choose(stage: int, values: np.ndarray) -> np.ndarray:
        table[stage] = (values @ weights).argmax(1)
        return np.eye(actions)[table[stage]]

    return table, instance.model.totals(choose)
