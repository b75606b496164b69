"""Low-rank adapters (Hu et al., 2021) in a pretrained model, by `peft`."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from rpgpd_torch.errors import InputError, quiet, require_extra

# An adapter's output is scaled by this over its rank, so that the best learning rate depends little on the rank.
ALPHA = 16


def plan_adapters(model: nn.Module, blocks: Sequence[nn.Module], rank: int) -> dict[str, Any]:
    """Return the settings of an adapter on every linear layer and plain convolution in these blocks of the model."""
    # GPT-2's linear layers are of a class of their own.
    linear = nn.Linear, require_extra("transformers.pytorch_utils", "pretrained").Conv1D
    inside = {each for block in blocks for each in block.modules()}
    targets = [
        name
        for name, each in model.named_modules()
        if each in inside and (isinstance(each, linear) or (isinstance(each, nn.Conv2d) and each.groups == 1))
    ]
    if not targets:
        raise InputError(f"lora: {type(model).__name__} has no blocks with linear layers. Use trained_layers=all.")
    return {"rank": rank, "alpha": ALPHA, "targets": targets}


def inject_adapters(model: nn.Module, plan: dict[str, Any]) -> None:
    """They change nothing until they are trained."""
    peft = require_extra("peft", "pretrained")
    config = peft.LoraConfig(r=plan["rank"], lora_alpha=plan["alpha"], target_modules=plan["targets"])
    with quiet("peft"):
        peft.inject_adapter_in_model(config, model).eval()


def merge_adapters(model: Any, plan: dict[str, Any]) -> None:
    """Fold them into the weights that they adapt."""
    for name in plan["targets"]:
        layer = model.get_submodule(name)
        layer.merge()
        model.set_submodule(name, layer.get_base_layer())


def adapter_weights(model: nn.Module) -> list[nn.Parameter]:
    return [each for name, each in model.named_parameters() if ".lora_" in name]
