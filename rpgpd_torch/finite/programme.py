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
from scipy.optimize import OptimizeResult, linprog
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.finite import evaluation
from rpgpd_torch.finite.model import Model

TOLERANCE = 1e-9
MOST_COLUMNS = 5000


@dataclass(frozen=True)
class Saddle:
    """A policy `[stage, action, state]` and multipliers `[constraint]`, with the policy's exact figures.

    At the optimum, a multiplier is the reward that one more unit of its budget would gain.
    """

    policy: Tensor
    multipliers: Tensor
    totals: Tensor
    occupancy: Tensor

    @classmethod
    def at(cls, model: Model, policy: Tensor, multipliers: Tensor) -> "Saddle":
        return cls(policy, multipliers, evaluation.totals(model, policy), evaluation.occupancy(model, policy))

    def potential(self, log_probs: Tensor, multipliers: Tensor) -> Tensor:
        """Return Φ: the KL divergence along the saddle's own episodes, plus ½‖λ − λ*‖².

        Args:
            log_probs: `[..., stage, action, state]`.
            multipliers: `[..., constraint]`.
        """
        divergence = (torch.xlogy(self.policy, self.policy) - self.policy * log_probs).sum(-2)
        distance = (multipliers - self.multipliers).square().sum(-1)
        return (self.occupancy * divergence).sum((-2, -1)) + distance / 2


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

    def mix(self, units: np.ndarray, margin: float | None = None) -> OptimizeResult:
        """Find the mixture with the most reward whose slacks are at least `margin` · `units`.

        Without a `margin`, make that as large as it can be. The result's `x` holds the shares, and then the margin.
        """
        of_reward = float(margin is not None)
        while True:
            rows = np.array(self.rows)
            result = linprog(
                -np.r_[of_reward * rows[:, 0], 1 - of_reward],
                A_ub=np.c_[-rows[:, 1:].T, units],
                b_ub=np.zeros(len(units)),
                A_eq=[np.r_[np.ones(len(rows)), 0.0]],
                b_eq=[1.0],
                bounds=[(0, None)] * len(rows) + [(margin, margin)],
            )
            if not self.add(np.r_[of_reward, -result.ineqlin.marginals]):
                return result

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
    return smallest * float(columns.mix((smallest / columns.sizes[1:]).numpy()).x[-1]) + 0.0


def solve(model: Model, budgets: Budgets) -> Saddle | None:
    """Return the constrained optimum, or None when no policy keeps every budget."""
    columns, units = _Columns(model, budgets), np.ones(len(budgets))
    margin = columns.mix(units).x[-1] if len(budgets) else 0.0
    if margin < -TOLERANCE:
        return None
    result = columns.mix(units, min(margin, 0.0))
    policy = columns.mixed_policy(result.x[:-1])
    multipliers = torch.as_tensor(result.ineqlin.marginals, device="cpu").abs() * columns.sizes[0] / columns.sizes[1:]
    return Saddle.at(model, policy, multipliers)
