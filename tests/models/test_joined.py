"""Pretrained models for some parts of an observation, beside built-in features for the others."""

import json
import shutil
from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, Text
from tokenizers import Tokenizer
from torch.testing import assert_close

from rpgpd_torch import RPGPD, InputError, load_policy
from rpgpd_torch.config.files import load_config
from tests.models.models import fetch, rows_of, save_image_model, save_text_model
from tests.problems import IMAGES, SPACES, Cues, weights_of

PARTS = {
    "angle": (Box(-900, 900, (1,)), [np.float32([100]), np.float32([101])]),
    "body": (Text(40), ["all is well", "it broke down"]),
    "camera": SPACES["image"],
    "gear": (Discrete(3), [0, 2]),
    "title": SPACES["text"],
}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    save_text_model("bert", folder / "bert")
    save_image_model("vit", folder / "vit")
    return {"title": folder / "bert", "body": folder / "bert", "camera": folder / "vit"}


def problem(*keys, telling=None):
    """Return an environment with these parts, and its two cues. They differ in all parts, or in the `telling` one."""
    cues = [{key: PARTS[key][1][at if telling in (None, key) else 0] for key in keys} for at in range(2)]
    return partial(Cues, Dict({key: PARTS[key][0] for key in keys}), cues), cues


@pytest.mark.parametrize("telling", ["angle", "camera", "title"])
@pytest.mark.brisk
@pytest.mark.one_in(3)
def test_a_plain_name_goes_to_the_one_image_or_text_and_every_part_is_read(telling, models):
    part = "camera" if telling == "angle" else telling
    make, cues = problem("angle", "gear", part, telling=telling)
    policy = RPGPD(make, [], horizon=1, pretrained=models[part]).learn(updates=20).policy
    assert policy.probs(cues, 0).diagonal().min() > 0.7


def test_frozen_features_are_each_models_own_and_then_the_standardised_numbers(models):
    make, cues = problem("angle", "camera", "title")
    agent = RPGPD(make, [], horizon=1, pretrained={key: models[key] for key in ("title", "camera")})
    encoder = agent.learn(updates=1).policy.network.encoder
    alone = [fetch(models[key], PARTS[key][0]) for key in ("camera", "title")]
    expected = torch.cat(
        [each(rows_of(each, cues)) for each, cues in zip(alone, (IMAGES, PARTS["title"][1]), strict=True)], 1
    )
    features = encoder(rows_of(encoder, cues))
    assert_close(features[:, :-1], expected)
    # Two values that are about equally common lie one standard deviation from their mean.
    assert_close(features[:, -1], torch.tensor([-1.0, 1.0]), atol=0.4, rtol=0)
    assert_close(agent._run.algorithm.actor.features.codes(rows_of(encoder, cues)), features)
    far = encoder(rows_of(encoder, [cues[0] | {"angle": np.float32([each])} for each in (200, 300)]))
    assert far[0, -1] < far[1, -1] < 50


@pytest.mark.parametrize(
    "settings",
    [{"trained_layers": 1}, {}, {"lora": 2}, {"lora": 2, "trained_layers": 1}, {"trained_layers": "all"}],
)
@pytest.mark.one_in(5)
def test_training_sees_the_policys_features_and_the_run_outlives_its_source(settings, models, tmp_path):
    """The camera has no model here, so a CNN learns to read it."""
    make, cues = problem(*PARTS)
    source, run = shutil.copytree(models["title"], tmp_path / "model"), tmp_path / "run"
    agent = RPGPD(make, [], horizon=1, pretrained={"title": source}, out=run, minibatch_size=4, **settings)
    before = weights_of(agent.policy.network.encoder)
    encoder, features = agent.learn(updates=1).policy.network.encoder, agent._run.algorithm.actor.features
    moved = {name for name, each in weights_of(encoder).items() if each != before[name]}
    assert "parts.1.join.weight" in moved and any(name.startswith("parts.0.") for name in moved) == bool(settings)
    assert_close(features(features.codes(rows := rows_of(encoder, cues))), encoder(rows))

    shutil.rmtree(source)
    assert_close(load_policy(run).probs(cues, 0), agent.policy.probs(cues, 0))
    again = RPGPD(make, [], horizon=1, pretrained=run).learn(updates=1).policy.network.encoder
    assert_close(again(rows), encoder(rows))
    assert weights_of(RPGPD.resume(run, make).learn(updates=1).policy) != weights_of(agent.policy)


def test_a_config_finds_each_model_beside_it(tmp_path):
    (tmp_path / "reader").mkdir()
    (path := tmp_path / "config.yaml").write_text("env: {id: Own}\nconstraints: []\npretrained: {title: reader}")
    assert load_config(path, ["pretrained.camera=hub/name"]).pretrained == {
        "title": str(tmp_path / "reader"),
        "camera": "hub/name",
    }


@pytest.mark.parametrize(
    ("keys", "pretrained", "message"),
    [
        (("camera", "title"), "name", r"several texts or images \(camera, title\)"),
        (("angle", "title"), {"titel": "name"}, "no text or image 'titel'. It has title. Did you mean 'title'"),
        (("angle", "title"), {"angle": "name"}, "no text or image 'angle'"),
        (("angle", "gear"), "name", "takes an image or a Text"),
        (("angle", "title"), {}, "a mapping from parts of the observation"),
    ],
)
def test_a_model_needs_a_part_that_it_can_read(keys, pretrained, message):
    with pytest.raises(InputError, match=message):
        RPGPD(problem(*keys)[0], [], horizon=1, pretrained=pretrained)


@pytest.mark.parametrize(
    ("read", "suffix", "settings"),
    [
        (("title",), "onnx", {"trained_layers": 1}),
        (("camera",), "pt2", {}),
        (("body", "camera", "title"), "onnx", {"lora": 2, "precision": "bf16"}),
        (("body", "title"), "pt2", {"history": 2}),
    ],
)
@pytest.mark.slow
@pytest.mark.brisk
def test_an_export_takes_tokens_for_each_text_that_has_a_model(read, suffix, settings, models, tmp_path):
    (make, cues), path = problem(*PARTS), tmp_path / f"policy.{suffix}"
    policy = (
        RPGPD(make, [], horizon=1, pretrained={key: models[key] for key in read}, minibatch_size=8, **settings)
        .learn(updates=2)
        .policy
    )
    policy.export(path)
    if suffix == "onnx":
        session = onnxruntime.InferenceSession(path)
        files = {"rpgpd": session.get_modelmeta().custom_metadata_map["rpgpd"]}
    else:
        program = torch.export.load(path, extra_files=(files := {"rpgpd": ""})).module()
    facts, inputs = json.loads(files["rpgpd"]), {}
    for key, (space, values) in PARTS.items():
        name = f"observation.{key}"
        if isinstance(space, Text) and key in read:
            tokens = Tokenizer.from_str(facts.get("tokenizer") or facts["tokenizers"][name]).encode_batch(values)
            prefix = f"{name}." if "tokenizers" in facts else ""
            inputs[f"{prefix}input_ids"] = np.array([each.ids for each in tokens])
            inputs[f"{prefix}attention_mask"] = np.array([each.attention_mask for each in tokens])
        elif isinstance(space, Text):
            inputs[name] = np.array([list(map(ord, each.ljust(space.max_length, "\0"))) for each in values])
        else:
            inputs[name] = np.array(values)
    if policy.history > 1:
        inputs = {name: np.stack([each[::-1], each], axis=1) for name, each in inputs.items()}
        inputs |= {"past_actions": np.zeros((2, 1, 1)), "past_steps": np.zeros(2, np.int64)}
    inputs["stage"] = np.zeros(2, np.int64)
    if suffix == "onnx":
        probs = torch.as_tensor(session.run(None, inputs)[0])
    else:
        probs = program(*(torch.as_tensor(inputs[name]) for name in facts["inputs"]))
    expected = policy.probs(cues, 0, **({"history": [[], []]} if policy.history > 1 else {}))
    assert (expected[0] - expected[1]).abs().max() > 0.01
    assert_close(probs, expected, atol=1e-4, rtol=0)
