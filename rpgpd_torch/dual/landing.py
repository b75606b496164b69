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
        self.anchor = anchor = self.anchor.minimum(rates.cap)
        if not len(self.budgets):
            return rates.learning * self._increments(estimate, rates, anchor)
        self._move_to(self._solve(estimate, gaps + rates.margins - rates.excused, rates))
        tilt = self.multipliers - anchor
        share = self._share(estimate, anchor, tilt, rates)[:, None]
        # A lower price may leave the reward alone, but must never pay for a cost.
        prices = (anchor + tilt / share).clamp(min=0)
        return share[..., None, None] * self._increments(estimate, rates, prices)

    def _share(self, estimate: Estimate, anchor: Tensor, tilt: Tensor, rates: Rates) -> Tensor:
        """Return how much of the step of learning to take, `[run]`.

        Tilts alone would follow a cost's critic wherever it is wrong, with no reward to object. So learning goes on
        in proportion to the tilt, and in full while a multiplier is at its cap.
        """

        def size(prices: Tensor) -> Tensor:
            return estimate.size(torch.einsum("rc,rhcas->rhas", prices * self.budgets.signs, estimate.plain[:, :, 1:]))

        matched = (size(tilt) / size(anchor).maximum(estimate.size(estimate.plain[:, :, 0]))).nan_to_num(0.0)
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
