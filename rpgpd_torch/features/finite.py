"""Frozen features of the state-action pairs of a finite problem. A pair is `action * states + state`."""

from abc import ABC, abstractmethod

import torch
from einops import rearrange
from torch import Tensor, nn


class PairFeatures(nn.Module, ABC):
    """A linear map from weights to one value per pair, with the algebra of its ridge regression."""

    def __init__(self, actions: int, states: int, dim: int) -> None:
        super().__init__()
        self.actions, self.states, self.dim = actions, states, dim

    @abstractmethod
    def forward(self, weights: Tensor) -> Tensor:
        """Return ⟨φ, weights⟩: `[..., dim]` to `[..., pair]`."""

    @abstractmethod
    def precision(self, visits: Tensor, ridge: float) -> Tensor:
        """Return (ridge · I + Σ visits · φφᵀ)⁻¹ for `visits` `[..., pair]`, in the form this class likes."""

    @abstractmethod
    def solve(self, precision: Tensor, sums: Tensor) -> Tensor:
        """Return ridge weights `[..., component, dim]` from summed targets `[..., component, pair]`."""

    @abstractmethod
    def width(self, precision: Tensor) -> Tensor:
        """Return ‖φ‖ in the inverse-covariance norm, `[..., pair]`: large where data is scarce."""


class OneHot(PairFeatures):
    """One coordinate per pair. The covariance is diagonal, and is never stored as a matrix."""

    def __init__(self, actions: int, states: int) -> None:
        super().__init__(actions, states, actions * states)

    def forward(self, weights: Tensor) -> Tensor:
        return weights

    def precision(self, visits: Tensor, ridge: float) -> Tensor:
        return (visits + ridge).reciprocal()[..., None, :]

    def solve(self, precision: Tensor, sums: Tensor) -> Tensor:
        return precision * sums

    def width(self, precision: Tensor) -> Tensor:
        return precision[..., 0, :].sqrt()


class FeatureTable(PairFeatures):
    """Features given as a table, `[state, action, dim]`."""

    rows: Tensor

    def __init__(self, table: Tensor) -> None:
        states, actions, dim = table.shape
        super().__init__(actions, states, dim)
        self.register_buffer("rows", rearrange(table, "state action dim -> (action state) dim").contiguous())

    def forward(self, weights: Tensor) -> Tensor:
        return weights @ self.rows.T

    def precision(self, visits: Tensor, ridge: float) -> Tensor:
        covariance = (self.rows.T * visits[..., None, :]) @ self.rows
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        # Collinear features and a tiny ridge would otherwise be singular in floating point.
        diagonal += (1e-12 * diagonal.amax(-1, keepdim=True)).clamp(min=ridge)
        return torch.linalg.inv_ex(covariance).inverse

    def solve(self, precision: Tensor, sums: Tensor) -> Tensor:
        return sums @ self.rows @ precision

    def width(self, precision: Tensor) -> Tensor:
        return ((precision @ self.rows.T) * self.rows.T).sum(-2).clamp(min=0).sqrt()
