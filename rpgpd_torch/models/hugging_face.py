"""A Hugging Face encoder of images or text, as a feature map."""

import inspect
import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.errors import InputError, quiet, require_extra
from rpgpd_torch.models.encoder import Encoder
from rpgpd_torch.models.loading import TIMM, load_model
from rpgpd_torch.models.pixels import BilinearPixels, Pixels, measure_processor
from rpgpd_torch.models.shortcut import Shortcut, find_shortcut, hidden_before, same_features
from rpgpd_torch.models.tokens import PIECE_TOKENS, SHORT, Tokens, by_length, cut, describe_tokenizer
from rpgpd_torch.spaces.leaves import Leaf
from rpgpd_torch.spaces.observations import Rows

# Texts of different lengths, on which a model is checked.
EXAMPLE_TEXTS = ["go", "go left, then right", "turn right"]
# About the most pixels, after resizing, that pass through a model at once.
PIECE_PIXELS = 2_000_000
# A LoRA adapter's output is scaled by this over its rank, so that the best learning rate depends little on the rank.
ALPHA = 16


class HuggingFace(Encoder):
    """An encoder that averages a model's last hidden state over tokens or positions. timm pools in its own way.

    Args:
        preparation: How observations become the model's inputs, as plain values.
        lora: The `rank`, `alpha` and `targets` of its low-rank adapters (Hu et al., 2021), if it has any.

    Attributes:
        leaf: The image or the text that it reads. Only a queue and its mask may be beside that.
        model: The `part` of the given model that reads the observations.
        trims: Whether a batch of text is padded only to its longest.
        shortcut: How `back` skips the frozen blocks, if it does.
        hidden_shape: The shape in which an embedding holds the input of the first trained block.
    """

    def __init__(self, rows: Rows, model: Any, preparation: dict[str, Any], lora: dict[str, Any] | None = None) -> None:
        super().__init__(rows)
        self.config, self.preparation, self.leaf = model.config, preparation, rows.of_state[0]
        self.model, self.columns = model.get_submodule(preparation["part"]).eval(), self.leaf.columns
        self.is_text = self.leaf.is_text
        self.trims = self.is_text and preparation["trims"]
        if self.is_text:
            self.tokens = Tokens(preparation)
        else:
            self.pixels = (Pixels if "resample" in preparation else BilinearPixels)(self.leaf, preparation)
        self.resizable = "interpolate_pos_encoding" in inspect.signature(self.model.forward).parameters
        self.shortcut: Shortcut | None = None
        self.hidden_shape: tuple[int, ...] = ()
        self.lora = lora
        if lora:
            self._add_adapters(lora)

    @classmethod
    def fetch(cls, name: str, rows: Rows, image_size: int | None, max_tokens: int | None = None) -> "HuggingFace":
        """Load a model or an adapter, by its name on the hub or from a folder."""
        (leaf,) = rows.of_state
        try:
            model, source = load_model(name)
            part = _part_for(model, rows)
            reader = model.get_submodule(part)
            if leaf.is_text:
                preparation = describe_tokenizer(source, reader, max_tokens)
            else:
                preparation = measure_processor(source, leaf, reader.config, image_size)
        except (OSError, ValueError, ImportError) as error:
            raise InputError(f"pretrained: '{name}' cannot be used as a Hugging Face model: {error}") from error
        if model.config.model_type == "vit_mae":
            # It hides a random share of the patches, even in evaluation mode.
            model.config.mask_ratio = 0.0
        short = {"tokens": min(preparation["tokens"] or SHORT, SHORT), "trims": False} if leaf.is_text else {}
        preparation["part"] = part
        trial = cls(rows, model, preparation | short)
        try:
            with torch.no_grad():
                examples = trial._prepare(trial._examples())
                features = trial.run(examples)
                if leaf.is_text:
                    preparation["trims"] = trial._ignores_padding(examples, features)
        except Exception as error:
            raise InputError(
                f"pretrained: '{name}' fails on observations from {rows.space}"
                f"{f' at image_size {image_size}' if image_size else ''}: {type(error).__name__}: {error}"
            ) from error
        if leaf.is_text and not (preparation["trims"] or max_tokens):
            preparation["tokens"] = trial.fixed_length(preparation["tokens"])
        return cls(rows, model, preparation)

    def pretrained(self) -> list[tuple[Leaf, Any]]:
        return [(self.leaf, self)]

    def describe(self) -> dict[str, Any]:
        config = json.loads(self.config.to_json_string(use_diff=False))
        return {"kind": "hugging_face", "config": config, "preparation": self.preparation, "lora": self.lora}

    def fixed_length(self, limit: int | None) -> int:
        """Return the length to pad to, where all batches need the same. A character is at most four bytes."""
        needed = max(4 * self.leaf.width + 2, SHORT)
        return min(needed, limit or needed)

    def layers(self) -> list[nn.Module]:
        """Return the model's main list of blocks. In a model of several resolutions, these are its stages."""
        if self.config.model_type == TIMM:
            return _timm_blocks(self.model.timm_model)
        lists = [each for each in self.model.modules() if isinstance(each, nn.ModuleList)]
        sizes = [sum(weight.numel() for weight in each.parameters()) for each in lists]
        return list(lists[sizes.index(max(sizes))]) if lists else []  # `compile` cannot trace a `max` with a key.

    def train_last(self, count: int) -> list[nn.Parameter]:
        self.model.requires_grad_(False)
        blocks = self.layers()
        # The hidden state of a long, padded text would fill the replay.
        fits = not self.is_text or self.trims or self.tokens.limit <= SHORT
        self.shortcut = self._find_shortcut(len(blocks) - count) if fits and count < len(blocks) else None
        self.splits = self.shortcut is not None
        return [each for block in blocks[-count:] for each in block.parameters()]

    def train_adapters(self, rank: int, count: int | None) -> list[nn.Parameter]:
        """Return the weights of adapters in the last `count` blocks, or in all. A stored run has them already."""
        if self.lora is None:
            layers = {each for block in self.layers()[-(count or 0) :] for each in block.modules() if _adaptable(each)}
            if not layers:
                kind = type(self.model).__name__
                raise InputError(f"lora: {kind} has no blocks with linear layers. Use trained_layers=all.")
            targets = [name for name, each in self.model.named_modules() if each in layers]
            self.lora = {"rank": rank, "alpha": ALPHA, "targets": targets}
            self._add_adapters(self.lora)
        if count:
            self.train_last(count)
        return [each for name, each in self.model.named_parameters() if ".lora_" in name]

    def _add_adapters(self, lora: dict[str, Any]) -> None:
        peft = require_extra("peft", "pretrained")
        config = peft.LoraConfig(r=lora["rank"], lora_alpha=lora["alpha"], target_modules=lora["targets"])
        with quiet("peft"):
            peft.inject_adapter_in_model(config, self.model).eval()

    def absorb_adapters(self) -> None:
        """Fold any adapters into the weights that they adapt."""
        for name in self.lora["targets"] if self.lora else ():
            layer = self.model.get_submodule(name)
            layer.merge()
            self.model.set_submodule(name, layer.get_base_layer())
        self.lora = None

    def from_tokens(self, rows: Tensor, tokens: Iterator[Tensor]) -> Tensor:
        return self.run(next(tokens)) if self.is_text else self(rows)

    def forward(self, rows: Tensor) -> Tensor:
        return self._in_pieces(self.run, self._prepare(rows[:, self.columns]))

    def front(self, rows: Tensor) -> Tensor:
        return self._embed(rows[:, self.columns], self.shortcut.first_trained) if self.shortcut else rows

    def back(self, embeddings: Tensor) -> Tensor:
        return self._from_embeddings(embeddings, self.shortcut) if self.shortcut else self(embeddings)

    def run(self, prepared: Tensor) -> Tensor:
        """Return the features of tokenised text, or of raw images. No shape depends on a value, so it exports."""
        if self.is_text:
            ids, mask = prepared.long().unflatten(1, (2, -1)).unbind(1)
            masking = {"attention_mask": mask} if self.preparation["takes_mask"] else {}
            hidden = self.model(input_ids=ids, **masking).last_hidden_state
            return (hidden * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)
        pixels = self.pixels(prepared)
        if self.config.model_type == TIMM:
            return self.model(pixel_values=pixels, do_pooling=True).pooler_output
        options: dict[str, Any] = {"interpolate_pos_encoding": True} if self.resizable else {}
        if self.config.model_type == "vit_mae" and self.config.mask_ratio == 0:
            # It shuffles the patches by sorting this noise, which is otherwise random.
            patches = math.prod(each // self.config.patch_size for each in pixels.shape[2:])
            options["noise"] = torch.arange(patches, device=pixels.device).float().expand(pixels.shape[0], -1)
        hidden = self.model(pixel_values=pixels, **options).last_hidden_state
        return hidden.mean((2, 3)) if hidden.ndim == 4 else hidden.mean(1)

    def _in_pieces(self, function: Callable[..., Tensor], prepared: Tensor, *others: Tensor) -> Tensor:
        """Apply `function` to as many rows of these at a time as suits the model."""
        if torch.compiler.is_exporting():
            return function(prepared, *others)
        if self.trims:
            return by_length(function, prepared, *others)
        if self.is_text:
            size = PIECE_TOKENS // self.tokens.limit
        else:
            size = PIECE_PIXELS // math.prod(self.preparation.get("cropped") or [self.preparation["size"]] * 2)
        return torch.cat(list(map(function, *(each.split(max(size, 1)) for each in (prepared, *others)))))

    def _prepare(self, rows: Tensor) -> Tensor:
        """Tokenise the text in the `columns`. Images stay small until they are needed."""
        return self.tokens(self.rows.texts(rows), rows.device) if self.is_text else rows.float()

    def _examples(self) -> Tensor:
        """Return a small batch of rows. Texts may be longer than the space allows."""
        device = next(self.model.parameters()).device
        if self.is_text:
            return torch.tensor(np.array(EXAMPLE_TEXTS)[:, None].view(np.int32), dtype=torch.float32, device=device)
        low, high = self.preparation["range"]
        shares = torch.rand(2, self.leaf.width, generator=torch.Generator().manual_seed(0), device="cpu")
        return low + (high - low) * shares.to(device)

    def _ignores_padding(self, tokens: Tensor, features: Tensor) -> bool:
        """Return whether these texts' features are the same without padding. A convolution over tokens sees it."""
        try:
            return same_features(torch.cat([by_length(self.run, each) for each in tokens.split(1)]), features)
        except (RuntimeError, ValueError, IndexError):
            # A model that pools tokens can fail on a short text.
            return False

    @torch.no_grad()
    def _find_shortcut(self, first_trained: int) -> Shortcut | None:
        blocks, examples = self.layers(), self._examples()
        if self.trims:
            # An example that overflows its embedding would not take the shortcut.
            examples = examples[:, : max(self._usual_tokens() - 3, 1)]
        whole = partial(self._in_pieces, self.run, self._prepare(examples))
        try:
            shape = hidden_before(blocks[first_trained], whole).shape[1:]
            self.hidden_shape = (self._usual_tokens(), *shape[1:]) if self.trims else tuple(shape)
            # As in the replay, embeddings that were made apart are used together.
            embeddings = torch.cat([self._embed(each, first_trained) for each in examples.split(1)])
        except (RuntimeError, LookupError, AttributeError):
            # The block's input is not one tensor with a row for each observation.
            return None
        return find_shortcut(blocks, first_trained, whole, partial(self._from_embeddings, embeddings))

    def _usual_tokens(self) -> int:
        """Return how many tokens an embedding holds: one for each byte of the space's texts, and two for the ends.

        Room for all, or for more than `SHORT`, would fill the replay with padding.
        """
        space = self.leaf.space
        character_bytes = max((len(each.encode(errors="replace")) for each in space.character_set), default=1)
        return min(character_bytes * space.max_length + 2, self.tokens.limit, SHORT)

    def _embed(self, rows: Tensor, first_trained: int) -> Tensor:
        """Return the observations, each followed by its input to the first trained block.

        They are prepared, unless they are texts whose tokens have no fixed length.
        """
        block, prepared, room = self.layers()[first_trained], self._prepare(rows), self.hidden_shape[0]

        def frozen_blocks(piece: Tensor) -> Tensor:
            hidden = hidden_before(block, partial(self.run, piece))
            return nn.functional.pad(hidden, (0, 0, 0, room - hidden.shape[1])) if self.trims else hidden

        # What is left of a text that overflows its embedding is never used.
        hidden = self._in_pieces(frozen_blocks, cut(prepared, room) if self.trims else prepared)
        return torch.cat([rows if self._embeds_text else prepared, hidden.flatten(1)], dim=1)

    @property
    def _embeds_text(self) -> bool:
        return self.is_text and self.tokens.padded is None

    def _from_embeddings(self, embeddings: Tensor, shortcut: Shortcut) -> Tensor:
        blocks, size = self.layers(), math.prod(self.hidden_shape)

        def trained_blocks(piece: Tensor, hidden: Tensor) -> Tensor:
            length = piece.shape[1] // 2 if self.trims else hidden.shape[1]
            if length > hidden.shape[1]:
                # A text did not fit in its embedding, so the frozen blocks run again.
                return self.run(piece)
            # Some blocks change their input in place, and the embeddings belong to the replay.
            with shortcut.taken(blocks, hidden[:, :length].clone()):
                return self.run(piece)

        prepared = self._prepare(embeddings[:, :-size]) if self._embeds_text else embeddings[:, :-size]
        return self._in_pieces(trained_blocks, prepared, embeddings[:, -size:].unflatten(1, self.hidden_shape))


def _adaptable(layer: nn.Module) -> bool:
    """Whether it is linear, or an ungrouped convolution. GPT-2's linear layers are of a class of their own."""
    linear = nn.Linear, require_extra("transformers.pytorch_utils", "pretrained").Conv1D
    return isinstance(layer, linear) or (isinstance(layer, nn.Conv2d) and layer.groups == 1)


def _timm_blocks(model: nn.Module) -> list[nn.Module]:
    """Return its one list of blocks or, as in a ResNet, the stages between its stem and its head."""
    children = dict(model.named_children())
    for name in ("blocks", "stages", "layers", "features"):
        if name in children:
            children = dict(children[name].named_children())
            break
    children.pop("head", None)
    return [each for each in children.values() if any(list(layer.parameters()) for layer in each.children())]


def _part_for(model: Any, rows: Rows) -> str:
    """Return the name of the submodule that reads the observations: a tower of CLIP, T5's encoder, or "" for all."""
    is_text, children = rows.of_state[0].is_text, dict(model.named_children()).keys()
    if children >= {"text_model", "vision_model"}:
        return "text_model" if is_text else "vision_model"
    if model.main_input_name != ("input_ids" if is_text else "pixel_values"):
        raise InputError(f"it takes {model.main_input_name}, but the observation space is {rows.space}")
    return "encoder" if is_text and children >= {"encoder", "decoder"} else ""
