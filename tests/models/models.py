"""Real transformers architectures, made tiny so that nothing is downloaded."""

import json

import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.spaces.observations import Rows

BLOCKS = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 16}
WORDS = {**BLOCKS, "vocab_size": 260, "pad_token_id": 0, "initializer_range": 0.2}
PATCHES = {**BLOCKS, "image_size": 16, "patch_size": 4, "initializer_range": 0.2}
TOWERS = {"text_config": {**WORDS, "bos_token_id": 1, "eos_token_id": 2}, "vision_config": PATCHES}
TEXT_MODELS = {
    **dict.fromkeys(["bert", "roberta", "mpnet", "llama", "convbert", "gpt2"], WORDS),
    "albert": {**WORDS, "embedding_size": 8, "num_hidden_layers": 6, "num_hidden_groups": 3},
    "bart": {
        **{"vocab_size": 260, "d_model": 16, "encoder_layers": 3, "decoder_layers": 1},
        **{f"{half}_attention_heads": 2 for half in ("encoder", "decoder")},
        **{f"{half}_ffn_dim": 16 for half in ("encoder", "decoder")},
    },
    "clip": TOWERS,
    "deberta-v2": {**WORDS, "conv_kernel_size": 3, "relative_attention": True, "pos_att_type": ["c2p", "p2c"]},
    "distilbert": {"vocab_size": 260, "dim": 16, "n_layers": 3, "n_heads": 2, "hidden_dim": 16},
    "siglip": TOWERS,
    "t5": {"vocab_size": 260, "d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 3, "num_heads": 2},
    "xlm": {"vocab_size": 260, "emb_dim": 16, "n_layers": 3, "n_heads": 2},
    "xlnet": {"vocab_size": 260, "d_model": 16, "n_layer": 3, "n_head": 2, "d_inner": 16},
}
IMAGE_MODELS = {
    **dict.fromkeys(["vit", "vit_mae", "dinov2"], PATCHES),
    "beit": {**PATCHES, "use_relative_position_bias": True},
    "clip": TOWERS,
    "convnext": {"patch_size": 2, "num_stages": 3, "hidden_sizes": [8, 8, 16], "depths": [1, 1, 1]},
    "mobilenet_v2": {"depth_multiplier": 0.25, "initializer_range": 0.3},
    "resnet": {"embedding_size": 8, "hidden_sizes": [8, 8, 16], "depths": [1, 1, 1]},
    "siglip": TOWERS,
    "swin": {"image_size": 16, "patch_size": 2, "embed_dim": 8, "depths": [2, 1, 1], "num_heads": [1, 2, 2]}
    | {"window_size": 2},
}
SQUARE = {
    "image_processor_type": "ViTImageProcessor",
    "size": {"height": 16, "width": 16},
    "image_mean": [0.5] * 3,
    "image_std": [0.5] * 3,
}


def _save_model(kind, config, folder):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = transformers.AutoModel.from_config(transformers.AutoConfig.for_model(kind, **config))
    model.save_pretrained(folder)
    return model.eval()


def save_text_model(kind, folder, tokenizer_settings=None, **changes):
    """Save a model whose tokens are bytes, as RoBERTa's are for Chinese; return the model."""
    vocabulary = ["[PAD]", "[BOS]", "[EOS]", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    tokenizer = Tokenizer(models.BPE({token: at for at, token in enumerate(vocabulary)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    settings = {"pad_token": "[PAD]"} | (tokenizer_settings or {})
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, **settings).save_pretrained(folder)
    return _save_model(kind, TEXT_MODELS[kind] | changes, folder)


def save_image_model(kind, folder, processor=SQUARE, **changes):
    model = _save_model(kind, IMAGE_MODELS[kind] | changes, folder)
    (folder / "preprocessor_config.json").write_text(json.dumps(processor))
    return model


def fetch(name, space, image_size=None, max_tokens=None):
    return HuggingFace.fetch(str(name), Rows(space), image_size, max_tokens)


def rows_of(encoder, observations):
    return torch.as_tensor(encoder.rows.encode(observations))
