"""From the settings to a feature map, with any pretrained weights in it."""

import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from rpgpd_torch.errors import InputError
from rpgpd_torch.features.built_in import BUILT_IN
from rpgpd_torch.features.description import OwnFeatures, as_module, rebuild_encoder
from rpgpd_torch.features.encoder import Custom, Encoder
from rpgpd_torch.features.feature_map import FeatureMap
from rpgpd_torch.features.hugging_face import HuggingFace
from rpgpd_torch.features.own_module import Treatment
from rpgpd_torch.policy.file import POLICY_FILE, load_policy
from rpgpd_torch.settings.resolved import NetworkSettings
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.spaces.observations import Rows

WEIGHT_SUFFIXES = ".safetensors", ".pt", ".pth", ".bin"


def choose_features(
    rows: Rows, settings: NetworkSettings, own: OwnFeatures | None, resumed: dict[str, Any] | None
) -> FeatureMap:
    """Build the encoder, and decide which of it is trained and when.

    Args:
        own: The user's module, or a function that builds it.
        resumed: The description of a resumed run's encoder, which then needs no pretrained source.
    """
    module = as_module(own, rows)
    if not rows.of_state and module is None and settings.features != "numbers":
        raise InputError(
            f"the observation holds only the actions' features, so {settings.features} has nothing to read."
        )
    encoder = rebuild_encoder(resumed, rows, module) if resumed else _encoder(rows, settings, module)
    if settings.max_tokens:
        _require_cut_at(settings.max_tokens, encoder)
    count, layers = settings.trained_layers, len(encoder.layers())
    if isinstance(count, int) and count > layers:
        raise InputError(f"trained_layers is {count}, but the features have {layers} layers. Use that many, or all.")
    if count is None:
        fixed = settings.pretrained is not None and not settings.unfreeze_after
        trained = [] if fixed else [each for each in encoder.parameters() if each.requires_grad]
    elif count == "all":
        trained = list(encoder.parameters())
    else:
        trained = encoder.train_last(count) if count else []
    trained = list(dict.fromkeys(trained))
    for each in trained:
        each.requires_grad = True  # A lazy layer's parameters refuse `requires_grad_`.
    if settings.unfreeze_after and not trained:
        raise InputError("unfreeze_after is set, but no layer is to be trained. Set trained_layers too.")
    # These cost less than looking them up, and their normalisation goes on learning.
    idle = not trained and (settings.features not in ("numbers", "fourier") or settings.pretrained is not None)
    if isinstance(encoder, Custom) and encoder.treatment.new_layers:
        # Cached features would fix the statistics at those of the first batch.
        idle = idle and bool(layers) and not encoder.treatment.norms(encoder.module)
    if rows.queue is not None:
        if encoder.splits or settings.unfreeze_after or settings.pretrained:
            raise InputError(
                "the replay keeps a pretrained map's outputs in place of the observations, so it would lose the "
                f"actions' features in '{rows.queue}'. Pass the model as features= instead, with its weights loaded."
            )
        idle = False
    features = FeatureMap(encoder, trained, frozen=idle or bool(settings.unfreeze_after))
    features.calibrated = settings.pretrained is not None and not isinstance(encoder, Custom)
    return features


def _require_cut_at(max_tokens: int, encoder: Encoder) -> None:
    if not (isinstance(encoder, HuggingFace) and encoder.is_text):
        raise InputError(
            "max_tokens is for a Hugging Face text model, and these features are not one: they cut no text. "
            "Name such a model as pretrained, or drop max_tokens."
        )
    if encoder.tokens.limit != max_tokens:
        raise InputError(
            f"max_tokens is {max_tokens}, but the earlier run's features keep their own limit, "
            f"{encoder.preparation['tokens']}. Drop max_tokens, or name the model itself as pretrained."
        )


def _encoder(rows: Rows, settings: NetworkSettings, module: nn.Module | None) -> Encoder:
    source = settings.pretrained
    path = Path(source or "")
    if source and ((path / POLICY_FILE).is_file() or path.name == POLICY_FILE):
        return _from_run(path, rows, settings, module)
    if source and not (path.is_file() or path.suffix in WEIGHT_SUFFIXES):
        if settings.features is not None:
            raise InputError(
                f"pretrained: '{source}' is neither a weights file nor a run directory. If it names a "
                "Hugging Face model, leave features unset."
            )
        return HuggingFace.fetch(source, rows, settings.image_size, settings.max_tokens)
    default = "cnn" if any(leaf.is_image or leaf.is_stack for leaf in rows.of_state) else "mlp"
    width = settings.actor_width or settings.width
    encoder = BUILT_IN[settings.features or default](rows, width) if module is None else Custom(rows, module)
    if source:
        try:
            (encoder.module if isinstance(encoder, Custom) else encoder).load_state_dict(_read_weights(path))
        except (RuntimeError, TypeError) as error:
            raise InputError(f"pretrained: the weights in {path} do not fit the features. {error}") from error
        if isinstance(encoder, Custom):
            encoder.treatment = replace(encoder.treatment, new_layers=Treatment.of(encoder.module).new_layers)
    return encoder


def _from_run(path: Path, rows: Rows, settings: NetworkSettings, module: nn.Module | None) -> Encoder:
    policy = load_policy(path, features=module)
    encoder = getattr(policy.network, "encoder", None)
    if not isinstance(encoder, Encoder):
        raise InputError(f"pretrained: the run {path} learnt a table, which has no features to reuse.")
    if describe_space(policy.observations.space) != describe_space(rows.space):
        raise InputError(f"pretrained: the run {path} saw {policy.observations.space}, but this one has {rows.space}.")
    if settings.features in BUILT_IN and not isinstance(encoder, BUILT_IN[settings.features]):
        raise InputError(
            f"pretrained: the run {path} did not use '{settings.features}' features. Leave features unset."
        )
    if module is None:
        return encoder.requires_grad_()
    # The weights were trained with the statistics that they come with, so no layer is new.
    own = Custom(rows, module, replace(Treatment.of(module), new_layers=()))
    own.load_state_dict(encoder.state_dict())
    return own


def _read_weights(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise InputError(f"pretrained: there is no file at {path}.")
    try:
        if path.suffix == ".safetensors":
            return load_file(path)
        return torch.load(path, map_location="cpu", weights_only=True)
    except (SafetensorError, pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError) as error:
        raise InputError(
            f"pretrained: {path} is not a plain state_dict. Objects are never unpickled; save the weights with "
            "safetensors, or with torch.save(module.state_dict(), path)."
        ) from error
