"""Function classes for StableBonus: the interface, and the finite, linear and linearised classes."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor


class FunctionClass(Protocol):
    """A set of functions on points. Tensors of points have one point a row; `weights` is `[point]`.

    Attributes:
        diameter: The most that two of the functions differ anywhere.
        dimension: The eluder dimension, or a bound on it.
    """

    diameter: float
    dimension: float

    def sensitivities(self, points: Tensor, weights: Tensor, floor: Tensor) -> Tensor:
        """Return sup (f(x) − g(x))² / max(Σ weights · (f − g)², floor) over the class, at each point."""

    def width(self, centre: Any, points: Tensor, weights: Tensor, radius: float, queries: Tensor) -> Tensor:
        """Return sup |f − g| at each query, over the functions with Σ weights · (f − centre)² ≤ radius."""

    def round_points(self, points: Tensor, resolution: float) -> Tensor:
        """Move each point to a fixed cover, changing no function's value by more than `resolution`."""

    def round_function(self, function: Any, resolution: float) -> Any:
        """Return a member of a fixed cover of the class, within `resolution` of `function` everywhere."""


class FiniteClass:
    """The rows of `table`, `[function, point]`. Points and functions are indices, and are their own covers."""

    def __init__(self, table: Tensor) -> None:
        self.table = table
        self.diameter = float((table.amax(0) - table.amin(0)).max())
        self.dimension = float(min(table.shape[1], len(table) ** 2))

    def sensitivities(self, points: Tensor, weights: Tensor, floor: Tensor) -> Tensor:
        values, best = self.table[:, points], torch.zeros_like(weights)
        for function in values:
            squares = (values - function).square()
            best = best.maximum((squares / (squares @ weights).maximum(floor)[:, None]).amax(0))
        return best

    def width(self, centre: int, points: Tensor, weights: Tensor, radius: float, queries: Tensor) -> Tensor:
        outside = ((self.table - self.table[centre])[:, points].square() @ weights > radius)[:, None]
        values = self.table[:, queries]
        return values.masked_fill(outside, -math.inf).amax(0) - values.masked_fill(outside, math.inf).amin(0)

    def round_points(self, points: Tensor, resolution: float) -> Tensor:
        return points

    def round_function(self, function: int, resolution: float) -> int:
        return function


class LinearClass:
    """x ↦ ⟨w, x⟩ with ‖w‖ ≤ `norm`, on points with ‖x‖ ≤ 1. A function is its weights.

    Each supremum is over the intersection of two ellipsoids. By duality it equals the least supremum over
    their blends, which leaves a search along one number.
    """

    def __init__(self, dim: int, norm: float) -> None:
        self.norm, self.diameter, self.dimension = norm, 2 * norm, float(dim)

    def sensitivities(self, points: Tensor, weights: Tensor, floor: Tensor) -> Tensor:
        spectrum, axes = torch.linalg.eigh((points.T * weights) @ points)
        data, prior, squares = spectrum.clamp(min=0) / floor, self.diameter**-2, (points @ axes).square()
        return _least(lambda blend: (squares / (blend * data + (1 - blend) * prior)).sum(1), points) / floor

    def width(self, centre: Tensor, points: Tensor, weights: Tensor, radius: float, queries: Tensor) -> Tensor:
        spectrum, axes = torch.linalg.eigh((points.T * weights) @ points)
        data, prior, middle = spectrum.clamp(min=0) / radius, self.norm**-2, centre @ axes
        directions = torch.cat([queries, -queries]) @ axes

        def highest(blend: Tensor) -> Tensor:
            shape = blend * data + (1 - blend) * prior
            moved = blend * data * middle / shape
            room = 1 - ((1 - blend) * prior * moved * middle).sum(1)
            return (directions * moved).sum(1) + (room.clamp(min=0) * (directions.square() / shape).sum(1)).sqrt()

        return _least(highest, directions).view(2, -1).sum(0)

    def round_points(self, points: Tensor, resolution: float) -> Tensor:
        return _to_grid(points, resolution / self.norm)

    def round_function(self, function: Tensor, resolution: float) -> Tensor:
        return _to_grid(function, resolution)


class LinearisedClass(LinearClass):
    """A network near its fitted weights: points are gradients, and a function is a change of the weights.

    The two ellipsoids are replaced by their sum, which is within a factor of √2 and needs no search.
    """

    def sensitivities(self, points: Tensor, weights: Tensor, floor: Tensor) -> Tensor:
        return elliptical_width(points, weights, floor / self.diameter**2, points).square()

    def width(self, centre: Tensor, points: Tensor, weights: Tensor, radius: float, queries: Tensor) -> Tensor:
        return 2 * math.sqrt(radius) * elliptical_width(points, weights, radius / self.norm**2, queries)


def elliptical_width(points: Tensor, weights: Tensor, ridge: float | Tensor, queries: Tensor) -> Tensor:
    """Return ‖query‖ in the inverse of ridge · I + Σ weights · point pointᵀ: large where data is scarce."""
    covariance = ((points.T * weights) @ points).double()
    identity = torch.eye(len(covariance), dtype=torch.float64, device=points.device)
    # The second term covers the rounding of a sum in single precision.
    factor = torch.linalg.cholesky_ex(covariance + (ridge + 1e-6 * covariance.diagonal().sum()) * identity).L
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    return torch.linalg.vector_norm(queries @ whitener.T.to(queries.dtype), dim=1)


def _to_grid(vectors: Tensor, distance: float) -> Tensor:
    """Round toward zero, which keeps a vector inside its ball, moving it by at most `distance`."""
    spacing = distance / math.sqrt(vectors.shape[-1])
    return (vectors / spacing).trunc() * spacing


def _least(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Minimise, for each row of `like`, a unimodal function of a blend `[row, 1]` in (0, 1), by trisection."""
    low, high = (like.new_full((len(like), 1), end) for end in (-30.0, 30.0))
    for _ in range(50):
        left, right = low.lerp(high, 1 / 3), low.lerp(high, 2 / 3)
        falls = (function(left.sigmoid()) > function(right.sigmoid()))[:, None]
        low, high = torch.where(falls, left, low), torch.where(falls, high, right)
    return function(low.sigmoid())
