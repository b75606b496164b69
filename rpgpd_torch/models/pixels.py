"""Images as a pretrained model's own processor prepares them, in tensor operations that can be exported.

A processor resizes, crops the centre, and maps colours affinely. Its class decides the details, so they are measured
on a few images rather than read from its settings, and the result is then compared with the processor's.
"""

import warnings
from typing import Any

import numpy as np
import torch
from einops import rearrange
from PIL import Image
from torch import Tensor, nn

from rpgpd_torch.errors import InputError, require_extra
from rpgpd_torch.models.built_in import channels_first, image_shape
from rpgpd_torch.models.loading import TIMM
from rpgpd_torch.spaces.leaves import Leaf

# The level of a full channel in a processor's input.
WHITE = 255
# How many levels a pixel may differ by. Pillow rounds to whole levels after each axis, and `Pixels` does not.
ROUNDING = 2


def resampling_weights(length: int, resized: int, cropped: int, resample: int, rounds: bool) -> Tensor:
    """Return the matrix `[cropped, length]` that resizes an axis with a Pillow filter and keeps its centre.

    Resizing is linear, so Pillow's weights, antialiasing included, are what it makes of the identity.

    Args:
        rounds: Whether half of an odd border is rounded to the even number, as torchvision does it, and not down.
    """
    identity = Image.fromarray(np.eye(length, dtype=np.float32))
    weights = identity.resize((length, resized), Image.Resampling(resample))
    start = round((resized - cropped) / 2) if rounds else (resized - cropped) // 2
    # A crop that is longer than the axis is filled with black, by Pillow and by the processors.
    return torch.from_numpy(np.array(weights.crop((0, start, length, start + cropped))))


class Pixels(nn.Module):
    """Maps rows of raw images to a model's `pixel_values`.

    Args:
        preparation: From `measure_processor`: the observations' `range`, the `resized` and `cropped` heights and
            widths, the Pillow filter `resample`, and what the processor makes of `black` and adds for each of the
            `primaries`.
    """

    def __init__(self, leaf: Leaf, preparation: dict[str, Any]) -> None:
        super().__init__()
        self.shape, self.range = leaf.shape, preparation["range"]
        axes = zip(image_shape(leaf)[1:], preparation["resized"], preparation["cropped"], strict=True)
        resample, rounds = preparation["resample"], preparation.get("rounds", False)
        weights = [resampling_weights(*lengths, resample, rounds) for lengths in axes]
        self.vertical, self.horizontal = (nn.Buffer(each, persistent=False) for each in weights)
        self.black = nn.Buffer(torch.tensor(preparation["black"], device="cpu"), persistent=False)
        self.primaries = nn.Buffer(torch.tensor(preparation["primaries"], device="cpu"), persistent=False)

    def forward(self, rows: Tensor) -> Tensor:
        low, high = self.range
        images = (channels_first(rows.unflatten(1, self.shape)) - low) / (high - low)
        # Bicubic and Lanczos filters overshoot at edges, and Pillow clips after each axis.
        images = (images @ self.horizontal.T).clamp(0, 1)
        images = (self.vertical @ images).clamp(0, 1)
        coloured = images.movedim(1, -1) @ self.primaries + self.black
        return coloured.movedim(-1, 1).contiguous()


class BilinearPixels(nn.Module):
    """The preparation of policies of format 1: a square of `size`, without antialiasing or a crop."""

    def __init__(self, leaf: Leaf, preparation: dict[str, Any]) -> None:
        super().__init__()
        self.shape, self.preparation = leaf.shape, preparation

    def forward(self, rows: Tensor) -> Tensor:
        (low, high), size = self.preparation["range"], self.preparation["size"]
        images = (channels_first(rows.unflatten(1, self.shape)) - low) / (high - low)
        images = nn.functional.interpolate(images, (size, size), mode="bilinear")
        mean, deviation = (images.new_tensor(self.preparation[key])[:, None, None] for key in ("mean", "std"))
        return (images - mean) / deviation


class TimmProcessor:
    """A timm model's transforms, called as the processors of transformers are."""

    def __init__(self, config: Any) -> None:
        data = require_extra("timm.data", "timm")
        settings = data.resolve_data_config(config.pretrained_cfg)
        self.transforms = data.create_transform(**settings).transforms
        self.resample = Image.Resampling[settings["interpolation"].upper()]

    def __call__(self, images: list[np.ndarray], do_center_crop: bool = True, **others: Any) -> dict[str, np.ndarray]:
        results: list[Any] = [Image.fromarray(each.squeeze()) for each in images]
        for transform in self.transforms:
            if do_center_crop or "Crop" not in type(transform).__name__:
                results = list(map(transform, results))
        return {"pixel_values": np.stack(results)}


def measure_processor(name: str, leaf: Leaf, config: Any, image_size: int | None) -> dict[str, Any]:
    """Return the preparation with which `Pixels` does what the image processor of the model `name` does.

    Args:
        config: The model's. A grey image is given to all of its channels.
        image_size: If given, the whole image becomes a square of this side, and nothing is cropped.
    """
    space, (found, height, width) = leaf.space, image_shape(leaf)
    low, high = float(np.min(space.low)), float(np.max(space.high))
    if not space.is_bounded() or low == high:
        raise InputError("a pretrained image model needs finite bounds on the observation space, to scale pixels by.")
    is_timm = config.model_type == TIMM
    channels = config.pretrained_cfg["input_size"][0] if is_timm else getattr(config, "num_channels", 3)
    if found not in (1, channels):
        raise InputError(f"it takes images with {channels} channels, but {space} has {found}.")
    processor = TimmProcessor(config) if is_timm else _open_processor(name)

    # Black, and then each channel alone at its full level, as `[colour, channel]`.
    colours = WHITE * np.eye(1 + channels, channels, k=-1, dtype=np.uint8)
    swatches = np.tile(colours[:, None, None], (1, height, width, 1))
    processed = _process(processor, swatches, do_resize=False, do_center_crop=False, do_pad=False)
    black, *full = processed[:, :, processed.shape[2] // 2, processed.shape[3] // 2]
    primaries = np.array(full) - black
    if found == 1:
        primaries = primaries.sum(0, keepdims=True)
    resample = getattr(processor, "resample", None)
    preparation = {
        "range": [low, high],
        "resample": int(Image.Resampling.BILINEAR if resample is None else resample),
        "black": black.tolist(),
        "primaries": primaries.tolist(),
    }
    if image_size:
        return preparation | {"resized": [image_size] * 2, "cropped": [image_size] * 2}

    noise = np.random.default_rng(0).integers(WHITE + 1, size=(1, height, width, found), dtype=np.uint8)
    shown = noise.repeat(channels // found, axis=3)
    expected = _process(processor, shown)
    observation = noise if space.shape[-1] == found else rearrange(noise, "n h w c -> n c h w")
    raw = torch.from_numpy(low + (high - low) / WHITE * observation.reshape(1, -1))
    tolerance = ROUNDING / WHITE * np.abs(primaries).max()
    for resized in _sizes_before_crop(processor, shown):
        candidate = preparation | {"resized": resized, "cropped": list(expected.shape[2:]), "rounds": is_timm}
        if np.abs(Pixels(leaf, candidate)(raw).numpy() - expected).max() <= tolerance:
            return candidate
    raise InputError(
        f"its {type(processor).__name__} does more than resize, crop and normalise an image. "
        "Set image_size, and the whole image is resized to that."
    )


def _open_processor(name: str) -> Any:
    """Return the model's processor in its Pillow form, which needs no torchvision."""
    transformers = require_extra("transformers", "pretrained")
    stated, _ = transformers.ImageProcessingMixin.get_image_processor_dict(name)
    try:
        processor = transformers.AutoImageProcessor.from_pretrained(name, backend="pil", trust_remote_code=False)
        # Settings that do not suit the class only fail in use, and ConvNeXt's then raises an AttributeError.
        processor(Image.new("RGB", (8, 8)), do_normalize=False)
    except (ImportError, ValueError, AttributeError) as error:
        reason = str(error).strip().split(". ")[0]
        warnings.warn(
            f"pretrained: the image processor of '{name}' cannot be used ({reason}). "
            "Its stated size, crop, filter, mean and deviation are applied, with ViT's defaults for the rest.",
            stacklevel=2,
        )
        return transformers.ViTImageProcessorPil.from_dict(stated)
    return processor


def _process(processor: Any, images: np.ndarray, **changes: bool) -> np.ndarray:
    """Map bytes `[n, height, width, channel]` to `[n, channel, height, width]`."""
    result = processor(list(images), input_data_format="channels_last", return_tensors="np", **changes)
    if "pixel_values" not in result or result["pixel_values"].ndim != 4:
        raise InputError(f"its {type(processor).__name__} cuts an image into patches or tiles, which is not supported.")
    return result["pixel_values"].astype(np.float32)


def _sizes_before_crop(processor: Any, images: np.ndarray) -> list[list[int]]:
    """Return the heights and widths to which the processor may have resized `images`."""
    sizes = [list(_process(processor, images, do_center_crop=False).shape[2:])]
    if share := getattr(processor, "crop_pct", None):
        # ConvNeXt's and ResNet's processor crops this share as part of resizing, so the size cannot be seen.
        shortest, lengths = int(min(sizes[0]) / share), images.shape[1:3]
        sizes.append([int(shortest * each / min(lengths)) for each in lengths])
    return sizes
