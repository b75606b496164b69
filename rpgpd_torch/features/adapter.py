"""A PEFT adapter, merged into its base model. The result is a plain model, which a policy can rebuild offline."""

from functools import partial
from typing import Any

import torch

from rpgpd_torch.errors import InputError, quiet, require_extra

# An adapter names its weights as the model that it was trained in does.
CLASS_OF_TASK = {
    "CAUSAL_LM": "AutoModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoModelForSeq2SeqLM",
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
}
PREPARING_FILES = "tokenizer_config.json", "tokenizer.json", "preprocessor_config.json", "processor_config.json"


def load_model(name: str) -> tuple[Any, str]:
    """Return the base model that `name` stands for, in float32, and the name of its tokenizer or image processor."""
    transformers = require_extra("transformers", "pretrained")
    options = {"dtype": torch.float32, "trust_remote_code": False}
    if not transformers.utils.find_adapter_config_file(name):
        return transformers.AutoModel.from_pretrained(name, **options), name
    peft = require_extra("peft", "pretrained")
    config = peft.PeftConfig.from_pretrained(name)
    if config.is_prompt_learning or config.is_adaption_prompt:
        raise InputError(f"its adapter, {config.peft_type.value}, adds tokens and cannot be merged as LoRA can.")
    base, named = config.base_model_name_or_path, (config.auto_mapping or {}).get("base_model_class", "")
    kind = getattr(transformers, CLASS_OF_TASK.get(config.task_type, named), transformers.AutoModel)
    with quiet("transformers"):  # It reports the task's head, which is not used.
        model = kind.from_pretrained(base, revision=config.revision, **options)
        _fit_embeddings(model, peft.load_peft_weights(name, device="cpu"))
        adapted = peft.PeftModel(model, config)
        missing = adapted.load_adapter(name, "default", torch_device="cpu", ignore_mismatched_sizes=True).missing_keys
    if missing:
        raise InputError(f"its adapter does not fit the base model '{base}': it has no weights for {missing[0]}.")
    merged = adapted.merge_and_unload().base_model
    plain = transformers.AutoModel.from_config(merged.config, **options)
    # A task's model may have a head beside these weights, or lack the pooler. Neither is used.
    plain.load_state_dict(merged.state_dict(), strict=False)
    find = partial(transformers.utils.cached_file, name, _raise_exceptions_for_missing_entries=False)
    return plain, name if any(map(find, PREPARING_FILES)) else base


def _fit_embeddings(model: Any, weights: dict[str, torch.Tensor]) -> None:
    """An adapter that was trained with added tokens holds the whole, larger table of embeddings."""
    if model.main_input_name == "input_ids" and hasattr(model.config, "vocab_size"):
        table = next(name for name, each in model.named_modules() if each is model.get_input_embeddings())
        for name, each in weights.items():
            if name.endswith((f"{table}.weight", f"{table}.base_layer.weight")):
                model.resize_token_embeddings(len(each), mean_resizing=False)
