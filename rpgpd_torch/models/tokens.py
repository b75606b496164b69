"""Text as a pretrained model's tokens. A row of tokens is the ids, padded on the right, and then the attention mask."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.errors import InputError, require_extra

# Up to this many tokens, padding costs little, and an embedding has room for a text's hidden state.
SHORT = 128
# About the most tokens that pass through a model at once.
PIECE_TOKENS = 8192
# On a CPU, this many tokens of padding cost about as much as another pass.
CPU_PADDING = 64
# A tokenizer without a limit states a huge one, such as 1e30 or 2**31 - 1.
PLACEHOLDER = 10**9


def describe_tokenizer(name: str, model: Any, max_tokens: int | None) -> dict[str, Any]:
    """Return the preparation of the text model `name`. Its `tokens` is None if no text is cut."""
    transformers = require_extra("transformers", "pretrained")
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise InputError(f"its {type(tokenizer).__name__} has no tokenizer.json form, so a policy could not store it.")
    positions, marks = _position_limits(model), tokenizer.num_special_tokens_to_add()
    limit = min((int(each) for each in (tokenizer.model_max_length, *positions) if each < PLACEHOLDER), default=None)
    # Without positions, as in T5, the tokenizer's limit is only the length that the model was trained on.
    if max_tokens and positions and limit and max_tokens > limit:
        raise InputError(f"max_tokens is {max_tokens}, but the model's limit is {limit}. Lower it, or drop it.")
    if max_tokens and max_tokens <= marks:
        raise InputError(f"max_tokens is {max_tokens}, but its tokenizer adds {marks} to every text. Raise it.")
    return {
        "tokenizer": tokenizer.backend_tokenizer.to_str(),
        "tokens": max_tokens or limit,
        "side": tokenizer.truncation_side,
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


class Tokens:
    """A tokenizer that cuts texts as a preparation says.

    Attributes:
        padded: The length that every text is padded to. With None, a batch is padded to its longest.
    """

    def __init__(self, preparation: dict[str, Any]) -> None:
        self.tokenizer = require_extra("tokenizers", "pretrained").Tokenizer.from_str(preparation["tokenizer"])
        self.limit, self.side = preparation["tokens"] or PLACEHOLDER, preparation["side"]
        self.padded = None if preparation["trims"] and self.limit > SHORT else self.limit
        self.pad_id = preparation["pad_id"]
        self._cut_and_pad()

    def __call__(self, texts: list[str], device: torch.device) -> Tensor:
        """Return `[n, 2 * token]`, as floats."""
        tokens = [each.ids + each.attention_mask for each in self._encode(texts)]
        # A model cannot run on no tokens at all.
        return torch.tensor([each or [self.pad_id, 0] for each in tokens], dtype=torch.float32, device=device)

    def lengths(self, texts: list[str]) -> np.ndarray:
        """Return the number of tokens in each text before it is cut."""
        distinct = list(set(texts))
        self.tokenizer.no_truncation()
        self.tokenizer.no_padding()
        try:
            lengths = dict(zip(distinct, map(len, self._encode(distinct)), strict=True))
        finally:
            self._cut_and_pad()
        return np.array([lengths[each] for each in texts])

    def fix_length(self, length: int) -> None:
        """Cut or pad every text to that many tokens."""
        self.limit = self.padded = length
        self._cut_and_pad()

    def _encode(self, texts: list[str]) -> list[Any]:
        """Tokenise them. Half of a surrogate pair, as JSON has where an emoji was cut, is read as a question mark."""
        return self.tokenizer.encode_batch([each.encode(errors="replace").decode() for each in texts])

    def _cut_and_pad(self) -> None:
        self.tokenizer.enable_truncation(self.limit, direction=self.side)
        self.tokenizer.enable_padding(pad_id=self.pad_id, length=self.padded)


def by_length(function: Callable[..., Tensor], tokens: Tensor, *others: Tensor) -> Tensor:
    """Apply `function` to texts of like length, cut to their longest, and to the same rows of the `others`.

    So a long text neither pads the short ones nor exhausts memory.
    """
    lengths, order = tokens.chunk(2, dim=1)[1].sum(1).clamp(min=1).long().sort(stable=True)
    most_padding, sizes, total = CPU_PADDING if tokens.is_cpu else PIECE_TOKENS, [0], 0
    for length in lengths.tolist():
        padded = (sizes[-1] + 1) * length
        if sizes[-1] and (padded > PIECE_TOKENS or padded - total - length > most_padding):
            sizes.append(0)
            total = 0
        sizes[-1], total = sizes[-1] + 1, total + length
    # A piece is in the order of length, so its last text is its longest.
    pieces = zip(order.split(sizes), lengths.split(sizes), strict=True)
    results = [function(cut(tokens[rows], int(own[-1])), *(each[rows] for each in others)) for rows, own in pieces]
    return torch.cat(results).index_select(0, order.argsort())


def cut(tokens: Tensor, length: int) -> Tensor:
    """Keep the first `length` tokens of each text."""
    ids, mask = tokens.chunk(2, dim=1)
    return torch.cat([ids[:, :length], mask[:, :length]], dim=1)
