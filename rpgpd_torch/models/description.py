"""An encoder's architecture as plain JSON values, and the encoder again from those."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import nn

from rpgpd_torch.errors import InputError
from rpgpd_torch.models.built_in import BUILT_IN, CNN
from rpgpd_torch.models.encoder import Custom, Encoder, Treatment
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.spaces.observations import Rows

OwnFeatures = nn.Module | Callable[..., nn.Module]
"""A user's module, or a function that builds one."""


def as_module(features: OwnFeatures | None, rows: Rows) -> nn.Module | None:
    """Return the user's module. A function builds it, from the observation space if it needs an argument."""
    if features is None or isinstance(features, nn.Module):
        return features
    if not callable(features):
        raise InputError(f"features must be a torch.nn.Module, or a function that builds one; found {features!r}.")
    needs = [each for each in inspect.signature(features).parameters.values() if each.default is each.empty]
    module = features(rows.space) if any(each.kind <= each.POSITIONAL_OR_KEYWORD for each in needs) else features()
    if not isinstance(module, nn.Module):
        raise InputError(f"features: the function must return a torch.nn.Module, found {type(module).__name__}.")
    return module


def describe_encoder(encoder: Encoder) -> dict[str, Any]:
    if isinstance(encoder, HuggingFace):
        return {"kind": "hugging_face", **encoder.describe()}
    if isinstance(encoder, Custom):
        return {"kind": "custom", "class": type(encoder.module).__name__, **encoder.treatment.describe()}
    if isinstance(encoder, CNN):
        return {"kind": "cnn", "width": encoder.width, "images": encoder.positions}
    return {"kind": next(name for name, kind in BUILT_IN.items() if type(encoder) is kind), "width": encoder.width}


def rebuild_encoder(description: dict[str, Any], rows: Rows, module: nn.Module | None) -> Encoder:
    """Return the architecture, without its weights."""
    if description["kind"] == "hugging_face":
        return HuggingFace.rebuild(rows, description)
    if description["kind"] == "cnn":
        # Earlier formats took whatever had the shape of an image for one, and from format 2 a stack of them too.
        stacks = description.get("stacks_are_images", False)
        by_shape = [at for at, leaf in enumerate(rows.leaves) if leaf.is_image or (leaf.is_stack and stacks)]
        return CNN(rows, description["width"], description.get("images", by_shape))
    if description["kind"] != "custom":
        return BUILT_IN[description["kind"]](rows, description["width"])
    if module is None:
        raise InputError(
            f"this policy's features are your own module, a {description['class']}, and its code is not in the "
            "file. Pass a new one as features=, and the saved weights are loaded into it."
        )
    return Custom(rows, module, Treatment.stored(description))
