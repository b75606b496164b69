"""Text is read as the model's own tokenizer and forward pass read it."""

import json
from functools import partial

import pytest
import torch
import transformers
from gymnasium.spaces import Text
from torch.testing import assert_close

from rpgpd_torch import RPGPD, InputError, load_policy
from rpgpd_torch.models.feature_map import FeatureMap
from rpgpd_torch.policy.file import load_encoder
from tests.models.models import fetch, rows_of, save_text_model
from tests.problems import Cues, cue_agent

# "I think that this film is very good", and "... very bad".
CHINESE = ["我觉得这部电影非常好", "我觉得这部电影非常差"]


@torch.no_grad()
def authors_features(name, model, texts, **options):
    """Pass each text through transformers alone."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    inputs = [tokenizer(each, return_tensors="pt", **options)["input_ids"] for each in texts]
    return torch.cat([model(input_ids=each).last_hidden_state.mean(1) for each in inputs])


def lengths_seen(block):
    lengths = []
    block.register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[0].shape[1]))
    return lengths


@pytest.mark.parametrize(
    ("kind", "part"), [("roberta", ""), ("t5", "encoder"), ("bart", "encoder"), ("clip", "text_model")]
)
def test_a_character_may_be_several_tokens(kind, part, tmp_path):
    model, texts = save_text_model(kind, tmp_path).get_submodule(part), [*CHINESE, "go"]
    encoder = fetch(tmp_path, Text(12))
    features = encoder(rows_of(encoder, texts))
    assert_close(features, authors_features(tmp_path, model, texts))
    assert not torch.allclose(features[0], features[1], atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "changes", "tokenizer", "limit"),
    [
        ("bert", {}, {}, 512),
        ("bert", {"max_position_embeddings": 20}, {}, 20),
        ("bert", {}, {"model_max_length": 24}, 24),
        # Their positions start at the padding id plus one.
        ("roberta", {"max_position_embeddings": 20, "pad_token_id": 1}, {"pad_token": "[BOS]"}, 18),
        ("mpnet", {"max_position_embeddings": 20}, {}, 18),
        ("xlnet", {}, {}, None),
        ("t5", {}, {}, None),
        ("t5", {}, {"model_max_length": 200}, 200),
        ("gpt2", {"n_positions": 150}, {"truncation_side": "left"}, 150),
    ],
)
@pytest.mark.one_in(2)
def test_text_is_cut_at_the_models_own_limit_on_its_own_side(kind, changes, tokenizer, limit, tmp_path):
    model, texts = save_text_model(kind, tmp_path, tokenizer, **changes), ["go", "abcdefg" * 80, "hijk" * 35, "on"]
    encoder = fetch(tmp_path, Text(600))
    kept = [each[-limit:] if "truncation_side" in tokenizer else each[:limit] for each in texts]
    expected = authors_features(tmp_path, model.encoder if kind == "t5" else model, kept)
    assert encoder.preparation["tokens"] == limit
    assert_close(encoder(rows_of(encoder, texts)), expected)
    encoder.train_last(1)
    codes = encoder.front(rows_of(encoder, texts))
    assert_close(encoder.back(codes), expected)
    assert_close(encoder.back(codes[::3]), expected[::3])


def test_a_long_text_pads_no_short_one_and_a_huge_limit_costs_nothing(tmp_path):
    save_text_model("llama", tmp_path, max_position_embeddings=10**6)
    encoder = fetch(tmp_path, Text(1000))
    encoder.train_last(1)
    rows, lengths = rows_of(encoder, ["go", "a" * 900, "go on"]), lengths_seen(encoder.layers()[-1])
    encoder(rows)
    assert lengths == [5, 900]
    assert encoder.front(rows).shape[1] == 1000 + 128 * 16


def test_a_run_says_how_much_it_cut_and_counts_on_when_resumed(tmp_path):
    save_text_model("bert", tmp_path / "model", {"truncation_side": "left"})
    texts = ["a" * 30 + "left", "go"]
    make, settings = partial(Cues, Text(40), texts), {"pretrained": tmp_path / "model", "out": tmp_path / "run"}
    agent = RPGPD(make, [], horizon=1, max_tokens=6, episodes_per_update=20, **settings)
    with pytest.warns(UserWarning, match="of the 20 texts so far are cut to 6 tokens, on the left. The longest has 34"):
        agent.learn(updates=1)
    with pytest.warns(UserWarning, match="of the 40 texts"):
        resumed = RPGPD.resume(tmp_path / "run", make).learn(updates=1)
    codes = resumed._run.algorithm.replay.steps.codes
    encoder = load_policy(tmp_path / "run").network.encoder
    cut = int(torch.isclose(codes, encoder(rows_of(encoder, ["aaleft"])), atol=1e-5).all(1).sum())
    figures = json.loads((tmp_path / "run" / "summary.json").read_text())["cut_text"]
    assert figures == {"texts": 40, "cut": cut, "longest": 34, "max_tokens": 6, "side": "left"} and 0 < cut < 40


def test_max_tokens_needs_a_text_model_that_can_read_that_many(tmp_path):
    save_text_model("roberta", tmp_path / "roberta", max_position_embeddings=20)
    save_text_model("t5", tmp_path / "t5", {"model_max_length": 20})
    assert fetch(tmp_path / "t5", Text(40), max_tokens=30).preparation["tokens"] == 30
    with pytest.raises(InputError, match="max_tokens is 20, but the model's limit is 19"):
        cue_agent("text", pretrained=tmp_path / "roberta", max_tokens=20)
    with pytest.raises(InputError, match="max_tokens is for a Hugging Face text model"):
        cue_agent("text", max_tokens=20)


def test_built_in_features_read_a_whole_text_and_a_longer_one_is_refused():
    texts = ["a" * 999 + "b", "a" * 1000]
    policy = RPGPD(partial(Cues, Text(1000), texts), [], horizon=1).policy
    first, second = policy.network.encoder(torch.as_tensor(policy.observations.encode(texts)))
    assert not first.equal(second)
    with pytest.raises(InputError, match="at most 1000 characters"):
        policy.act("a" * 1001, 0)


def test_a_short_text_costs_its_own_length_in_compute_and_in_the_replay(tmp_path):
    save_text_model("bert", tmp_path)
    encoder = fetch(tmp_path, Text(12))
    encoder.train_last(1)
    rows, lengths = rows_of(encoder, ["go", "go on"]), lengths_seen(encoder.layers()[-1])
    codes = encoder.front(rows)
    encoder(rows), encoder.back(codes)
    assert lengths == [5, 5, 5]
    # The text, then a hidden state of width 16 for 12 characters and two marks.
    assert codes.shape[1] == 12 + 14 * 16


def test_a_text_too_long_for_its_code_is_still_read_whole(tmp_path):
    model, texts = save_text_model("bert", tmp_path), [*CHINESE, "go"]
    encoder = fetch(tmp_path, Text(12))
    encoder.train_last(1)
    assert_close(encoder.back(encoder.front(rows_of(encoder, texts))), authors_features(tmp_path, model, texts))


def test_a_tokenizer_needs_no_padding_token_and_a_text_no_tokens(tmp_path):
    model = save_text_model("gpt2", tmp_path, {"pad_token": None, "padding_side": "left"})
    encoder = fetch(tmp_path, Text(12, min_length=0))
    features = encoder(rows_of(encoder, ["go", "go left", ""]))
    assert_close(features[:2], authors_features(tmp_path, model, ["go", "go left"]))
    assert not features[2].any() and not encoder(rows_of(encoder, [""])).any()


def test_half_of_an_emoji_is_read_as_a_question_mark(tmp_path):
    save_text_model("bert", tmp_path)
    encoder, cut = fetch(tmp_path, Text(12)), json.loads('"go \\ud83d"')
    assert encoder(rows_of(encoder, [cut])).equal(encoder(rows_of(encoder, ["go ?"])))
    assert encoder.tokens.lengths([cut]).tolist() == [4]


def test_an_earlier_runs_features_have_room_for_the_characters_of_the_space(tmp_path):
    """A resumed run builds them on the environment's space, and must find embeddings of the same size."""
    save_text_model("bert", tmp_path / "model")
    space = Text(10, charset="".join(CHINESE))
    RPGPD(partial(Cues, space, CHINESE), [], horizon=1, pretrained=tmp_path / "model").policy.save(tmp_path / "kept")
    encoder = load_encoder(tmp_path / "kept", None, space)
    encoder.train_last(1)
    assert encoder.hidden_shape == (3 * 10 + 2, 16)


def test_a_model_that_sees_padding_does_not_see_the_rest_of_the_batch(tmp_path):
    save_text_model("convbert", tmp_path)
    encoder = fetch(tmp_path, Text(12))
    rows = rows_of(encoder, ["go", "go left"])
    assert_close(encoder(rows[:1]), encoder(rows)[:1])


def test_a_model_that_was_trained_without_a_mask_gets_none(tmp_path):
    model = save_text_model("siglip", tmp_path, {"model_input_names": ["input_ids"], "model_max_length": 64})
    encoder = fetch(tmp_path, Text(12))
    inputs = transformers.AutoTokenizer.from_pretrained(tmp_path)("go", padding="max_length", return_tensors="pt")
    expected = model.text_model(**inputs).last_hidden_state[:, :2].mean(1)
    assert_close(encoder(rows_of(encoder, ["go"])), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "part", "texts"),
    [
        ("FacebookAI/roberta-base", "", CHINESE),
        ("google-t5/t5-small", "encoder", ["go left", "go right now"]),
        ("distilbert/distilgpt2", "", ["go left", "go right now"]),
    ],
)
def test_a_real_model_reads_text_as_its_authors_do(name, part, texts):
    encoder = fetch(name, Text(12))
    expected = authors_features(name, transformers.AutoModel.from_pretrained(name).get_submodule(part), texts)
    rows = rows_of(encoder, texts)
    assert_close(encoder(rows), expected, atol=1e-4, rtol=1e-4)
    assert (encoder(rows)[0] - encoder(rows)[1]).abs().max() > 0.01
    encoder.train_last(2)
    assert encoder.splits
    assert_close(encoder.back(encoder.front(rows)), expected, atol=1e-4, rtol=1e-4)


def test_a_batch_is_hardly_padded_and_each_distinct_text_is_read_once(tmp_path):
    model, texts = save_text_model("bert", tmp_path), ["a" * (1 + each**2 // 100) + str(each) for each in range(100)]
    encoder, tokens = fetch(tmp_path, Text(120)), []
    features = FeatureMap(encoder, encoder.train_last(1), frozen=False)
    for block in encoder.layers()[1:]:
        block.attention.register_forward_pre_hook(lambda _, inputs: tokens.append(inputs[0].shape[:2].numel()))
    found = features(features.codes(rows_of(encoder, 2 * texts[::-1])))
    # A frozen block, and the trained one.
    assert 2 <= sum(tokens) / len("".join(texts)) < 2.4
    assert_close(found.flip(0)[:100:9], authors_features(tmp_path, model, texts[::9]))
