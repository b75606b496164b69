"""Shares of a whole."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from rpgpd_torch.arrays import Array, is_tensor, library
from rpgpd_torch.errors import InputError

# How far from 1 rounding may leave the sum.
TOLERANCE = 1e-5


class Simplex(Box):
    """A Gymnasium space of `n` shares, none negative, that sum to one."""

    def __init__(self, n: int, seed: int | np.random.Generator | None = None) -> None:
        if not hasattr(n, "__index__") or n < 2:
            raise InputError(f"Simplex takes the number of shares, which is at least 2; found {n!r}.")
        self.n = operator.index(n)
        super().__init__(0.0, 1.0, (self.n,), np.float32, seed)

    def sample(self, mask: None = None, probability: None = None) -> np.ndarray:
        """Every split is equally likely."""
        if mask is not None or probability is not None:
            raise InputError("a Simplex takes no mask.")
        return self.np_random.dirichlet(np.ones(self.n)).astype(np.float32)

    def contains(self, x: Any) -> bool:
        shares = np.asarray(x)
        if shares.shape != self.shape or shares.dtype.kind not in "iuf":
            return False
        return bool((shares >= 0).all() and abs(shares.sum(dtype=float) - 1) <= TOLERANCE)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simplex) and other.n == self.n

    def __repr__(self) -> str:
        return f"Simplex({self.n})"


def nearest_shares(points: Array) -> Array:
    """Project along the last axis."""
    return levelled(points).clip(0, 1)


def levelled(points: Array) -> Array:
    """Take the same amount off each entry, so that the positive ones sum to one."""
    arrays = library(points)
    falling = points.sort(descending=True).values if is_tensor(points) else -np.sort(-points)
    amounts = (falling.cumsum(-1) - 1) / arrays.ones_like(points).cumsum(-1)
    return points - arrays.amax(amounts, axis=-1, keepdims=True)


def in_half_widths(function: Callable[[Array], Array], draws: Array) -> Array:
    """Apply a function of shares to one group's Gaussian axes, which count in halves from the even split."""
    even = 1 / draws.shape[1]
    return 2 * (function(even + draws / 2) - even)


def with_shares(values: Array, others: Array, groups: Sequence[slice]) -> Array:
    """Return `others`, `[n, axis]`, but in each group of axes the shares that are nearest to the `values`."""
    parts, start = list[Array](), 0
    for group in groups:
        parts, start = [*parts, others[:, start : group.start], nearest_shares(values[:, group])], group.stop
    return library(values).concatenate([*parts, others[:, start:]], axis=1) if groups else others
