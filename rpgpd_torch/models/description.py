"""An encoder again from the plain JSON values that its `describe` gave."""

from typing import Any

from torch import nn

from rpgpd_torch.errors import InputError
from rpgpd_torch.models.built_in import BUILT_IN, CNN
from rpgpd_torch.models.encoder import Custom, Encoder, Treatment
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.models.joined import Joined
from rpgpd_torch.models.loading import empty_model
from rpgpd_torch.spaces.observations import Rows


def rebuild_encoder(description: dict[str, Any], rows: Rows, module: nn.Module | None) -> Encoder:
    """Return the architecture, without its weights."""
    kind = description["kind"]
    if kind == "hugging_face":
        model = empty_model(description["config"])
        return HuggingFace(rows, model, description["preparation"], description.get("lora"))
    if kind == "joined":
        stored = description["models"]
        models: Any = {at: rebuild_encoder(each, Rows(rows.leaves[at].space), None) for at, each in stored}
        return Joined(rows, models, description["width"], description["is_new"])
    if kind == "cnn":
        return CNN(rows, description["width"], description["images"])
    if kind != "custom":
        return BUILT_IN[kind](rows, description["width"])
    if module is None:
        raise InputError(
            f"this policy's features are your own module, a {description['class']}, and its code is not in the "
            "file. Pass a new one as features=, and the saved weights are loaded into it."
        )
    return Custom(rows, module, Treatment.stored(description))
