"""Getting a model of transformers: by its name, from an adapter's name, or empty from a stored config."""

from functools import partial
from typing import Any

import torch

from rpgpd_torch.errors import InputError, quiet, require_extra

OPTIONS = {"dtype": torch.float32, "trust_remote_code": False}
# The `model_type` of every model of the timm library.
TIMM = "timm_wrapper"
# An adapter names its weights as the model that it was trained in does.
CLASS_OF_TASK = {
    "CAUSAL_LM": "AutoModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoModelForSeq2SeqLM",
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
}
PREPARING_FILES = "tokenizer_config.json", "tokenizer.json", "preprocessor_config.json", "processor_config.json"
# The starts of the keys in a config that can point at code elsewhere.
BARRED_KEYS = "_", "auto_map", "attn_implementation", "experts_implementation", "checkpoint_path"


def load_model(name: str) -> tuple[Any, str]:
    """Return the base model that `name` stands for, and the name of its tokenizer or image processor."""
    transformers = require_extra("transformers", "pretrained")
    if transformers.utils.find_adapter_config_file(name):
        return _load_adapted(name, transformers)
    load = partial(transformers.AutoModel.from_pretrained, name, **OPTIONS)
    if "pretrained_cfg" not in transformers.PreTrainedConfig.get_config_dict(name)[0]:
        return load(), name
    require_extra("timm", "timm")
    with quiet("transformers"):  # It reports the classifier, which is not used.
        model = load()
        # timm's transformers take one size of image, unless they are built to take any.
        if hasattr(model.timm_model, "dynamic_img_size"):
            model = load(model_args=(model.config.model_args or {}) | {"dynamic_img_size": True})
    return model, name


def _load_adapted(name: str, transformers: Any) -> tuple[Any, str]:
    """Merge a PEFT adapter into its base model."""
    peft = require_extra("peft", "pretrained")
    config = peft.PeftConfig.from_pretrained(name)
    if config.is_prompt_learning or config.is_adaption_prompt:
        raise InputError(f"its adapter, {config.peft_type.value}, adds tokens and cannot be merged as LoRA can.")
    base, named = config.base_model_name_or_path, (config.auto_mapping or {}).get("base_model_class", "")
    kind = getattr(transformers, CLASS_OF_TASK.get(config.task_type, named), transformers.AutoModel)
    with quiet("transformers"):  # It reports the task's head, which is not used.
        model = kind.from_pretrained(base, revision=config.revision, **OPTIONS)
        _fit_embeddings(model, peft.load_peft_weights(name, device="cpu"))
        adapted = peft.PeftModel(model, config)
        missing = adapted.load_adapter(name, "default", torch_device="cpu", ignore_mismatched_sizes=True).missing_keys
    if missing:
        raise InputError(f"its adapter does not fit the base model '{base}': it has no weights for {missing[0]}.")
    merged = adapted.merge_and_unload().base_model
    plain = transformers.AutoModel.from_config(merged.config, **OPTIONS)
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


def empty_model(stored: dict[str, Any]) -> Any:
    """Build the architecture of a stored config, offline. Only transformers' own model classes can be named."""
    transformers = require_extra("transformers", "pretrained")
    config = transformers.AutoConfig.for_model(**_without_barred_keys(stored))
    # timm would fetch an architecture whose name is an address.
    if config.model_type == TIMM and not require_extra("timm", "timm").is_model(config.architecture):
        raise InputError(f"timm has no architecture '{config.architecture}'. Upgrade it.")
    return transformers.AutoModel.from_config(config, **OPTIONS)


def _without_barred_keys(config: dict[str, Any]) -> dict[str, Any]:
    """Each tower's own config is cleaned too."""
    return {
        key: _without_barred_keys(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not key.startswith(BARRED_KEYS)
    }
