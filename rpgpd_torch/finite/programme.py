"""The linear programme over occupancy measures: the exact optimum and the Slater margin.

Written out, the programme has a variable per stage, state and action: 150,000 for Taxi. Its feasible set is the
convex hull of the deterministic policies, so it is solved by column generation instead: HiGHS mixes the
policies found so far, and dynamic programming on the sparse outcome lists proposes the next, until none
improves the mixture. The result is the same optimum.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.finite import evaluation
from rpgpd_torch.finite.model import Model

TOLERANCE = 1e-9
MOST_COLUMNS = 5000


@dataclass(frozen=True)
class Optimum:
    """The best policy within the budgets.

    Attributes:
        totals: `[signal]`, the reward first.
        multipliers: `[constraint]`, the reward gained per unit of extra budget.
        policy: `[stage, action, state]`.
    """

    totals: Tensor
    multipliers: Tensor
    policy: Tensor


class _Columns:
    """Deterministic policies with their reward and slacks, each divided by its signal's size."""

    def __init__(self, model: Model, budgets: Budgets) -> None:
        self.model, self.budgets = model, budgets
        self.means = model.mean_signals()
        sizes = self.means.abs().amax((0, 2, 3))
        self.sizes = torch.where(sizes > 0, sizes, 1.0)
        self.directions = budgets.signal_signs / self.sizes
        self.policies: list[Tensor] = []
        self.rows: list[np.ndarray] = []
        self.add(np.ones(len(sizes)))

    def add(self, multipliers: np.ndarray) -> bool:
        """Add the best policy at these multipliers `[signal]`; return whether it beats every earlier one."""
        weights = torch.as_tensor(multipliers, device="cpu") * self.directions
        policy, _ = evaluation.best_response(self.model, torch.einsum("c,hcas->has", weights, self.means))
        totals = evaluation.totals(self.model, policy)
        row = (torch.cat([totals[:1], -self.budgets.gaps(totals[1:])]) / self.sizes).numpy()
        known = max((each @ multipliers for each in self.rows), default=-math.inf)
        if row @ multipliers <= known + TOLERANCE * np.abs(multipliers).sum():
            return False
        if len(self.rows) == MOST_COLUMNS:
            raise RuntimeError(f"the linear programme did not converge within {MOST_COLUMNS} policies")
        self.policies.append(policy.bool())
        self.rows.append(row)
        return True

    def widest_margin(self, units: np.ndarray) -> float:
        """Return the largest m such that some mixture has slack m · `units` on every constraint."""
        while True:
            slacks = np.array(self.rows)[:, 1:].T
            count = slacks.shape[1]
            result = linprog(
                np.r_[np.zeros(count), -1.0],
                A_ub=np.c_[-slacks, units],
                b_ub=np.zeros(len(units)),
                A_eq=[np.r_[np.ones(count), 0.0]],
                b_eq=[1.0],
                bounds=[(0, None)] * count + [(None, None)],
            )
            if not self.add(np.r_[0.0, -result.ineqlin.marginals]):
                return float(-result.fun)

    def mixed_policy(self, shares: np.ndarray) -> Tensor:
        """Return the Markov policy whose occupancy is the mixture's."""
        visits = torch.zeros_like(evaluation.uniform_policy(self.model))
        for share, policy in zip(shares, self.policies, strict=True):
            if share > 0:
                visits += share * evaluation.occupancy(self.model, policy.double())[:, None] * policy
        present = visits.sum(1, keepdim=True)
        return torch.where(present > 0, visits / present, 1 / self.model.actions)


def slater_margin(model: Model, budgets: Budgets) -> float:
    """Return ξ, the most by which one policy can beat every budget. Negative when none keeps them all."""
    if not len(budgets):
        return math.inf
    columns = _Columns(model, budgets)
    smallest = float(columns.sizes[1:].min())
    return smallest * columns.widest_margin((smallest / columns.sizes[1:]).numpy()) + 0.0


def solve(model: Model, budgets: Budgets) -> Optimum | None:
    """Return the constrained optimum, or None when no policy keeps every budget."""
    columns = _Columns(model, budgets)
    margin = columns.widest_margin(np.ones(len(budgets))) if len(budgets) else 0.0
    if margin < -TOLERANCE:
        return None
    while True:
        rows = np.array(columns.rows)
        result = linprog(
            -rows[:, 0],
            A_ub=-rows[:, 1:].T,
            b_ub=np.full(len(budgets), max(-margin, 0.0)),
            A_eq=np.ones((1, len(rows))),
            b_eq=[1.0],
        )
        duals = -result.ineqlin.marginals
        if not columns.add(np.r_[1.0, duals]):
            break
    policy = columns.mixed_policy(result.x)
    multipliers = torch.as_tensor(duals, device="cpu").abs() * columns.sizes[0] / columns.sizes[1:]
    return Optimum(evaluation.totals(model, policy), multipliers, policy)
