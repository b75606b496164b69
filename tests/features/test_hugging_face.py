"""Real transformers architectures, made tiny so that nothing is downloaded."""

import json
import shutil

import numpy as np
import onnxruntime
import pytest
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.testing import assert_close

from rpgpd_torch import RPGPD, InputError, load_policy
from tests.problems import SPACES, Cues, cue_agent

TINY = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
MODELS = {
    "bert": ("text", {**TINY, "vocab_size": 6}),
    "vit": ("image", {**TINY, "image_size": 8, "patch_size": 4}),
    "resnet": ("image", {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1]}),
}


def saved_model(kind, folder):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = transformers.AutoModel.from_config(transformers.AutoConfig.for_model(kind, **MODELS[kind][1]))
    model.save_pretrained(folder)
    if kind == "bert":
        words = ["[PAD]", "[UNK]", "go", "left", "right"]
        tokenizer = Tokenizer(models.WordLevel({word: at for at, word in enumerate(words)}, "[UNK]"))
        tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
        transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="[PAD]").save_pretrained(folder)
    else:
        stated = {"size": {"height": 8, "width": 8}, "image_mean": [0.5] * 3, "image_std": [0.5] * 3}
        (folder / "preprocessor_config.json").write_text(json.dumps(stated))
    return model


@pytest.mark.parametrize("kind", MODELS)
def test_the_last_block_is_tuned_and_the_run_outlives_its_source(kind, tmp_path):
    original, space = saved_model(kind, tmp_path / "model"), MODELS[kind][0]
    settings = {"pretrained": tmp_path / "model", "trained_layers": 1, "unfreeze_after": 64, "out": tmp_path / "run"}
    agent, cues = cue_agent(space, updates=14, **settings)
    probs, encoder = agent.policy.probs(cues, 0), agent.policy.network.encoder
    assert probs.diagonal().min() > 0.7

    last = set(encoder.layers()[-1].parameters())
    changed = {
        each for each, old in zip(encoder.parameters(), original.parameters(), strict=True) if not each.equal(old)
    }
    assert changed and changed <= last
    loop = agent._run.learner.loop
    ours, theirs = (set(each.features.parameters()) for each in (loop.actor, loop.critic))
    assert ours - theirs == set(loop.actor.features.encoder.layers()[-1].parameters())
    rows = torch.as_tensor(agent.policy.observations.encode(cues))
    assert_close(encoder.back(encoder.front(rows)), encoder(rows))

    shutil.rmtree(tmp_path / "model")
    assert_close(load_policy(tmp_path / "run").probs(cues, 0), probs)
    resumed = RPGPD.resume(tmp_path / "run", lambda: Cues(*SPACES[space]))
    assert_close(resumed.policy.probs(cues, 0), probs)


def test_a_text_model_is_exported_with_its_tokenizer(tmp_path):
    saved_model("bert", tmp_path)
    agent, cues = cue_agent("text", updates=3, pretrained=tmp_path)
    agent.policy.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    facts = json.loads(session.get_modelmeta().custom_metadata_map["rpgpd"])
    tokens = Tokenizer.from_str(facts["tokenizer"]).encode_batch(cues)
    inputs = {"input_ids": [each.ids for each in tokens], "attention_mask": [each.attention_mask for each in tokens]}
    (probs,) = session.run(None, {name: np.array(each) for name, each in (inputs | {"stage": [0, 0]}).items()})
    assert_close(torch.as_tensor(probs), agent.policy.probs(cues, 0), atol=1e-5, rtol=0)


def test_a_model_of_the_wrong_kind_is_refused(tmp_path):
    saved_model("vit", tmp_path)
    with pytest.raises(InputError, match="it takes pixel_values"):
        cue_agent("text", pretrained=tmp_path)


@pytest.mark.slow
def test_a_real_text_encoder_trains():
    settings = {"pretrained": "sentence-transformers/all-MiniLM-L6-v2", "trained_layers": 1}
    agent, cues = cue_agent("text", updates=12, **settings)
    assert agent.policy.probs(cues, 0).diagonal().min() > 0.7
    # Neither sentence was seen in training, so only what the model already knew can tell them apart.
    assert agent.policy.probs(["turn left", "turn right"], 0).argmax(1).tolist() == [0, 1]
