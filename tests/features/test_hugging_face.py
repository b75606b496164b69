"""Runs with a Hugging Face model: training, storing, resuming and exporting."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from tokenizers import Tokenizer
from torch.testing import assert_close

from rpgpd_torch import RPGPD, InputError, load_policy
from rpgpd_torch.features.hugging_face import HuggingFace
from tests.features.models import fetch, rows_of, save_image_model, save_text_model
from tests.problems import SPACES, Cues, cue_agent

# Runs that version 0.1.0 wrote, with the last block of a tiny BERT or DINOv2 in training, and what it computed.
STORED = Path(__file__).parent / "version-0.1"
CROPPING = {"image_processor_type": "CLIPImageProcessor", "size": 18, "crop_size": 16}


@pytest.mark.parametrize(
    ("space", "kind"),
    [
        ("text", "t5"),
        *(pytest.param("text", each, marks=pytest.mark.slow) for each in ("bert", "deberta-v2", "clip")),
        *(pytest.param("image", each, marks=pytest.mark.slow) for each in ("vit", "clip", "swin", "resnet")),
    ],
)
@pytest.mark.brisk
def test_the_last_block_is_tuned_and_the_run_outlives_its_source(space, kind, tmp_path):
    (save_text_model if space == "text" else save_image_model)(kind, tmp_path / "model")
    original = fetch(tmp_path / "model", SPACES[space][0])
    settings = {"pretrained": tmp_path / "model", "trained_layers": 1, "unfreeze_after": 64, "out": tmp_path / "run"}
    agent, cues = cue_agent(space, updates=14, **settings)
    probs, encoder = agent.policy.probs(cues, 0).cpu(), agent.policy.network.encoder
    assert probs.diagonal().min() > 0.7

    pairs = zip(encoder.parameters(), original.parameters(), strict=True)
    changed = {each for each, old in pairs if not each.cpu().equal(old)}
    assert changed and changed <= set(encoder.layers()[-1].parameters())

    shutil.rmtree(tmp_path / "model")
    assert_close(load_policy(tmp_path / "run").probs(cues, 0), probs)
    resumed = RPGPD.resume(tmp_path / "run", lambda: Cues(*SPACES[space]))
    assert_close(resumed.policy.probs(cues, 0).cpu(), probs)
    assert resumed.learn(updates=1).policy.probs(cues, 0).diagonal().min() > 0.7


def test_the_actor_and_the_critic_share_all_but_the_trained_block(tmp_path):
    save_text_model("bert", tmp_path)
    loop = cue_agent("text", updates=1, pretrained=tmp_path, trained_layers=1)[0]._run.learner.loop
    ours, theirs = (set(each.features.parameters()) for each in (loop.actor, loop.learner.critic))
    assert ours - theirs == set(loop.actor.features.encoder.layers()[-1].parameters())


@pytest.mark.parametrize("space", ["text", "image"])
def test_a_stored_run_reads_its_inputs_as_it_did(space, tmp_path):
    run = shutil.copytree(STORED / space, tmp_path / "run")
    stored, cues = load_policy(run), SPACES[space][1]
    expected = json.loads((run / "expected.json").read_text())
    resumed = RPGPD.resume(run, lambda: Cues(*SPACES[space]), device="cpu")
    for policy in (stored, resumed.policy):
        encoder = policy.network.encoder
        assert_close(encoder(rows_of(encoder, cues)), torch.tensor(expected["features"]))
        assert_close(policy.probs(cues, 0), torch.tensor(expected["probs"]))
    # The checkpoint's replay and cache hold codes, which must mean what they did.
    encoder = resumed.policy.network.encoder
    assert_close(encoder.front(rows_of(encoder, cues)), torch.tensor(expected["codes"]))
    resumed.learn(updates=1)
    assert load_policy(run).network.encoder.preparation == stored.network.encoder.preparation


@pytest.mark.parametrize("kind", ["bert", "t5"])
@pytest.mark.slow
def test_a_text_model_is_exported_with_its_tokenizer(kind, tmp_path):
    save_text_model(kind, tmp_path)
    agent, cues = cue_agent("text", updates=3, pretrained=tmp_path)
    agent.policy.export(tmp_path / "policy.onnx")
    session, texts = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), [*cues, "我觉得这部电影非常好"]
    facts = json.loads(session.get_modelmeta().custom_metadata_map["rpgpd"])
    tokens = Tokenizer.from_str(facts["tokenizer"]).encode_batch(texts)
    inputs = {"input_ids": [each.ids for each in tokens], "attention_mask": [each.attention_mask for each in tokens]}
    (probs,) = session.run(None, {name: np.array(each) for name, each in (inputs | {"stage": [0] * 3}).items()})
    assert_close(torch.as_tensor(probs), agent.policy.probs(texts, 0).cpu(), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [("vit_mae", "pt2"), *(pytest.param(each, "onnx", marks=pytest.mark.slow) for each in ("clip", "swin"))],
)
def test_an_image_model_is_exported_with_its_resampling_and_crop(kind, suffix, tmp_path):
    save_image_model(kind, tmp_path, CROPPING)
    (agent, cues), path = cue_agent("image", updates=3, pretrained=tmp_path), tmp_path / f"policy.{suffix}"
    agent.policy.export(path)
    inputs = {"observation": np.stack(cues), "stage": np.zeros(2, np.int64)}
    if suffix == "onnx":
        probs = torch.as_tensor(onnxruntime.InferenceSession(path).run(None, inputs)[0])
    else:
        probs = torch.export.load(path).module()(*map(torch.as_tensor, inputs.values()))
    assert_close(probs, agent.policy.probs(cues, 0).cpu(), atol=1e-5, rtol=0)


def test_a_model_of_the_wrong_kind_is_refused(tmp_path):
    save_image_model("vit", tmp_path)
    with pytest.raises(InputError, match="it takes pixel_values"):
        cue_agent("text", pretrained=tmp_path)


def test_a_towers_stored_config_cannot_choose_its_code(tmp_path):
    save_image_model("clip", tmp_path)
    encoder = fetch(tmp_path, SPACES["image"][0])
    description = encoder.describe()
    description["config"]["vision_config"] |= {"auto_map": {"AutoModel": "own.Model"}, "attn_implementation": "own"}
    assert not hasattr(HuggingFace.rebuild(encoder.rows, description).model.config, "auto_map")


@pytest.mark.slow
def test_a_real_text_encoder_trains():
    settings = {"pretrained": "sentence-transformers/all-MiniLM-L6-v2", "trained_layers": 1}
    agent, cues = cue_agent("text", updates=12, **settings)
    assert agent.policy.probs(cues, 0).diagonal().min() > 0.7
    # Neither sentence was seen in training, so only what the model already knew can tell them apart.
    assert agent.policy.probs(["turn left", "turn right"], 0).argmax(1).tolist() == [0, 1]
