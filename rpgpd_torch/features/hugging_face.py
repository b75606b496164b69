"""A Hugging Face encoder of images or text, as a feature map."""

import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.errors import InputError, require_extra
from rpgpd_torch.features.built_in import channels_first
from rpgpd_torch.features.encoder import Encoder
from rpgpd_torch.spaces.observations import Rows

MOST_TOKENS = 128


class _ReachedError(Exception):
    """Ends a forward pass at the first trained block, carrying that block's input."""


class HuggingFace(Encoder):
    """Averages the model's last hidden state over tokens or positions.

    Args:
        preparation: How observations become the model's inputs, as plain values.
    """

    def __init__(self, rows: Rows, model: Any, preparation: dict[str, Any]) -> None:
        super().__init__()
        self.rows, self.model, self.preparation = rows, model.eval(), preparation
        self.is_text = rows.leaves[0].is_text
        if self.is_text:
            self.tokenizer = require_extra("tokenizers", "pretrained").Tokenizer.from_str(preparation["tokenizer"])
            self.tokenizer.enable_truncation(preparation["tokens"])
            self.tokenizer.enable_padding(pad_id=preparation["pad_id"], length=preparation["tokens"])
        self.resizable = "interpolate_pos_encoding" in inspect.signature(model.forward).parameters
        self.first_trained, self.hidden_shape, self.returns_tuple = 0, torch.Size(), False

    @classmethod
    def fetch(cls, name: str, rows: Rows, image_size: int | None) -> "HuggingFace":
        """Load a model by its name on the hub, or from a folder."""
        transformers = require_extra("transformers", "pretrained")
        leaf = rows.leaves[0]
        if len(rows.leaves) > 1 or not (leaf.is_text or leaf.is_image):
            raise InputError(
                f"a Hugging Face model takes one image or one Text, but the observation space is {rows.space}."
            )
        try:
            model = transformers.AutoModel.from_pretrained(name, dtype=torch.float32, trust_remote_code=False)
            if model.main_input_name != ("input_ids" if leaf.is_text else "pixel_values"):
                raise ValueError(f"it takes {model.main_input_name}, but the observation space is {rows.space}")
            if leaf.is_text:
                tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
                tokens = min(leaf.width + 2, MOST_TOKENS, getattr(model.config, "max_position_embeddings", MOST_TOKENS))
                text = tokenizer.backend_tokenizer.to_str()
                return cls(rows, model, {"tokenizer": text, "tokens": tokens, "pad_id": tokenizer.pad_token_id or 0})
            # The image processors need torchvision, and an exported policy needs these steps as tensor operations.
            stated = json.loads(Path(transformers.utils.cached_file(name, "preprocessor_config.json")).read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"pretrained: '{name}' cannot be used as a Hugging Face model: {error}") from error
        if not leaf.space.is_bounded():
            raise InputError(
                "a pretrained image model needs finite bounds on the observation space, to scale pixels by."
            )
        size = stated.get("crop_size") or stated.get("size") or 224
        return cls(
            rows,
            model,
            {
                "size": image_size or (size if isinstance(size, int) else min(size.values())),
                "range": [float(np.min(leaf.space.low)), float(np.max(leaf.space.high))],
                "mean": stated.get("image_mean", [0.0]),
                "std": stated.get("image_std", [1.0]),
            },
        )

    @classmethod
    def rebuild(cls, rows: Rows, description: dict[str, Any]) -> "HuggingFace":
        """Build the architecture from `describe`, offline. Only transformers' own model classes can be named."""
        transformers = require_extra("transformers", "pretrained")
        # These keys can point at code elsewhere.
        barred = "_", "auto_map", "attn_implementation", "experts_implementation"
        values = {key: value for key, value in description["config"].items() if not key.startswith(barred)}
        config = transformers.AutoConfig.for_model(**values)
        model = transformers.AutoModel.from_config(config, dtype=torch.float32, trust_remote_code=False)
        return cls(rows, model, description["preparation"])

    def describe(self) -> dict[str, Any]:
        return {"config": json.loads(self.model.config.to_json_string(use_diff=False)), "preparation": self.preparation}

    def layers(self) -> list[nn.Module]:
        """Return the model's main list of blocks."""
        lists = [each for each in self.model.modules() if isinstance(each, nn.ModuleList)]
        return list(max(lists, key=lambda each: sum(map(torch.numel, each.parameters())), default=[]))

    def train_last(self, count: int) -> list[nn.Parameter]:
        self.model.requires_grad_(False)
        self.first_trained = len(self.layers()) - count
        self.splits = self.first_trained > 0
        if self.splits:

            def note(block: nn.Module, inputs: Any, output: Any) -> None:
                self.returns_tuple = isinstance(output, tuple)

            with torch.no_grad(), self.layers()[0].register_forward_hook(note):
                blank = torch.zeros(1, self.rows.width, device=self.model.device)
                self.hidden_shape = self._hidden(self._prepare(blank)).shape[1:]
        return [each for block in self.layers()[-count:] for each in block.parameters()]

    def forward(self, rows: Tensor) -> Tensor:
        return self.run(self._prepare(rows))

    def front(self, rows: Tensor) -> Tensor:
        if not self.splits:
            return rows
        prepared = self._prepare(rows)
        return torch.cat([prepared, self._hidden(prepared).flatten(1)], dim=1)

    def back(self, codes: Tensor) -> Tensor:
        if not self.splits:
            return self(codes)
        prepared, hidden = codes.tensor_split([codes.shape[1] - self.hidden_shape.numel()], dim=1)
        with self._skipping_to(hidden.unflatten(1, self.hidden_shape)):
            return self.run(prepared)

    def _prepare(self, rows: Tensor) -> Tensor:
        """Tokenise text, giving ids and then the attention mask. Images stay small until they are needed."""
        if not self.is_text:
            return rows.float()
        texts = self.rows.texts(rows)
        tokens = [each.ids + each.attention_mask for each in self.tokenizer.encode_batch(texts)]
        return torch.tensor(tokens, dtype=torch.float32, device=rows.device)

    def run(self, prepared: Tensor) -> Tensor:
        """Return the features of tokenised text, or of raw images."""
        if self.is_text:
            ids, mask = prepared.long().chunk(2, dim=1)
            hidden = self.model(input_ids=ids, attention_mask=mask).last_hidden_state
            return (hidden * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)
        (low, high), size = self.preparation["range"], self.preparation["size"]
        images = (channels_first(self.rows.split(prepared)[0]) - low) / (high - low)
        images = nn.functional.interpolate(images, (size, size), mode="bilinear")
        mean, deviation = (images.new_tensor(self.preparation[key])[:, None, None] for key in ("mean", "std"))
        options = {"interpolate_pos_encoding": True} if self.resizable else {}
        hidden = self.model(pixel_values=(images - mean) / deviation, **options).last_hidden_state
        return hidden.mean((2, 3)) if hidden.ndim == 4 else hidden.mean(1)

    def _hidden(self, prepared: Tensor) -> Tensor:
        def stop(block: nn.Module, inputs: Any) -> None:
            reached.append(inputs[0])
            raise _ReachedError

        reached: list[Tensor] = []
        with self.layers()[self.first_trained].register_forward_pre_hook(stop), suppress(_ReachedError):
            self.run(prepared)
        return reached[0]

    @contextmanager
    def _skipping_to(self, hidden: Tensor) -> Iterator[None]:
        """Make the frozen blocks hand on `hidden` at once. The model's own code still wires up the rest."""
        frozen = self.layers()[: self.first_trained]
        for block in frozen:
            block.forward = lambda *_, **__: (hidden,) if self.returns_tuple else hidden
        try:
            yield
        finally:
            for block in frozen:
                del block.forward
