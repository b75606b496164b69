"""Models of the timm library. Most of these tests need the extra `timm`."""

import json
import shutil
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box
from PIL import Image
from safetensors.torch import save_file
from torch.testing import assert_close

from rpgpd_torch import InputError, load_policy
from rpgpd_torch.models.description import rebuild_encoder
from tests.models.models import fetch, rows_of
from tests.problems import SPACES, cue_agent

TINY = {
    "resnet18": {"channels": [8, 8, 16, 16]},
    "vit_tiny_patch16_224": {"img_size": 32, "embed_dim": 12, "depth": 3},
    "convnext_atto": {"depths": [1, 1, 1, 1], "dims": [8, 8, 16, 16]},
}
# An image is resized to 35, so the crop leaves an odd border.
PREPARING = {"input_size": [3, 32, 32], "crop_pct": 0.9, "interpolation": "bicubic", "mean": [0.4, 0.5, 0.6]}


@pytest.fixture
def timm():
    return pytest.importorskip("timm", exc_type=ImportError)


def save(timm, kind, folder):
    torch.manual_seed(0)
    model = timm.create_model(kind, pretrained_cfg_overlay=PREPARING, **TINY[kind]).eval()
    folder.mkdir(exist_ok=True)
    config = {
        "architecture": kind,
        "num_classes": 1000,
        "model_args": TINY[kind],
        "pretrained_cfg": model.pretrained_cfg,
    }
    (folder / "config.json").write_text(json.dumps(config))
    save_file(model.state_dict(), folder / "model.safetensors")
    return model


def authors_features(timm, model, images):
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    pixels = torch.stack([transform(Image.fromarray(each)) for each in images])
    return model.forward_head(model.forward_features(pixels), pre_logits=True)


@pytest.mark.parametrize(("kind", "blocks"), [("resnet18", 4), ("vit_tiny_patch16_224", 3), ("convnext_atto", 4)])
def test_the_features_are_timms_own_also_from_the_last_block(timm, kind, blocks, tmp_path):
    model, images = save(timm, kind, tmp_path), np.random.default_rng(0).integers(256, size=(2, 40, 50, 3), dtype="u1")
    encoder = fetch(tmp_path, Box(0, 255, (40, 50, 3), np.uint8))
    expected, rows = authors_features(timm, model, images), rows_of(encoder, images)
    assert_close(encoder(rows), expected, atol=0.01 * expected.abs().max().item(), rtol=0)
    encoder.train_last(1)
    assert len(encoder.layers()) == blocks and encoder.splits
    assert_close(encoder.back(encoder.front(rows)), encoder(rows))


@pytest.mark.parametrize(("kind", "suffix", "lora"), [("resnet18", "onnx", None), ("vit_tiny_patch16_224", "pt2", 2)])
@pytest.mark.slow
@pytest.mark.brisk
def test_it_is_tuned_at_another_size_and_outlives_its_source(timm, kind, suffix, lora, tmp_path):
    save(timm, kind, tmp_path / "model")
    settings = {"pretrained": tmp_path / "model", "trained_layers": 1, "image_size": 48, "out": tmp_path / "run"}
    agent, cues = cue_agent("image", updates=12, lora=lora, **settings)
    probs = agent.policy.probs(cues, 0).cpu()
    assert probs.diagonal().min() > 0.7
    shutil.rmtree(tmp_path / "model")
    load_policy(tmp_path / "run").export(path := tmp_path / f"policy.{suffix}")
    inputs = {"observation": np.stack(cues), "stage": np.zeros(2, np.int64)}
    if suffix == "onnx":
        exported = torch.as_tensor(onnxruntime.InferenceSession(path).run(None, inputs)[0])
    else:
        exported = torch.export.load(path).module()(*map(torch.as_tensor, inputs.values()))
    assert_close(exported, probs, atol=1e-4, rtol=0)


def test_a_stored_policy_cannot_make_timm_read_elsewhere(timm, tmp_path):
    save(timm, "resnet18", tmp_path)
    encoder = fetch(tmp_path, SPACES["image"][0])
    description = encoder.describe()
    description["config"]["model_args"]["checkpoint_path"] = str(tmp_path / "model.safetensors")
    assert rebuild_encoder(description, encoder.rows, None).config.model_args == TINY["resnet18"]
    description["config"]["architecture"] = f"local-dir:{tmp_path}"
    with pytest.raises(InputError, match="timm has no architecture"):
        rebuild_encoder(description, encoder.rows, None)


def test_without_timm_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    (tmp_path / "config.json").write_text(json.dumps({"architecture": "resnet18", "pretrained_cfg": PREPARING}))
    with pytest.raises(InputError, match=r"pip install '.\[timm\]'"):
        fetch(tmp_path, SPACES["image"][0])


@pytest.mark.slow
def test_a_real_model_reads_images_as_its_authors_do(timm):
    images = np.random.default_rng(0).integers(256, size=(2, 20, 30, 3), dtype="u1")
    encoder = fetch("timm/resnet18.a1_in1k", Box(0, 255, (20, 30, 3), np.uint8))
    expected = authors_features(timm, timm.create_model("resnet18.a1_in1k", pretrained=True).eval(), images)
    assert_close(encoder(rows_of(encoder, images)), expected, atol=0.02 * expected.abs().max().item(), rtol=0)
