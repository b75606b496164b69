"""The migration of a stored policy's description from formats 1 to 3. Its weights are read as they are."""

from typing import Any

from rpgpd_torch.spaces.description import rebuild_space
from rpgpd_torch.spaces.leaves import leaves_of

# What a policy was before it could be otherwise.
DEFAULTS: dict[str, Any] = {
    "masks_in_observation": False,
    "stationary": False,
    "deterministic": False,
    "limits": [],
    "signals": {},
    "origin": None,
    "history": 1,
    "items": None,
}
# The same for how a Hugging Face model read text. An image's preparation of format 1 has no equal today, so it
# stays as it is, for `BilinearPixels`.
TEXT_DEFAULTS = {"trims": False, "takes_mask": True, "side": "right"}


def migrated_policy(description: dict[str, Any]) -> dict[str, Any]:
    """Return a policy's description with the keys that earlier formats lack."""
    encoder = description["encoder"]
    added = DEFAULTS | {"needs_masks": description["masked"] and encoder is not None}
    return added | description | {"encoder": encoder and migrated_encoder(encoder, description["observations"])}


def migrated_encoder(encoder: dict[str, Any], observations: dict[str, Any]) -> dict[str, Any]:
    """`observations` describes the space that it reads."""
    if encoder["kind"] == "hugging_face":
        defaults = TEXT_DEFAULTS if "tokenizer" in encoder["preparation"] else {}
        return encoder | {"preparation": {"part": ""} | defaults | encoder["preparation"]}
    if encoder["kind"] == "cnn" and "images" not in encoder:
        # Whatever had the shape of an image was taken for one, and from format 2 a stack of them too.
        stacks, leaves = encoder.get("stacks_are_images", False), enumerate(leaves_of(rebuild_space(observations)))
        return encoder | {"images": [at for at, leaf in leaves if leaf.is_image or (leaf.is_stack and stacks)]}
    return encoder
