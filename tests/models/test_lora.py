"""Adapters that a run trains, and mixed precision."""

import shutil
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from rpgpd_torch import RPGPD, InputError, load_policy
from rpgpd_torch.models.feature_map import FeatureMap
from tests.models.models import fetch, rows_of, save_image_model, save_text_model
from tests.problems import SPACES, Cues, cue_agent, weights_of


@pytest.mark.parametrize(
    ("space", "kind", "count"),
    [("text", "bert", 1), ("text", "gpt2", None), ("text", "t5", 1), ("image", "resnet", 2), ("image", "clip", None)],
)
@pytest.mark.one_in(5)
def test_only_adapters_train_and_the_run_outlives_its_source(space, kind, count, tmp_path):
    (save_text_model if space == "text" else save_image_model)(kind, tmp_path / "model")
    original, run = fetch(tmp_path / "model", SPACES[space][0]), tmp_path / "run"
    settings = {"pretrained": tmp_path / "model", "lora": 2, "trained_layers": count, "minibatch_size": 4}
    agent, cues = cue_agent(space, updates=1, out=run, **settings)
    probs, encoder = agent.policy.probs(cues, 0), agent.policy.network.encoder
    base = {name.replace(".base_layer", ""): each for name, each in weights_of(encoder).items() if "lora_" not in name}
    assert base == weights_of(original)
    adapted = [
        any("lora_B" in name and each.any() for name, each in block.named_parameters()) for block in encoder.layers()
    ]
    assert adapted == [at >= 3 - (count or 3) for at in range(3)]

    shutil.rmtree(tmp_path / "model")
    make, rows = partial(Cues, *SPACES[space]), rows_of(encoder, cues)
    assert_close(load_policy(run).probs(cues, 0), probs)
    # As another run's features, it has merged its adapters, and may get new ones.
    again = RPGPD(make, [], horizon=1, pretrained=run, lora=3).policy.network.encoder
    assert_close(again(rows), encoder(rows), atol=1e-4, rtol=1e-4)
    assert {len(each) for name, each in again.named_parameters() if "lora_A" in name} == {3}
    resumed = RPGPD.resume(run, make)
    assert weights_of(resumed.policy) == weights_of(agent.policy) != weights_of(resumed.learn(updates=1).policy)


def test_adapters_need_a_model_and_learn_ten_times_as_fast(tmp_path):
    save_text_model("bert", tmp_path)
    agent = partial(RPGPD, partial(Cues, *SPACES["text"]), [], horizon=1)
    adapters, whole = (
        agent(pretrained=tmp_path, **each)._run.settings for each in ({"lora": 2}, {"trained_layers": 1})
    )
    assert adapters.feature_learning_rate == pytest.approx(10 * whole.feature_learning_rate)
    with pytest.raises(InputError, match="lora adapts a Hugging Face model"):
        agent(lora=2)
    with pytest.raises(InputError, match="but trained_layers is 0"):
        agent(pretrained=tmp_path, lora=2, trained_layers=0)


@pytest.mark.parametrize(("space", "kind"), [("text", "bert"), ("image", "resnet")])
@pytest.mark.one_in(2)
def test_mixed_precision_gives_nearly_the_same_features_past_frozen_blocks(space, kind, tmp_path):
    (save_text_model if space == "text" else save_image_model)(kind, tmp_path)
    encoder = fetch(tmp_path, SPACES[space][0])
    features = FeatureMap(encoder, encoder.train_last(1), frozen=False, mixed=True)
    found, expected = features(features.codes(rows := rows_of(encoder, SPACES[space][1]))), encoder(rows)
    assert_close(found, expected, atol=0.05 * expected.abs().max().item(), rtol=0)
    assert not found.equal(expected)


@pytest.mark.brisk
def test_mixed_precision_trains_in_bfloat16_and_certifies_what_is_deployed():
    module, seen = nn.Sequential(nn.Linear(2, 8), nn.Tanh()), set()
    module[0].register_forward_hook(lambda _, inputs, output: seen.add((output.dtype, output.requires_grad)))
    agent, cues = cue_agent("box", updates=20, features=module, precision="bf16")
    assert (torch.bfloat16, True) in seen and (torch.float32, True) not in seen
    assert {each.dtype for each in agent.policy.parameters()} == {torch.float32}
    seen.clear()
    agent.certify(20)
    assert agent.policy.probs(cues, 0).diagonal().min() > 0.7
    assert seen == {(torch.float32, False)}
