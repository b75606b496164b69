"""A column whose cells are images, arrays or lists."""

import hashlib
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import Space, spaces
from PIL import Image

from rpgpd_torch.data.column import Column
from rpgpd_torch.spaces.media import GREY_MODES, Picture, open_image

# The size of a column's images is the median of this many. It is scaled down until its shorter side is at most this.
MEASURED = 50
LONGEST_SHORT_SIDE = 256


def holds_arrays(series: Any) -> bool:
    first = series.dropna().head(1).tolist()
    return any(isinstance(each, list | tuple | bytes | Mapping | Image.Image) or np.ndim(each) for each in first)


class ArrayColumn(Column):
    """Its cells are compared by a digest of what they hold. A path is looked up beside the table's file first."""

    def __init__(self, source: str, name: str, series: Any, stated: str | None) -> None:
        self.cells = np.empty(len(series), object)
        for at, each in enumerate(series.tolist()):
            is_beside = isinstance(each, str) and (Path(source).parent / each).is_file()
            self.cells[at] = str(Path(source).parent / each) if is_beside else each
        super().__init__(source, name, series.map(_digest), None, stated, False)

    @cached_property
    def kind(self) -> str:
        """It is "image" for what `Picture` takes, and otherwise "array"."""
        first = next((each for each in self.cells if not isinstance(each, float | None)), None)
        if isinstance(first, list | tuple) or hasattr(first, "shape"):
            arrays = self._stacked if self._are_alike else np.asarray(first)[None]
            is_shaped = arrays.ndim in (3, 4) and sorted(arrays.shape[1:])[-2] >= 8
            are_bytes = arrays.dtype.kind in "iu" and arrays.min() >= 0 and arrays.max() <= 255
            return "image" if are_bytes and (is_shaped or self.stated) else "array"
        return "image"

    @cached_property
    def values(self) -> np.ndarray:
        return self.cells

    def given(self, also: Iterable[Any] = ()) -> np.ndarray:
        return self.cells

    @cached_property
    def comparable(self) -> np.ndarray:
        return np.array([*self.distinct, np.nan], object)

    def space(self, rows: np.ndarray) -> Space:
        """Return the space that suits these rows."""
        if self.kind == "image":
            return Picture(self._picture_shape(rows[:MEASURED]))
        if not self._are_alike or self._stacked.dtype.kind not in "iufb":
            shapes = [np.shape(each) for each in self.cells]
            odd = np.array([each != shapes[0] for each in shapes])
            raise self.fault(odd if odd.any() else ~odd, f"is not an array of numbers of the shape {shapes[0]}")
        low, high = float(self._stacked[rows].min()), float(self._stacked[rows].max())
        # The bounds of an image of floats are its black and its white.
        low, high = (0.0, 1.0) if 0 <= low <= high <= 1 else (low, high) if self.stated else (-np.inf, np.inf)
        return spaces.Box(low, high, self._stacked.shape[1:], np.float32)

    @cached_property
    def _are_alike(self) -> bool:
        return len({np.shape(each) for each in self.cells}) == 1

    @cached_property
    def _stacked(self) -> np.ndarray:
        return np.stack(list(self.cells))

    def _picture_shape(self, rows: np.ndarray) -> tuple[int, ...]:
        sizes, is_grey = [], True
        for row in rows:
            try:
                image = open_image(self.cells[row])
            except ValueError as error:
                raise self.fault(np.arange(len(self.cells)) == row, f"is no image: {error}") from error
            sizes.append(image.size[::-1])
            is_grey &= image.mode in GREY_MODES
        size = np.median(sizes, axis=0)
        height, width = (size * min(LONGEST_SHORT_SIDE / size.min(), 1)).round().astype(int).tolist()
        return (height, width) if is_grey else (height, width, 3)


def _digest(cell: Any) -> str:
    if isinstance(cell, Mapping) and "bytes" in cell:
        cell = cell["bytes"] or cell.get("path")
    if isinstance(cell, list | tuple | Image.Image) or hasattr(cell, "shape"):
        try:
            cell = np.asarray(cell, np.float32).tobytes()
        except (TypeError, ValueError):
            cell = list(cell)
    return hashlib.blake2b(cell if isinstance(cell, bytes) else repr(cell).encode(), digest_size=12).hexdigest()
