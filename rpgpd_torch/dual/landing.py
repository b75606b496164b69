"""The multipliers of a network, which go on steering the policy into its budgets as learning stops."""

import torch
from torch import Tensor

from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.dual.multipliers import Dual
from rpgpd_torch.dual.rates import Rates

# The share of a gap that one update aims to close. Less than all, since the totals are noisy and come late.
CLOSING = 0.3
SWEEPS = 20


class LandingDual(Dual):
    """Splits the actor's step in two: learning, at the anchor's prices, and a tilt by the multipliers' excess.

    The tilt is what the critic forecasts will close a share of each gap, and the anchor gathers the tilts into the
    price. A forecast is trusted only for the response to a price, so a wrong critic leaves no lasting gap.
    """

    def step(self, estimate: Estimate, gaps: Tensor, rates: Rates) -> Tensor:
        self.anchor = self.anchor.minimum(rates.cap)
        learning = self._increments(estimate, rates, self.anchor)
        if not len(self.budgets):
            return rates.learning * learning
        self._move_to(self._solve(estimate, gaps + rates.margins, rates))
        tilt = self._increments(estimate, rates, self.multipliers) - learning
        return self._share(estimate, learning, tilt, rates)[:, None, None, None] * learning + tilt

    def _share(self, estimate: Estimate, learning: Tensor, tilt: Tensor, rates: Rates) -> Tensor:
        """Return how much of the step of learning to take, `[run]`.

        Tilts alone would follow a cost's critic wherever it is wrong, with no reward to object. So the step is as
        long as the tilt, unless it would undo it, and is whole while a multiplier is at its cap.
        """
        own, tilted = estimate.size(learning), estimate.size(tilt)
        cosine = estimate.inner(learning, tilt) / (own * tilted)
        matched = (tilted / own * (1 + cosine.clamp(max=0))).nan_to_num(0.0)
        return torch.where((self.multipliers >= rates.cap).any(1), 1.0, matched.clamp(rates.learning, 1))

    def _solve(self, estimate: Estimate, gaps: Tensor, rates: Rates) -> Tensor:
        """Solve λ = damped + dual_step_size · (gaps − response · (λ − anchor)), between 0 and the cap."""
        signs = self.budgets.signs
        response = rates.step_size[:, None, None] * signs[:, None] * signs * estimate.covariance() / CLOSING
        curvature = response + torch.diag_embed(1 / rates.dual_step_size)
        slope = gaps + self._damped(rates) / rates.dual_step_size + (response @ self.anchor[..., None])[..., 0]
        return boxed_minimum(curvature, slope, self.anchor, rates.cap)


def boxed_minimum(curvature: Tensor, slope: Tensor, start: Tensor, cap: Tensor) -> Tensor:
    """Minimise ½ xᵀ curvature x − slope · x between 0 and `cap`, `[run, dim]`, one coordinate at a time.

    The number of sweeps is fixed, so that nothing waits on the host.
    """
    point, dim = start.clone(), slope.shape[1]
    for _ in range(SWEEPS if dim > 1 else 1):
        for index in range(dim):
            residual = slope[:, index] - (curvature[:, index] * point).sum(1)
            best = point[:, index] + residual / curvature[:, index, index]
            point[:, index] = best.clamp(min=0).minimum(cap[:, index])
    return point
