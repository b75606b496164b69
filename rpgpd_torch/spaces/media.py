"""The spaces of a data set's texts and images. They take them in any length, size or form."""

import io
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from PIL import Image, ImageOps

from rpgpd_torch.arrays import on_host
from rpgpd_torch.spaces.columns import is_missing

GREY_MODES = "1", "L", "LA"


class FreeText(spaces.Text):
    """Any text. A missing one is empty, and a longer one is cut to its first `max_length` characters."""

    def __init__(self, max_length: int) -> None:
        super().__init__(max_length, min_length=0)

    def read(self, value: Any) -> str:
        if np.ndim(value) or isinstance(value, Mapping):
            raise ValueError("it is not text")
        text = "" if is_missing(value) else str(value)
        if len(text) > self.max_length:
            warnings.warn(f"a text is cut to the {self.max_length:,} characters that the policy reads.", stacklevel=1)
        return text[: self.max_length]

    def __repr__(self) -> str:
        return "Text"


class Picture(spaces.Box):
    """Bytes `[height, width]` or `[height, width, 3]`. Any other image is converted and resized to that."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(0, 255, shape, np.uint8)

    def read(self, value: Any) -> np.ndarray:
        if getattr(value, "shape", None) == self.shape:
            return _as_bytes(value)
        image = open_image(value).convert("RGB" if len(self.shape) == 3 else "L")
        return np.asarray(image.resize((self.shape[1], self.shape[0]), Image.Resampling.BICUBIC))

    def __repr__(self) -> str:
        return f"Picture{self.shape}"


def open_image(value: Any) -> Image.Image:
    """Take a Pillow image, an array, a path, a file's bytes, or Hugging Face's dict of those two.

    Raises a `ValueError` with the reason for anything else.
    """
    if isinstance(value, Mapping):
        value = value.get("bytes") or value.get("path")
    try:
        if isinstance(value, bytes | str | os.PathLike):
            with Image.open(io.BytesIO(value) if isinstance(value, bytes) else value) as file:
                value = file.copy()
        if isinstance(value, Image.Image):
            # Pillow would clip 16 bits to 8, where they must be scaled.
            value = ImageOps.exif_transpose(value)
            return Image.fromarray((np.asarray(value) >> 8).astype(np.uint8)) if "I;16" in value.mode else value
        array = _as_bytes(value)
        is_channel_first = array.ndim == 3 and array.shape[0] < min(array.shape[1:])
        return Image.fromarray((np.moveaxis(array, 0, -1) if is_channel_first else array).squeeze())
    except (OSError, TypeError, Image.DecompressionBombError) as error:
        raise ValueError(f"it cannot be read as an image ({error})") from error


def _as_bytes(value: Any) -> np.ndarray:
    array = on_host(value)
    if array.ndim < 2 or array.dtype.kind not in "iu" or array.min() < 0 or array.max() > 255:
        raise ValueError("it is not an image of whole numbers from 0 to 255")
    return array.astype(np.uint8)
