"""Images are prepared as transformers' own Pillow processors prepare them."""

import numpy as np
import pytest
import torch
import transformers
from gymnasium.spaces import Box
from PIL import Image
from torch.testing import assert_close

from rpgpd_torch import InputError
from tests.models.models import SQUARE, fetch, rows_of, save_image_model

PROCESSORS = {
    "square": ("ViTImageProcessor", {"size": 16}),
    "oblong": ("ViTImageProcessor", {"size": {"height": 12, "width": 20}}),
    "nearest": ("ViTImageProcessor", {"size": 16, "resample": 0}),
    "lanczos": ("ViTImageProcessor", {"size": 16, "resample": 1}),
    "not resized": ("ViTImageProcessor", {"do_resize": False}),
    "not rescaled": ("ViTImageProcessor", {"size": 16, "do_rescale": False}),
    "not normalised": ("ViTImageProcessor", {"size": 16, "do_normalize": False, "image_mean": [0.3] * 3}),
    "the class's defaults": ("CLIPImageProcessor", {}),
    "cropped": ("BitImageProcessor", {"size": {"shortest_edge": 19}, "crop_size": {"height": 16, "width": 16}}),
    "integers": ("CLIPImageProcessor", {"size": 16, "crop_size": 16}),
    "not cropped": ("CLIPImageProcessor", {"size": 16, "crop_size": 8, "do_center_crop": False}),
    "crop beyond the image": ("DeiTImageProcessor", {"size": 13, "crop_size": 16}),
    "crop_pct": ("ConvNextImageProcessor", {"size": 16, "crop_pct": 0.8}),
    "crop_pct ignored": ("ConvNextImageProcessor", {"size": 384}),
    "crop_pct and crop_size": ("PoolFormerImageProcessor", {"size": 16, "crop_size": 16}),
    "blue first": ("MobileViTImageProcessor", {"size": 20, "crop_size": 16}),
    "normalised twice": ("EfficientNetImageProcessor", {"size": 16, "rescale_offset": True}),
}


def noise(shape):
    return np.random.default_rng(1).integers(256, size=shape, dtype=np.uint8)


def authors_pixels(name, image, **changes):
    processor = transformers.AutoImageProcessor.from_pretrained(name, backend="pil")
    return processor(Image.fromarray(image).convert("RGB"), return_tensors="pt", **changes)["pixel_values"]


def assert_same_but_for_rounding(pixels, expected):
    """Pillow rounds by up to half a level after each axis, and a filter can enlarge the first error."""
    level = (expected.max() - expected.min()).item() / 255
    assert_close(pixels, expected.float(), atol=3 * level, rtol=0)


@pytest.mark.parametrize("case", PROCESSORS)
@pytest.mark.one_in(3)
def test_pixels_are_the_processors(case, tmp_path):
    kind, settings = PROCESSORS[case]
    save_image_model("resnet", tmp_path, {"image_processor_type": kind, **settings})
    for shape in [(45, 31, 3), (9, 14, 3), (24, 24)]:
        image = noise(shape)
        image[: shape[0] // 3], image[-shape[0] // 3 :] = 0, 255
        encoder = fetch(tmp_path, Box(0, 255, shape, np.uint8))
        assert_same_but_for_rounding(encoder.pixels(rows_of(encoder, [image])), authors_pixels(tmp_path, image))


def test_the_layout_and_the_range_of_the_space_do_not_matter(tmp_path):
    save_image_model("vit", tmp_path)
    image, encoder = noise((20, 30, 3)), fetch(tmp_path, Box(-1, 1, (3, 20, 30)))
    rows = rows_of(encoder, [image.transpose(2, 0, 1) / 127.5 - 1])
    assert_same_but_for_rounding(encoder.pixels(rows), authors_pixels(tmp_path, image))


def test_image_size_keeps_the_whole_image_and_the_models_filter(tmp_path):
    save_image_model("dinov2", tmp_path, {"image_processor_type": "BitImageProcessor", "size": {"shortest_edge": 256}})
    image, encoder = noise((8, 10)), fetch(tmp_path, Box(0, 255, (8, 10), np.uint8), image_size=28)
    expected = authors_pixels(tmp_path, image, size={"height": 28, "width": 28}, do_center_crop=False)
    assert_same_but_for_rounding(encoder.pixels(rows_of(encoder, [image])), expected)


@pytest.mark.parametrize("channels", [1, 4])
def test_a_model_may_have_other_than_three_channels(channels, tmp_path):
    stated = SQUARE | {"image_mean": [0.5] * channels, "image_std": [0.5] * channels}
    model = save_image_model("vit", tmp_path, stated, num_channels=channels)
    image, encoder = noise((channels, 16, 16)), fetch(tmp_path, Box(0, 255, (channels, 16, 16), np.uint8))
    expected = model(torch.tensor(image[None] / 127.5 - 1).float()).last_hidden_state.mean(1)
    assert_close(encoder(rows_of(encoder, [image])), expected)


def test_settings_that_the_processor_cannot_use_are_applied_with_a_warning(tmp_path):
    """ResNet's processor takes only a shortest edge."""
    save_image_model("resnet", tmp_path, {"size": {"height": 16, "width": 16}})
    with pytest.warns(UserWarning, match="ViT's defaults for the rest"):
        encoder = fetch(tmp_path, Box(0, 255, (20, 30, 3), np.uint8))
    assert_close(encoder.pixels(rows_of(encoder, [np.full((20, 30, 3), 255)])), torch.ones(1, 3, 16, 16))


def test_a_processor_that_cannot_be_followed_is_refused_without_image_size(tmp_path):
    """Donut's keeps the shape of an image, and pads it."""
    save_image_model("resnet", tmp_path, {"image_processor_type": "DonutImageProcessor", "size": [32, 32]})
    space = Box(0, 255, (20, 40, 3), np.uint8)
    with pytest.raises(InputError, match=r"does more than resize.*Set image_size"):
        fetch(tmp_path, space)
    encoder = fetch(tmp_path, space, image_size=24)
    assert encoder.pixels(rows_of(encoder, [noise(space.shape)])).shape == (1, 3, 24, 24)


@pytest.mark.parametrize(
    ("space", "image_size", "message"),
    [
        (Box(0, 255, (4, 16, 16), np.uint8), None, "images with 3 channels, but .* has 4"),
        (Box(0, np.inf, (16, 16)), None, "finite bounds"),
        (Box(0, 1, (16, 16)), 2, "fails on observations .* at image_size 2"),
    ],
)
def test_images_that_the_model_cannot_take_are_refused(space, image_size, message, tmp_path):
    save_image_model("vit", tmp_path)
    with pytest.raises(InputError, match=message):
        fetch(tmp_path, space, image_size)


def test_a_masked_autoencoder_sees_every_patch_in_order(tmp_path):
    save_image_model("vit_mae", tmp_path)
    encoder = fetch(tmp_path, Box(0, 255, (16, 16, 3), np.uint8))
    rows = rows_of(encoder, [noise((16, 16, 3))])
    unmasked = transformers.AutoModel.from_pretrained(tmp_path, mask_ratio=0.0)
    assert_close(encoder(rows), unmasked(encoder.pixels(rows)).last_hidden_state.mean(1))
    assert encoder(rows).equal(encoder(rows))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["facebook/dinov2-small", "microsoft/resnet-50"])
def test_a_real_model_reads_a_photograph_as_its_authors_do(name):
    image = pytest.importorskip("sklearn.datasets").load_sample_image("china.jpg")
    encoder, pixels = fetch(name, Box(0, 255, image.shape, np.uint8)), authors_pixels(name, image)
    rows = rows_of(encoder, [image])
    assert_same_but_for_rounding(encoder.pixels(rows), pixels)
    hidden = transformers.AutoModel.from_pretrained(name)(pixels).last_hidden_state
    expected = hidden.mean((2, 3)) if hidden.ndim == 4 else hidden.mean(1)
    assert torch.cosine_similarity(encoder(rows), expected) > 0.999
