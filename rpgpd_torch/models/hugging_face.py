"""A Hugging Face encoder of images or text, as a feature map."""

import inspect
import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from rpgpd_torch.errors import InputError, quiet, require_extra
from rpgpd_torch.models.encoder import Encoder
from rpgpd_torch.models.lora import adapter_weights, inject_adapters, merge_adapters, plan_adapters
from rpgpd_torch.models.pixels import TIMM, BilinearPixels, Pixels, measure_processor
from rpgpd_torch.models.shortcut import Shortcut, agree, hidden_before, possible_shortcuts, same_features
from rpgpd_torch.models.tokens import PIECE_TOKENS, SHORT, Tokens, by_length, cut, describe_tokenizer, longest
from rpgpd_torch.spaces.observations import Rows

# An adapter names its weights as the model that it was trained in does.
CLASS_OF_TASK = {
    "CAUSAL_LM": "AutoModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoModelForSeq2SeqLM",
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
}
PREPARING_FILES = "tokenizer_config.json", "tokenizer.json", "preprocessor_config.json", "processor_config.json"

# Texts of different lengths, on which a model is checked.
EXAMPLE_TEXTS = ["go", "go left, then right", "turn right"]
# The starts of the keys in a config that can point at code elsewhere.
BARRED_KEYS = "_", "auto_map", "attn_implementation", "experts_implementation", "checkpoint_path"
# About the most pixels, after resizing, that pass through a model at once.
PIECE_PIXELS = 2_000_000


def load_model(name: str) -> tuple[Any, str]:
    """Return the base model that `name` stands for, in float32, and the name of its tokenizer or image processor."""
    transformers = require_extra("transformers", "pretrained")
    options = {"dtype": torch.float32, "trust_remote_code": False}
    if not transformers.utils.find_adapter_config_file(name):
        if "pretrained_cfg" in transformers.PreTrainedConfig.get_config_dict(name)[0]:
            return _load_timm(name, options), name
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


def _load_timm(name: str, options: dict[str, Any]) -> Any:
    """Its transformers take one size of image, unless they are built to take any."""
    require_extra("timm", "timm")
    load = partial(require_extra("transformers", "pretrained").AutoModel.from_pretrained, name, **options)
    with quiet("transformers"):  # It reports the classifier, which is not used.
        model = load()
        if hasattr(model.timm_model, "dynamic_img_size"):
            return load(model_args=(model.config.model_args or {}) | {"dynamic_img_size": True})
    return model


def _fit_embeddings(model: Any, weights: dict[str, torch.Tensor]) -> None:
    """An adapter that was trained with added tokens holds the whole, larger table of embeddings."""
    if model.main_input_name == "input_ids" and hasattr(model.config, "vocab_size"):
        table = next(name for name, each in model.named_modules() if each is model.get_input_embeddings())
        for name, each in weights.items():
            if name.endswith((f"{table}.weight", f"{table}.base_layer.weight")):
                model.resize_token_embeddings(len(each), mean_resizing=False)


class HuggingFace(Encoder):
    """Averages the model's last hidden state over tokens or positions. A timm model pools in its own way.

    Args:
        preparation: How observations become the model's inputs, as plain values.
        lora: The plan of its adapters, if it has any.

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
        self.model, self.columns = model.get_submodule(preparation["part"]).eval(), rows.columns(self.leaf.path)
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
            inject_adapters(self.model, lora)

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
        preparation["part"] = part
        short = {"tokens": min(preparation["tokens"] or SHORT, SHORT), "trims": False} if leaf.is_text else {}
        encoder = cls(rows, model, preparation | short)
        try:
            with torch.no_grad():
                features = encoder.run(encoder._prepare(encoder._examples()))
                if leaf.is_text:
                    preparation["trims"] = encoder._ignores_padding(features)
        except Exception as error:
            raise InputError(
                f"pretrained: '{name}' fails on observations from {rows.space}"
                f"{f' at image_size {image_size}' if image_size else ''}: {type(error).__name__}: {error}"
            ) from error
        if leaf.is_text and not (preparation["trims"] or max_tokens):
            preparation["tokens"] = encoder.fixed_length(preparation["tokens"])
        return cls(rows, model, preparation)

    @classmethod
    def rebuild(cls, rows: Rows, description: dict[str, Any]) -> "HuggingFace":
        """Build the architecture from `describe`, offline. Only transformers' own model classes can be named."""
        transformers = require_extra("transformers", "pretrained")
        config = transformers.AutoConfig.for_model(**_without_barred_keys(description["config"]))
        # timm would fetch an architecture whose name is an address.
        if config.model_type == TIMM and not require_extra("timm", "timm").is_model(config.architecture):
            raise InputError(f"timm has no architecture '{config.architecture}'. Upgrade it.")
        model = transformers.AutoModel.from_config(config, dtype=torch.float32, trust_remote_code=False)
        return cls(rows, model, description["preparation"], description.get("lora"))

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
        return list(max(lists, key=lambda each: sum(map(torch.numel, each.parameters())), default=[]))

    def train_last(self, count: int) -> list[nn.Parameter]:
        self.model.requires_grad_(False)
        blocks = self.layers()
        # The hidden state of a long, padded text would fill the replay.
        fits = not self.is_text or self.trims or self.tokens.limit <= SHORT
        self.splits = fits and count < len(blocks) and self._find_shortcut(len(blocks) - count)
        if not self.splits:
            self.shortcut = None
        return [each for block in blocks[-count:] for each in block.parameters()]

    def train_adapters(self, rank: int, count: int | None) -> list[nn.Parameter]:
        """Return the weights of adapters in the last `count` blocks, or in all. A stored run has them already."""
        if self.lora is None:
            self.lora = plan_adapters(self.model, self.layers()[-(count or 0) :], rank)
            inject_adapters(self.model, self.lora)
        if count:
            self.train_last(count)
        return adapter_weights(self.model)

    def absorb_adapters(self) -> None:
        if self.lora:
            merge_adapters(self.model, self.lora)
        self.lora = None

    def from_tokens(self, rows: Tensor, tokens: Iterator[Tensor]) -> Tensor:
        return self.run(next(tokens)) if self.is_text else self(rows)

    def forward(self, rows: Tensor) -> Tensor:
        return self._in_pieces(self.run, self._prepare(rows[:, self.columns]))

    def front(self, rows: Tensor) -> Tensor:
        return self._embed(rows[:, self.columns]) if self.splits else rows

    def back(self, embeddings: Tensor) -> Tensor:
        return self._from_embeddings(embeddings) if self.splits else self(embeddings)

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
            return pad_sequence(
                [torch.tensor(list(map(ord, each)), device=device) for each in EXAMPLE_TEXTS], True
            ).float()
        low, high = self.preparation["range"]
        shares = torch.rand(2, self.leaf.width, generator=torch.Generator().manual_seed(0), device="cpu")
        return low + (high - low) * shares.to(device)

    def _ignores_padding(self, padded: Tensor) -> bool:
        """Return whether the examples' features are the same without padding. A convolution over tokens sees it."""
        try:
            alone = [self.run(cut(each, longest(each))) for each in self._prepare(self._examples()).split(1)]
        except (RuntimeError, ValueError, IndexError):
            # A model that pools tokens can fail on a short text.
            return False
        return same_features(torch.cat(alone), padded)

    @torch.no_grad()
    def _find_shortcut(self, first_trained: int) -> bool:
        """Keep the first shortcut that gives the whole model's features; return whether there is one."""
        blocks, examples = self.layers(), self._examples()
        if self.trims:
            # An example that overflows its embedding would not take the shortcut.
            examples = examples[:, : max(self._usual_tokens() - 3, 1)]

        def whole() -> Tensor:
            return self._in_pieces(self.run, self._prepare(examples))

        def shortened() -> Tensor:
            # As in the replay, embeddings that were made apart are used together.
            return self._from_embeddings(embeddings)

        for shortcut in possible_shortcuts(blocks, first_trained, whole):
            self.shortcut = shortcut
            try:
                shape = hidden_before(blocks[first_trained], whole).shape[1:]
                self.hidden_shape = (self._usual_tokens(), *shape[1:]) if self.trims else tuple(shape)
                embeddings = torch.cat([self._embed(each) for each in examples.split(1)])
            except (RuntimeError, LookupError, AttributeError):
                # The block's input is not one tensor with a row for each observation.
                return False
            if agree(blocks[first_trained:], whole, shortened):
                return True
        return False

    def _usual_tokens(self) -> int:
        """Return how many tokens an embedding holds: one for each byte of the space's texts, and two for the ends.

        Room for all, or for more than `SHORT`, would fill the replay with padding.
        """
        space = self.leaf.space
        character_bytes = max((len(each.encode(errors="replace")) for each in space.character_set), default=1)
        return min(character_bytes * space.max_length + 2, self.tokens.limit, SHORT)

    def _embed(self, rows: Tensor) -> Tensor:
        """Return the observations, each followed by its input to the first trained block.

        They are prepared, unless they are texts whose tokens have no fixed length.
        """
        prepared = self._prepare(rows)
        # What is left of a text that overflows its embedding is never used.
        hidden = self._in_pieces(self._frozen_blocks, cut(prepared, self.hidden_shape[0]) if self.trims else prepared)
        return torch.cat([rows if self._embeds_text else prepared, hidden.flatten(1)], dim=1)

    def _frozen_blocks(self, prepared: Tensor) -> Tensor:
        assert self.shortcut is not None
        hidden = hidden_before(self.layers()[self.shortcut.first_trained], lambda: self.run(prepared))
        return nn.functional.pad(hidden, (0, 0, 0, self.hidden_shape[0] - hidden.shape[1])) if self.trims else hidden

    @property
    def _embeds_text(self) -> bool:
        return self.is_text and self.tokens.padded is None

    def _from_embeddings(self, embeddings: Tensor) -> Tensor:
        prepared, hidden = embeddings.tensor_split([embeddings.shape[1] - math.prod(self.hidden_shape)], dim=1)
        prepared = self._prepare(prepared) if self._embeds_text else prepared
        return self._in_pieces(self._trained_blocks, prepared, hidden.unflatten(1, self.hidden_shape))

    def _trained_blocks(self, prepared: Tensor, hidden: Tensor) -> Tensor:
        assert self.shortcut is not None
        if self.trims:
            length = prepared.shape[1] // 2
            if length > hidden.shape[1]:
                # A text did not fit in its embedding, so the frozen blocks run again.
                return self.run(prepared)
            hidden = hidden[:, :length]
        # Some blocks change their input in place, and the embeddings belong to the replay.
        with self.shortcut.taken(self.layers(), hidden.clone()):
            return self.run(prepared)


def _timm_blocks(model: nn.Module) -> list[nn.Module]:
    """Most architectures have one list. A ResNet's stages are side by side, between its stem and its head."""
    children = dict(model.named_children())
    for name in ("blocks", "stages", "layers", "features"):
        if name in children:
            children = dict(children[name].named_children())
            break
    return [each for name, each in children.items() if name != "head" and any(map(_has_weights, each.children()))]


def _has_weights(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def _part_for(model: Any, rows: Rows) -> str:
    """Return the name of the submodule that reads the observations: a tower of CLIP, T5's encoder, or "" for all."""
    is_text, children = rows.of_state[0].is_text, dict(model.named_children()).keys()
    if children >= {"text_model", "vision_model"}:
        return "text_model" if is_text else "vision_model"
    if model.main_input_name != ("input_ids" if is_text else "pixel_values"):
        raise InputError(f"it takes {model.main_input_name}, but the observation space is {rows.space}")
    return "encoder" if is_text and children >= {"encoder", "decoder"} else ""


def _without_barred_keys(config: dict[str, Any]) -> dict[str, Any]:
    """Each tower's own config is cleaned too."""
    return {
        key: _without_barred_keys(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not key.startswith(BARRED_KEYS)
    }
