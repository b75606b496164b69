"""What a problem really is, behind its observations: the exact totals of any policy, and the optimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from rpgpd_torch import Constraint

Choice = Callable[[int, np.ndarray], np.ndarray]
"""Maps a stage and its action values `[state, action, signal]` to probabilities `[state, action]`."""

# What missing a budget costs in the search for the optimum, with every signal in units of its widest total.
PENALTY = 1e5


@dataclass(frozen=True)
class Model:
    """Signal 0 is the reward.

    Attributes:
        initial: `[state]`.
        transitions: `[state · action, state]`. What a row lacks of 1 is the chance that the episode ends.
        means: `[state, action, signal]`, of one step.
    """

    horizon: int
    initial: np.ndarray
    transitions: sparse.csr_array
    means: np.ndarray

    def totals(self, choose: Choice) -> np.ndarray:
        """Return a policy's expected episode totals, `[signal]`, by backward induction."""
        later = np.zeros_like(self.means[:, 0])
        for stage in reversed(range(self.horizon)):
            values = self.means + (self.transitions @ later).reshape(self.means.shape)
            later = np.einsum("sa,sac->sc", choose(stage, values), values)
        return self.initial @ later

    def always(self, action: int) -> np.ndarray:
        """Return the totals of the policy that takes one action whatever it sees."""
        states, actions, _ = self.means.shape
        return self.totals(lambda stage, values: np.eye(actions)[np.full(states, action)])

    def greedy(self, weights: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the totals of the policy with the greatest weighted sum of them."""
        certain = np.eye(self.means.shape[1])
        return self.totals(lambda stage, values: certain[(values @ weights).argmax(1)])

    def optimum(self, constraints: Sequence[Constraint], objective: int = 0) -> np.ndarray:
        """Return the totals of the policy with the most of signal `objective`; constraint i bounds signal i + 1.

        This is column generation. A small linear programme mixes the policies found so far, and its prices pick the
        next one, until none would improve the mixture.
        """
        axes = np.eye(self.means.shape[2])
        found = np.array([self.greedy(sign * axis) for axis in axes for sign in (1, -1)])
        units, count = np.abs(found).max(0), len(constraints)
        signs = np.array([each.sign for each in constraints])
        rows = -signs[:, None] * (axes / units)[1 : 1 + count]
        limits = -signs * [each.budget for each in constraints] / units[1 : 1 + count]
        gain = axes[objective] / units
        while True:
            mixture = linprog(
                np.r_[-found @ gain, np.full(count, PENALTY)],
                A_ub=np.c_[rows @ found.T, -np.eye(count)],
                b_ub=limits,
                A_eq=[np.r_[np.ones(len(found)), np.zeros(count)]],
                b_eq=[1],
            )
            weights = gain + mixture.ineqlin.marginals @ rows
            candidate = self.greedy(weights)
            if candidate @ weights <= (found @ weights).max() + 1e-8:
                break
            found = np.vstack([found, candidate])
        shares, misses = np.split(mixture.x, [len(found)])
        if misses.sum() > 1e-9:
            raise ValueError("no policy keeps these budgets.")
        return shares @ found
