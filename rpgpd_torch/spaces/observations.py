"""Raw observations as arrays: one row of numbers each, or one index each."""

import math
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.arrays import Array, beside, by_column, cast, is_tensor, library, on_host
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import MASK_KEY
from rpgpd_torch.spaces.columns import Labels, Quantity
from rpgpd_torch.spaces.leaves import Leaf, is_picture, leaves_of, nest
from rpgpd_torch.spaces.media import FreeText, Picture


class Rows:
    """Lays the entries of each observation side by side, with their raw values.

    Attributes:
        queue: The key of the actions' features, if the observation holds them.
        of_state: The leaves that built-in features read. A queue and its mask are left out, since they have an order.
        pictures: Those of them that are for a CNN.
    """

    def __init__(self, space: Space, queue: str | None = None) -> None:
        self.space, self.leaves, self.queue = space, list(leaves_of(space)), queue
        self.of_state = [leaf for leaf in self.leaves if queue is None or leaf.path not in ((queue,), (MASK_KEY,))]
        self.pictures = list(filter(is_picture, self.of_state))
        self.width = sum(leaf.width for leaf in self.leaves)
        bytes_only = all(leaf.space.dtype == np.uint8 for leaf in self.leaves)
        self.dtype: type = np.uint8 if bytes_only else np.float32

    def encode(self, observations: Sequence[Any]) -> np.ndarray:
        """Return `[n, width]`."""
        return self._rows(observations, self.dtype)

    def encode_exactly(self, values: Sequence[Any]) -> np.ndarray:
        """The same, in double precision."""
        return self._rows(values, np.float64)

    def encode_batch(self, observations: Any, count: int) -> tuple[Array, Array]:
        """Encode `count` copies' arrays or tensors where they are, and say which are valid. The others are 0."""
        rows = self._side_by_side(observations, count, self.dtype)
        valid = library(rows).isfinite(by_column(rows)).all(1)
        return library(rows).where(valid[:, None], rows, 0), valid

    def columns(self, path: tuple[Any, ...]) -> slice:
        """Return where a row holds the leaf at this path."""
        return next(leaf.columns for leaf in self.leaves if leaf.path == path)

    def structure(self, rows: Array) -> Any:
        """Return the batch that a user's module receives: floats, integers for categories, lists of text."""
        parts: list[Any] = []
        for leaf in self.leaves:
            part = leaf.part_of(rows)
            if leaf.is_text:
                parts.append(self.texts(part))
            else:
                parts.append(part.long() if leaf.is_categorical else part.float())
        return nest(self.space, iter(parts))

    @staticmethod
    def texts(points: Array) -> list[str]:
        """Turn rows of code points back into text."""
        return ["".join(map(chr, filter(None, row))) for row in points.long().tolist()]

    def _side_by_side(self, observations: Any, count: int, dtype: type) -> Array:
        parts = []
        for leaf in self.leaves:
            part = leaf.pick(observations)
            if len(part) != count or math.prod(part.shape) != count * leaf.width:
                raise InputError(
                    f"the vector environment has {count} copies, so its {leaf.name} must have the shape "
                    f"{(count, *leaf.shape)}; found {tuple(part.shape)}."
                )
            parts.append(cast(part.reshape(count, leaf.width), dtype))
        return library(parts[0]).concatenate(parts, axis=1) if len(parts) > 1 else parts[0]

    def _rows(self, observations: Sequence[Any], dtype: type) -> np.ndarray:
        if not len(observations):
            return np.empty((0, self.width), dtype)
        parts = []
        try:
            for leaf in self.leaves:
                parts.append(self._part(leaf, observations))
        except (ValueError, TypeError, KeyError, IndexError, OverflowError) as error:
            if len(observations) > 1:
                for each in observations:
                    self._rows([each], dtype)
            reason = "it is missing" if isinstance(error, KeyError) else str(error)
            place = f"in {leaf.name}, " if leaf.path else ""
            raise InputError(
                f"observation {reprlib.repr(observations[0])} is outside its space, {self.space!s:.300}: "
                f"{place}{reason}."
            ) from None
        return np.concatenate(parts, axis=1, dtype=dtype, casting="unsafe")

    def _part(self, leaf: Leaf, observations: Sequence[Any]) -> np.ndarray:
        values = [leaf.pick(each) for each in observations] if leaf.path else observations
        if isinstance(leaf.space, Labels):
            return np.array([leaf.space.position(each) for each in values])[:, None]
        if isinstance(leaf.space, Quantity):
            return leaf.space.inputs(leaf.space.measure(values))[:, None]
        if isinstance(leaf.space, FreeText | Picture):
            values = list(map(leaf.space.read, values))
        if leaf.is_text:
            if not all(isinstance(each, str) and len(each) <= leaf.width for each in values):
                raise ValueError(f"expected text of at most {leaf.width} characters")
            return np.array(values, dtype=f"U{leaf.width}").view(np.uint32).reshape(len(values), -1)
        array = np.asarray([on_host(each) for each in values] if is_tensor(values[0]) else values)
        if array.dtype.kind not in "iufb":
            raise ValueError("it is not made of numbers")
        if array.shape[1:] != leaf.shape:
            raise ValueError(f"its shape is {array.shape[1:]}, not {leaf.shape}")
        array = array.reshape(len(values), -1)
        leaf.require_values(array, strict=self._strict(leaf, array))
        return array

    def _strict(self, leaf: Leaf, array: np.ndarray) -> bool:
        """A network can take a number that strays from its Box, unless storing it as a byte would change it."""
        return not leaf.is_box or (self.dtype is np.uint8 and array.dtype != np.uint8)


class Indexer(Rows):
    """Numbers the values of a finite space from 0, the last entry counting fastest."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        size = count_values(space)
        if size is None:
            raise InputError(
                f"features 'one_hot' needs observations that can be counted, but the space is {space}. "
                "Use features=mlp, or leave features unset."
            )
        self.size = size
        self.lowest, self.counts = map(np.concatenate, zip(*map(Leaf.levels, self.leaves), strict=True))
        self.strides = size // self.counts.cumprod()
        self._plain = isinstance(space, spaces.Discrete) and space.start == 0

    def encode(self, observations: Sequence[Any]) -> np.ndarray:
        """Return `[n]`."""
        are_plain = self._plain and set(map(type, observations)) == {int}
        if are_plain and min(observations) >= 0 and max(observations) < self.size:
            return np.array(observations)
        return (self._rows(observations, np.int64) - self.lowest) @ self.strides

    def encode_batch(self, observations: Any, count: int) -> tuple[Array, Array]:
        rows = self._side_by_side(observations, count, np.int64)
        offsets = rows - beside(self.lowest, rows)
        valid = ((offsets >= 0) & (offsets < beside(self.counts, rows))).all(1)
        return (offsets * beside(self.strides, rows)).sum(1) * valid, valid

    def _strict(self, leaf: Leaf, array: np.ndarray) -> bool:
        return True


def count_values(space: Space) -> int | None:
    """Return the number of values in `space`, or None if they are beyond counting."""
    size = 1
    for leaf in leaves_of(space):
        levels = leaf.levels()
        if levels is None or np.log2(levels[1]).sum() + math.log2(size) > 62:
            return None
        size *= math.prod(levels[1].tolist())
    return size
