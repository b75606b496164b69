"""The saddle point of the regularised Lagrangian, and the potential that measures the distance to it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.envs.model import Model
from rpgpd_torch.exact import evaluation


@dataclass(frozen=True)
class Saddle:
    """A policy `[stage, action, state]` and multipliers `[constraint]`, with the policy's exact figures."""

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


def regularised_saddle(model: Model, budgets: Budgets, tau: float, cap: float = math.inf) -> Saddle:
    """Return the fixed point of the paper's method for `tau` > 0, with multipliers in [0, `cap`].

    The inner maximum over policies is soft value iteration, which leaves a smooth, strongly convex function
    of the multipliers.
    """
    means = model.mean_signals()

    def respond(point: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        multipliers = budgets.signs.new_tensor(point)
        payoff = means[:, 0] + torch.einsum("c,hcas->has", multipliers * budgets.signs, means[:, 1:])
        return multipliers, *evaluation.best_response(model, payoff, tau)

    def dual(point: np.ndarray) -> tuple[float, np.ndarray]:
        multipliers, policy, value = respond(point)
        value = value + multipliers @ (tau / 2 * multipliers - budgets.signs * budgets.bounds)
        slope = tau * multipliers - budgets.gaps(evaluation.totals(model, policy)[1:])
        return float(value), slope.numpy()

    point = np.zeros(len(budgets))
    if len(budgets):
        options = {"ftol": 0.0, "gtol": 1e-10, "maxls": 60}
        point = minimize(dual, point, jac=True, bounds=[(0, cap)] * len(point), options=options).x
    multipliers, policy, _ = respond(point)
    return Saddle.at(model, policy, multipliers)
