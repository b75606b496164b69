"""A nested space as a flat list of its simple parts, and which of those are pictures."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.arrays import Array
from rpgpd_torch.errors import InputError

SIMPLE = spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Text

# From this many pixels across, a square of floats is a picture whatever its bounds, as a normalised one is.
LARGE = 32


class Leaf:
    """A simple space, and the keys and positions that lead to it.

    Attributes:
        shape: Text is held as its code points, padded with zeros.
        columns: Where its entries are, once those of all leaves are laid side by side.
        is_image: Whether it is a Box of two or three axes, two of them at least 8 long.
        is_stack: Whether it is a Box of several colour images: one axis more than `is_image` allows.
    """

    def __init__(self, path: tuple[Any, ...], space: Any, start: int) -> None:
        self.path, self.space = path, space
        self.name = ".".join(map(str, ("observation", *path)))
        self.is_text, self.is_box = isinstance(space, spaces.Text), isinstance(space, spaces.Box)
        self.is_categorical = isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
        self.shape: tuple[int, ...] = (space.max_length,) if self.is_text else space.shape
        self.width = math.prod(self.shape)
        self.columns = slice(start, start + self.width)
        self.is_image = self.is_box and len(self.shape) in (2, 3) and sorted(self.shape)[-2] >= 8
        self.is_stack = self.is_box and len(self.shape) == 4 and sorted(self.shape[1:])[-2] >= 8

    def levels(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return each entry's least value and its number of values, or None unless they are few enough to count."""
        space = self.space
        if self.is_categorical:
            # The space's own dtype may be unsigned, or too narrow for products of these.
            counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
            return np.ravel(space.start).astype(np.int64), np.ravel(counts).astype(np.int64)
        if isinstance(space, spaces.MultiBinary):
            return np.zeros(self.width, np.int64), np.full(self.width, 2)
        if self.is_box and space.dtype.kind in "iub":
            low, high = (end.ravel().astype(np.float64) for end in (space.low, space.high))
            if (high - low).max() < 2**24:
                return low.astype(np.int64), (high - low + 1).astype(np.int64)
        return None

    def require_values(self, entries: np.ndarray, *, strict: bool = True) -> None:
        """Raise a `ValueError` unless `[..., entry]` are finite and, if `strict`, among any `levels`."""
        if not np.isfinite(entries).all():
            raise ValueError("it holds NaN or an infinite value")
        if strict and (levels := self.levels()):
            offsets = entries - levels[0]
            if ((offsets < 0) | (offsets >= levels[1]) | (offsets % 1 != 0)).any():
                raise ValueError("it is not one of the space's values")

    def pick(self, observation: Any) -> Any:
        for key in self.path:
            observation = observation[key]
        return observation

    def part_of(self, rows: Array) -> Array:
        """Return its columns of `[n, entry]`, in its own shape."""
        return rows[:, self.columns].reshape(rows.shape[0], *self.shape)


def leaves_of(space: Space, path: tuple[Any, ...] = (), start: int = 0) -> Iterator[Leaf]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
            for leaf in leaves_of(part, (*path, key), start):
                start = leaf.columns.stop
                yield leaf
    elif isinstance(space, SIMPLE):
        yield Leaf(path, space, start)
    else:
        raise InputError(
            f"the space {space} is not supported. Use Box, Discrete, MultiDiscrete, MultiBinary, Text, "
            "or a Tuple or Dict of them."
        )


def nest(space: Space, parts: Iterator[Any]) -> Any:
    """Arrange one value per leaf as `space` is arranged."""
    if isinstance(space, spaces.Dict):
        return {key: nest(part, parts) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(nest(part, parts) for part in space.spaces)
    return next(parts)


def is_picture(leaf: Leaf) -> bool:
    """Whether a leaf is for a CNN, which gives a channel one scale. Its entries must be seen to share their units."""
    if not (leaf.is_image or leaf.is_stack):
        return False
    low, high, (*_, side, longest) = leaf.space.low, leaf.space.high, sorted(leaf.shape)
    if len(leaf.shape) > 2:
        # Each channel may have its own bounds.
        if max(len(np.unique(low)), len(np.unique(high))) > leaf.width // (side * longest):
            return False
        return side >= LARGE or side == longest or bool(np.isfinite([low, high]).all())
    if (low != low.flat[0]).any() or (high != high.flat[0]).any():
        return False
    are_pixels = leaf.space.dtype.kind in "iub" or (low.flat[0] == 0 and high.flat[0] in (1, 255))
    return are_pixels or side == longest >= LARGE
