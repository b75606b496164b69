"""A PEFT adapter's folder gives the features of the adapted model."""

import shutil

import peft
import pytest
import torch
import transformers
from gymnasium.spaces import Text
from torch.testing import assert_close

from rpgpd_torch import InputError, load_policy
from rpgpd_torch.models.description import rebuild_encoder
from tests.models.models import fetch, rows_of, save_image_model, save_text_model
from tests.problems import SPACES, cue_agent


def save_adapter(model, config, folder):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        adapted = peft.get_peft_model(model, config).eval()
        for each in filter(lambda each: each.requires_grad, adapted.parameters()):
            each.data += 0.1 * torch.randn_like(each)
    adapted.save_pretrained(folder)
    return adapted.get_base_model().base_model


@pytest.mark.parametrize(
    ("kind", "task", "options"),
    [
        ("bert", "", {}),
        ("bert", "ForSequenceClassification", {"task_type": "SEQ_CLS"}),
        ("bert", "ForMaskedLM", {"target_modules": r"bert\.encoder.*query"}),
        ("gpt2", "ForCausalLM", {"task_type": "CAUSAL_LM", "use_dora": True, "fan_in_fan_out": True}),
        ("llama", "ForCausalLM", {"task_type": "CAUSAL_LM", "modules_to_save": ["embed_tokens", "lm_head"]}),
        ("t5", "ForSeq2SeqLM", {"task_type": "SEQ_2_SEQ_LM"}),
    ],
)
@pytest.mark.one_in(3)
def test_an_adapter_counts_whatever_task_it_was_trained_for(kind, task, options, tmp_path):
    save_text_model(kind, tmp_path / "base")
    model = getattr(transformers, f"AutoModel{task}").from_pretrained(tmp_path / "base", num_labels=5)
    if "modules_to_save" in options:
        model.resize_token_embeddings(270, mean_resizing=False)
    adapted = save_adapter(model, peft.LoraConfig(r=2, **options), tmp_path / "adapter")
    ids = transformers.AutoTokenizer.from_pretrained(tmp_path / "base")("go left", return_tensors="pt")["input_ids"]
    expected = (adapted.encoder if kind == "t5" else adapted)(input_ids=ids).last_hidden_state.mean(1)
    encoder, base = (fetch(tmp_path / each, Text(12)) for each in ("adapter", "base"))
    for each in (encoder, rebuild_encoder(encoder.describe(), encoder.rows, None)):
        each.load_state_dict(encoder.state_dict())
        assert_close(each(rows_of(each, ["go left"])), expected, atol=1e-5, rtol=1e-4)
    assert not torch.allclose(base(rows_of(base, ["go left"])), expected, atol=1e-3)


@pytest.mark.parametrize("space", ["text", pytest.param("image", marks=pytest.mark.slow)])
def test_an_adapter_is_tuned_and_its_policy_outlives_it(space, tmp_path):
    (save_text_model if space == "text" else save_image_model)(
        "bert" if space == "text" else "vit", tmp_path / "a/base"
    )
    model = transformers.AutoModel.from_pretrained(tmp_path / "a/base")
    save_adapter(model, peft.LoraConfig(r=2, target_modules="all-linear"), tmp_path / "a/adapter")
    before = fetch(tmp_path / "a/adapter", SPACES[space][0])
    agent, cues = cue_agent(space, updates=2, pretrained=tmp_path / "a/adapter", trained_layers=1, out=tmp_path / "run")
    shutil.rmtree(tmp_path / "a")
    policy = load_policy(tmp_path / "run")
    assert_close(policy.probs(cues, 0), agent.policy.probs(cues, 0).cpu())
    assert not policy.network.encoder(rows_of(before, cues)).equal(before(rows_of(before, cues)))


def test_an_adapter_that_cannot_be_merged_or_does_not_fit_is_refused(tmp_path):
    save_text_model("bert", tmp_path / "base")
    prompt = peft.PromptTuningConfig(task_type="FEATURE_EXTRACTION", num_virtual_tokens=2)
    for name, config in (("prompt", prompt), ("lora", peft.LoraConfig(r=2))):
        save_adapter(transformers.AutoModel.from_pretrained(tmp_path / "base"), config, tmp_path / name)
    with pytest.raises(InputError, match="PROMPT_TUNING, adds tokens"):
        fetch(tmp_path / "prompt", Text(12))
    save_text_model("bert", tmp_path / "base", hidden_size=8)
    with pytest.raises(InputError, match="does not fit the base model"):
        fetch(tmp_path / "lora", Text(12))
