"""The multipliers: an implicit, damped step of their logs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.network import constants

SWEEPS, BISECTIONS = 2, 10


class Multipliers:
    """λ = centre · exp(shift), each `[constraint]`. The actor answers to the shift at once, and learns the centre."""

    def __init__(self, budgets: Budgets) -> None:
        self.budgets = budgets
        self.centre = torch.zeros_like(budgets.bounds, dtype=torch.float32)
        self.shift, self.cap = torch.zeros_like(self.centre), torch.zeros_like(self.centre)

    @property
    def multipliers(self) -> Tensor:
        """`[1, constraint]`."""
        return (self.centre * self.shift.exp()).double()[None]

    def prices(self, shifts: Tensor) -> Tensor:
        """Return what a unit of each signal is worth at `shifts`, `[..., constraint]`: negative for a cost."""
        return self.budgets.signs.float() * self.centre * shifts.exp()

    def close(self, gaps: Tensor, totals_at: Callable[[Tensor], Tensor], damping: Tensor) -> None:
        """Find the shift at which each forecast gap is `damping` times its move, or else the nearer of −1 and 1.

        Args:
            gaps: How far each total is beyond its aim, at the present shift.
            totals_at: Forecasts the totals at a shift, up to a constant.
        """
        start, shift = self.shift, self.shift.clone()
        level = gaps + self.budgets.signs * totals_at(start)
        for _ in range(SWEEPS if len(shift) > 1 else 1):
            for index in range(len(shift)):
                # The search begins at the present shift, so a gap never lowers its own price, whatever the critic says.
                low, high, shift[index] = shift.new_full((), -1), shift.new_full((), 1), start[index]
                for _ in range(BISECTIONS):
                    left = level - self.budgets.signs * totals_at(shift) - damping * (shift - start)
                    low = torch.where(left[index] > 0, shift[index], low)
                    high = torch.where(left[index] > 0, high, shift[index])
                    shift[index] = (low + high) / 2
        self.shift = shift

    def how_many_matter(self, even: Tensor) -> Tensor:
        """Count the prices, with the weightiest as 1. They share one cap, since together they drown the reward."""
        weights = (self.centre / even).nan_to_num(0.0, 0.0)
        return (weights.sum() / _greatest(weights)).nan_to_num(1.0)

    def recentre(self, even: Tensor, cap: Tensor, unmet: Tensor) -> Tensor:
        """Move the centre toward the multipliers, so that no shift passes `cap`. Return the shift that it took over.

        Args:
            even: The prices at which each signal's advantages would be as large as the reward's.
            unmet: How far each total is still beyond its budget, in deviations of one episode.
        """
        # A price that hardly matters yet has far to go, and can do no harm on the way.
        share = (constants.CENTRING * (even / self.centre).sqrt()).nan_to_num(0.0).clamp(constants.CENTRING, 0.5)
        step = share * self.shift
        wanted, highest = self.centre * step.exp(), cap / math.e
        # At the cap only the ratios of prices can change. The price of the widest gap holds, and the others give way.
        pressing = torch.where((wanted > highest) & (cap > 0), unmet, 0.0)
        behind = constants.GIVING_WAY * (_greatest(pressing) - unmet).clamp(min=0)
        moved = (wanted.minimum(highest) / behind.exp()).maximum(constants.FLOOR * even).minimum(highest)
        move = (moved / self.centre).log().nan_to_num(0.0, 0.0, 0.0).clamp(step.clamp(max=0), step.clamp(min=0))
        self.centre, self.shift, self.cap = moved, self.shift - move, cap
        return move


def _greatest(values: Tensor) -> Tensor:
    """It is 0 if there are no constraints."""
    return torch.cat([values, values.new_zeros(1)]).amax()
