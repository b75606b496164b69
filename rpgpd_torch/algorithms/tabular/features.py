"""Frozen features of the state-action pairs of a finite problem. A pair is `action * states + state`."""

from collections.abc import Callable
from typing import Literal

import torch
from einops import rearrange
from torch import Tensor, nn

Solver = Literal["closed_form", "autograd"]


class FeatureTable(nn.Module):
    """Features φ given as a table, `[state, action, dim]`, with the algebra of their ridge regression."""

    rows: Tensor

    def __init__(self, table: Tensor) -> None:
        super().__init__()
        self.states, self.actions, self.dim = table.shape
        self.register_buffer("rows", rearrange(table, "state action dim -> (action state) dim").contiguous())

    def forward(self, weights: Tensor) -> Tensor:
        """Return ⟨φ, weights⟩: `[..., dim]` to `[..., pair]`."""
        return weights @ self.rows.T

    def precision(self, visits: Tensor, ridge: float) -> Tensor:
        """Return (ridge · I + Σ visits · φφᵀ)⁻¹ for `visits` `[..., pair]`."""
        covariance = (self.rows.T * visits[..., None, :]) @ self.rows
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        # Collinear features and a tiny ridge would otherwise be singular in floating point.
        diagonal += (1e-12 * diagonal.amax(-1, keepdim=True)).clamp(min=ridge)
        return torch.linalg.inv_ex(covariance).inverse

    def solve(self, precision: Tensor, sums: Tensor) -> Tensor:
        """Return ridge weights `[..., component, dim]` from summed targets `[..., component, pair]`."""
        return sums @ self.rows @ precision

    def width(self, precision: Tensor) -> Tensor:
        """Return ‖φ‖ in the inverse-covariance norm, `[..., pair]`: large where data is scarce."""
        return ((precision @ self.rows.T) * self.rows.T).sum(-2).clamp(min=0).sqrt()


class OneHot(nn.Module):
    """The same for one coordinate per pair. The precision is diagonal, and is held as one row."""

    def __init__(self, actions: int, states: int) -> None:
        super().__init__()
        self.actions, self.states, self.dim = actions, states, actions * states

    def forward(self, weights: Tensor) -> Tensor:
        return weights

    def precision(self, visits: Tensor, ridge: float) -> Tensor:
        return (visits + ridge).reciprocal()[..., None, :]

    def solve(self, precision: Tensor, sums: Tensor) -> Tensor:
        return precision * sums

    def width(self, precision: Tensor) -> Tensor:
        return precision[..., 0, :].sqrt()


PairFeatures = FeatureTable | OneHot


def squared_error(prediction: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Return Σ weight · (prediction − target)² over the last axis."""
    return (weight * (prediction - target).square()).sum(-1)


def minimise(objective: Callable[[Tensor], Tensor], like: Tensor, tolerance: float = 1e-11) -> Tensor:
    """Minimise convex quadratics by conjugate gradients, taking every derivative from autograd.

    `objective` maps weights shaped `like`, `[..., dim]`, to independent losses `[...]`. The search starts at
    zero and stays in the span of the gradients, so of several minimisers it finds the shortest.
    """
    with torch.enable_grad():
        origin = torch.zeros_like(like, requires_grad=True)
        (slope,) = torch.autograd.grad(objective(origin).sum(), origin, create_graph=True)
    weights = torch.zeros_like(like)
    residual = direction = -slope.detach()
    size = residual.square().sum(-1, keepdim=True)
    goal = tolerance**2 * size
    for _ in range(4 * like.shape[-1] + 10):
        unsolved = size > goal
        if not unsolved.any():
            break
        (curved,) = torch.autograd.grad(slope, origin, direction, retain_graph=True)
        curvature = (direction * curved).sum(-1, keepdim=True)
        length = torch.where(unsolved & (curvature > 0), size / curvature, 0.0)
        weights = weights + length * direction
        residual = residual - length * curved
        size, previous = residual.square().sum(-1, keepdim=True), size
        direction = residual + torch.where(unsolved, size / previous, 0.0) * direction
    return weights
