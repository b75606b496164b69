"""Runs with a Hugging Face model: training, storing, resuming and exporting."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Text
from tokenizers import Tokenizer
from torch.testing import assert_close

from rpgpd_torch import RPGPD, InputError, load_policy
from rpgpd_torch.models.description import rebuild_encoder
from tests.models.models import fetch, rows_of, save_image_model, save_text_model
from tests.problems import SPACES, Cues, cue_agent, weights_of

# Runs that the first release wrote, with the last block of a tiny BERT or DINOv2 in training, and what it computed.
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
    agent, cues = cue_agent(space, updates=20, **settings)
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
    loop = cue_agent("text", updates=1, pretrained=tmp_path, trained_layers=1)[0]._run.algorithm
    ours, theirs = (set(each.features.parameters()) for each in (loop.actor, loop.critic))
    assert ours - theirs == set(loop.actor.features.encoder.layers()[-1].parameters())


@pytest.mark.parametrize("space", ["text", "image"])
@pytest.mark.one_in(2)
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


@pytest.mark.parametrize("key", ["pretrained", "resume", pytest.param("start_from", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*texts so far are cut")
def test_a_stored_run_still_cuts_at_128_tokens_on_the_right(key, tmp_path):
    run = shutil.copytree(STORED.with_name("version-0.3"), tmp_path / "run")
    expected = json.loads((run / "expected.json").read_text())
    make = partial(Cues, Text(200), expected["texts"])
    agent = RPGPD.resume(run, make) if key == "resume" else RPGPD(make, [], horizon=1, **{key: run})
    assert_close(load_policy(run).probs(expected["texts"], 0), torch.tensor(expected["probs"]))
    encoder = agent.policy.network.encoder
    assert_close(encoder(rows_of(encoder, expected["texts"])), torch.tensor(expected["features"]))
    with pytest.warns(UserWarning, match="cut to 128 tokens, on the right"):
        agent.learn(updates=1)
    with pytest.raises(InputError, match="keep their own limit, 128"):
        RPGPD(make, [], horizon=1, pretrained=run, max_tokens=150)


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
    [("gpt2", "pt2"), ("bert", "onnx"), ("t5", "onnx"), ("convbert", "onnx")],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*texts so far are cut")
def test_an_export_cuts_long_text_as_the_policy_does(kind, suffix, tmp_path):
    save_text_model(kind, tmp_path, {"truncation_side": "left", "model_max_length": 200})
    texts, path = ["a" * 250 + "left" * 9, "go"], tmp_path / f"policy.{suffix}"
    policy = RPGPD(lambda: Cues(Text(300), texts), [], horizon=1, pretrained=tmp_path).learn(updates=3).policy
    policy.export(path)
    if suffix == "onnx":
        session = onnxruntime.InferenceSession(path)
        files = {"rpgpd": session.get_modelmeta().custom_metadata_map["rpgpd"]}
    else:
        program = torch.export.load(path, extra_files=(files := {"rpgpd": ""})).module()
    for batch, length in ((texts, 200), (texts[1:], 200 if kind == "convbert" else 2)):
        tokens = Tokenizer.from_str(json.loads(files["rpgpd"])["tokenizer"]).encode_batch(batch)
        ids, mask = np.array([each.ids for each in tokens]), np.array([each.attention_mask for each in tokens])
        inputs = {"input_ids": ids, "attention_mask": mask, "stage": np.zeros(len(batch), np.int64)}
        probs = session.run(None, inputs)[0] if suffix == "onnx" else program(*map(torch.tensor, inputs.values()))
        assert ids.shape[1] == length
        assert_close(torch.as_tensor(probs), policy.probs([each[-200:] for each in batch], 0), atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.one_in(2)
def test_a_checkpoint_in_half_precision_is_tuned_as_in_float32(dtype, tmp_path):
    model, found = save_text_model("clip", tmp_path).to(dtype), []
    for run in ("half", "single"):
        model.to(dtype if run == "half" else torch.float32).save_pretrained(tmp_path)
        cue_agent("text", updates=1, pretrained=tmp_path, trained_layers=1, out=tmp_path / run)
        found.append(weights_of(load_policy(tmp_path / run)))
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [("vit_mae", "pt2"), *(pytest.param(each, "onnx", marks=pytest.mark.slow) for each in ("clip", "swin"))],
)
@pytest.mark.costly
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
    assert not hasattr(rebuild_encoder(description, encoder.rows, None).model.config, "auto_map")


@pytest.mark.slow
def test_a_real_text_encoder_trains():
    settings = {"pretrained": "sentence-transformers/all-MiniLM-L6-v2", "trained_layers": 1}
    agent, cues = cue_agent("text", updates=12, **settings)
    assert agent.policy.probs(cues, 0).diagonal().min() > 0.7
    # Neither sentence was seen in training, so only what the model already knew can tell them apart.
    assert agent.policy.probs(["turn left", "turn right"], 0).argmax(1).tolist() == [0, 1]
