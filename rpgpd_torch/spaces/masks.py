"""Action masks, from any of the forms in which environments and users give them."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.arrays import is_tensor
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.leaves import leaves_of


def read_masks(mask: Any, counts: Sequence[int], space: Space, *, joint: bool = False) -> list[np.ndarray]:
    """Return a mask for each axis that has values to count, true where allowed. A continuous axis has a count of 0.

    Args:
        joint: Return one mask instead, of all combinations of the axes. It may then be given in that form too.
    """
    size = math.prod(counts) if joint else None
    try:
        masks = _by_axis(mask, tuple(counts), space, size)
        if size:
            masks = [(reduce(np.logical_and.outer, masks) if masks else _flags(mask)).reshape(size)]
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError):
        masks = None
    if masks is None:
        forms = [f"one 0 or 1 for each of {size} actions"] if joint else []
        if not joint or len(counts) > 1:
            forms.append(f"a mask for each axis, of lengths {list(filter(None, counts))}, in a tuple or end to end")
        raise InputError(f"action_mask must hold {', or '.join(forms)}; found {mask!r}.")
    if not all(each.any() for each in masks):
        raise InputError("action_mask allows no action, although the episode goes on.")
    return masks


def _by_axis(mask: Any, counts: tuple[int, ...], space: Space, joint: int | None) -> list[np.ndarray] | None:
    """Return None if the mask is not one for each axis. `joint` is the number of combinations, if they are listed."""
    if isinstance(space, spaces.Dict | spaces.Tuple) and isinstance(mask, Mapping | tuple):
        return _by_leaf(mask, counts, space)
    counts = tuple(filter(None, counts))
    if isinstance(mask, tuple | list) and [len(each) for each in _vectors(mask)] == list(counts):
        return [_flags(each) for each in _vectors(mask)]
    is_int8 = isinstance(mask, np.ndarray) and mask.dtype == np.int8
    if isinstance(space, spaces.MultiBinary) and is_int8 and mask.shape == space.shape:
        # Gymnasium gives the value that each bit must have, or 2 if it is free.
        return [np.array([bit != 1, bit != 0]) for bit in mask.ravel()]
    flags = _flags(mask)
    in_rows = len(set(counts)) == 1 and flags.shape == (len(counts), counts[0])
    if not (in_rows or flags.shape == (sum(counts),)):
        return None
    if len(counts) > 1 and flags.size == joint:
        raise InputError(
            f"an action_mask of shape {flags.shape} is ambiguous for {space}: it could be a mask for each axis, or "
            f"for the joint actions. Give a tuple with one mask for each axis, or a joint mask of shape ({joint}, 1)."
        )
    return np.split(flags.ravel(), np.cumsum(counts)[:-1]) if len(counts) > 1 else [flags.ravel()]


def _by_leaf(mask: Any, counts: tuple[int, ...], space: Space) -> list[np.ndarray]:
    """Read a mask that is nested as the space is. A part that is None, as for a Box, allows everything."""
    masks: list[np.ndarray] = []
    for leaf in leaves_of(space):
        if any(own := counts[leaf.columns]):
            part = leaf.pick(mask)
            masks += [np.ones(each, bool) for each in own] if part is None else read_masks(part, own, leaf.space)
    return masks


def _vectors(nested: Any) -> list[Any]:
    """Return the vectors in a tuple or list, which is nested as the axes of a MultiDiscrete are."""
    if isinstance(nested, tuple | list) and any(hasattr(each, "__len__") for each in nested):
        return [vector for each in nested for vector in _vectors(each)]
    return [nested] if np.ndim(nested) == 1 else []


def _flags(mask: Any) -> np.ndarray:
    values = np.asarray(mask.tolist() if is_tensor(mask) else mask, dtype=np.float64)
    if not (values >= 0).all():
        raise ValueError("a mask that is added to logits has its zeros where actions are allowed")
    return values > 0
