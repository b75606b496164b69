"""Text is read as the model's own tokenizer and forward pass read it."""

import pytest
import torch
import transformers
from gymnasium.spaces import Text
from torch.testing import assert_close

from tests.features.models import fetch, rows_of, save_text_model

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
        ("bert", {}, {}, 128),
        ("bert", {"max_position_embeddings": 20}, {}, 20),
        ("bert", {}, {"model_max_length": 24}, 24),
        # Their positions start at the padding id plus one.
        ("roberta", {"max_position_embeddings": 20, "pad_token_id": 1}, {"pad_token": "[BOS]"}, 18),
        ("mpnet", {"max_position_embeddings": 20}, {}, 18),
        ("xlnet", {}, {}, 128),
    ],
)
def test_text_is_cut_at_128_tokens_or_the_models_own_limit(kind, changes, tokenizer, limit, tmp_path):
    model, texts = save_text_model(kind, tmp_path, tokenizer, **changes), ["abcdefg" * 20]
    encoder = fetch(tmp_path, Text(200))
    assert encoder.preparation["tokens"] == limit
    assert_close(encoder(rows_of(encoder, texts)), authors_features(tmp_path, model, [texts[0][:limit]]))


def test_a_short_text_costs_its_own_length_in_compute_and_in_the_replay(tmp_path):
    save_text_model("bert", tmp_path)
    encoder = fetch(tmp_path, Text(12))
    encoder.train_last(1)
    rows, lengths = rows_of(encoder, ["go", "go on"]), lengths_seen(encoder.layers()[-1])
    codes = encoder.front(rows)
    encoder(rows), encoder.back(codes)
    assert lengths == [5, 5, 5]
    # Ids and mask, then a hidden state of width 16 for 12 characters and two marks.
    assert codes.shape[1] == 2 * 128 + 14 * 16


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
