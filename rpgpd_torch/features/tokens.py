"""Text as a pretrained model's tokens. A row of tokens is the ids, padded on the right, and then the attention mask."""

from typing import Any

import torch
from torch import Tensor, nn

from rpgpd_torch.errors import InputError, require_extra

MOST_TOKENS = 128


def describe_tokenizer(name: str, model: Any) -> dict[str, Any]:
    """Return the preparation of the text model `name`."""
    transformers = require_extra("transformers", "pretrained")
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise InputError(f"its {type(tokenizer).__name__} has no tokenizer.json form, so a policy could not store it.")
    return {
        "tokenizer": tokenizer.backend_tokenizer.to_str(),
        "tokens": min(MOST_TOKENS, tokenizer.model_max_length, *_position_limits(model)),
        # GPT-2 has no padding token. Any id will do, since padding is masked.
        "pad_id": tokenizer.pad_token_id or 0,
        # SigLIP and FNet were trained to read the padding too.
        "takes_mask": "attention_mask" in tokenizer.model_input_names,
    }


def _position_limits(model: Any) -> list[int]:
    """Return every limit that the model sets on the length of a text."""
    # XLNet states -1, for no limit.
    stated = getattr(model.config, "max_position_embeddings", None) or -1
    limits = [stated] if stated > 0 else []
    for name, module in model.named_modules():
        if name.endswith("position_embeddings") and isinstance(module, nn.Embedding) and module.padding_idx is not None:
            # RoBERTa and its kin number the positions from one past the padding id.
            limits.append(module.num_embeddings - module.padding_idx - 1)
    return limits


def open_tokenizer(preparation: dict[str, Any]) -> Any:
    """Return a tokenizer that cuts or pads every text to the preparation's `tokens`."""
    tokenizer = require_extra("tokenizers", "pretrained").Tokenizer.from_str(preparation["tokenizer"])
    tokenizer.enable_truncation(preparation["tokens"])
    tokenizer.enable_padding(pad_id=preparation["pad_id"], length=preparation["tokens"])
    return tokenizer


def tokenise(tokenizer: Any, texts: list[str], device: torch.device) -> Tensor:
    """Return `[n, 2 * token]`, as floats."""
    tokens = [each.ids + each.attention_mask for each in tokenizer.encode_batch(texts)]
    return torch.tensor(tokens, dtype=torch.float32, device=device)


def longest(tokens: Tensor) -> int:
    """Return the number of tokens in the longest text, or 1 if all are empty."""
    _, mask = tokens.chunk(2, dim=1)
    return max(int(mask.sum(1).max()), 1)


def cut(tokens: Tensor, length: int) -> Tensor:
    """Keep the first `length` tokens of each text."""
    ids, mask = tokens.chunk(2, dim=1)
    return torch.cat([ids[:, :length], mask[:, :length]], dim=1)
