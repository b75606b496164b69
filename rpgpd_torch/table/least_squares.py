"""The objective that the actor and the critic both minimise, and its solver by autograd."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

Solver = Literal["closed_form", "autograd"]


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
