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
    """A column of images, arrays or lists, which are compared by a digest. A path is tried beside the table first."""

    def __init__(self, source: str, name: str, series: Any, stated: str | None) -> None:
        self.values = np.empty(len(series), object)
        for at, each in enumerate(series.tolist()):
            is_beside = isinstance(each, str) and (Path(source).parent / each).is_file()
            self.values[at] = str(Path(source).parent / each) if is_beside else each
        super().__init__(source, name, series.map(_digest), None, stated, False)
        self.comparable = np.array([*self.distinct, np.nan], object)

    @cached_property
    def kind(self) -> str:
        """It is "image" for what `Picture` takes, and otherwise "array"."""
        first = next((each for each in self.values if not isinstance(each, float | None)), None)
        if isinstance(first, list | tuple) or hasattr(first, "shape"):
            arrays = np.asarray(first)[None] if self._stacked is None else self._stacked
            is_shaped = arrays.ndim in (3, 4) and sorted(arrays.shape[1:])[-2] >= 8
            are_bytes = arrays.dtype.kind in "iu" and arrays.min() >= 0 and arrays.max() <= 255
            return "image" if are_bytes and (is_shaped or self.stated) else "array"
        return "image"

    def given(self, also: Iterable[Any] = ()) -> np.ndarray:
        return self.values

    def space(self, rows: np.ndarray) -> Space:
        """Return the space that suits these rows."""
        if self.kind == "image":
            return Picture(self._picture_shape(rows[:MEASURED]))
        if self._stacked is None or self._stacked.dtype.kind not in "iufb":
            shapes = [np.shape(each) for each in self.values]
            odd = np.array([each != shapes[0] for each in shapes])
            raise self.fault(odd if odd.any() else ~odd, f"is not an array of numbers of the shape {shapes[0]}")
        low, high = float(self._stacked[rows].min()), float(self._stacked[rows].max())
        # The bounds of an image of floats are its black and its white.
        low, high = (0.0, 1.0) if 0 <= low <= high <= 1 else (low, high) if self.stated else (-np.inf, np.inf)
        return spaces.Box(low, high, self._stacked.shape[1:], np.float32)

    @cached_property
    def _stacked(self) -> np.ndarray | None:
        """None unless all cells have one shape."""
        return np.stack(list(self.values)) if len(set(map(np.shape, self.values))) == 1 else None

    def _picture_shape(self, rows: np.ndarray) -> tuple[int, ...]:
        sizes, is_grey = [], True
        for row in rows:
            try:
                image = open_image(self.values[row])
            except ValueError as error:
                raise self.fault(np.arange(len(self.values)) == row, f"is no image: {error}") from error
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
