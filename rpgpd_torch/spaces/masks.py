"""Action masks, from any of the forms in which environments and users give them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.leaves import leaves_of


def read_mask(mask: Any, counts: Sequence[int], action_space: Space) -> np.ndarray:
    """Return `[action]`, true where allowed, for the combinations of axes with these numbers of values."""
    size = math.prod(counts)
    forms = f"one 0 or 1 for each of {size} actions"
    with _expecting(forms if len(counts) == 1 else f"{forms}, or {_axis_forms(counts)}", mask):
        by_axis = _by_axis(mask, tuple(counts), action_space, size)
        allowed = _flags(mask).reshape(size) if by_axis is None else reduce(np.logical_and.outer, by_axis).ravel()
    _require_choice([allowed])
    return allowed


def read_axis_masks(mask: Any, counts: Sequence[int], action_space: Space) -> list[np.ndarray]:
    """Return a mask for each axis that has values to count. A continuous axis has a count of 0."""
    with _expecting(_axis_forms(counts), mask):
        by_axis = _by_axis(mask, tuple(counts), action_space, None)
        if by_axis is None:
            raise ValueError
    _require_choice(by_axis)
    return by_axis


def _axis_forms(counts: Sequence[int]) -> str:
    return f"a mask for each axis, of lengths {list(filter(None, counts))}, in a tuple or end to end"


@contextmanager
def _expecting(forms: str, mask: Any) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError):
        raise InputError(f"action_mask must hold {forms}; found {mask!r}.") from None


def _require_choice(masks: Sequence[np.ndarray]) -> None:
    if not all(each.any() for each in masks):
        raise InputError("action_mask allows no action, although the episode goes on.")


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
    start = 0
    for leaf in leaves_of(space):
        own, start = counts[start : start + leaf.width], start + leaf.width
        if any(own):
            part = leaf.pick(mask)
            masks += [np.ones(each, bool) for each in own] if part is None else read_axis_masks(part, own, leaf.space)
    return masks


def _vectors(nested: Any) -> list[Any]:
    """Return the vectors in a tuple or list, which is nested as the axes of a MultiDiscrete are."""
    if isinstance(nested, tuple | list) and any(hasattr(each, "__len__") for each in nested):
        return [vector for each in nested for vector in _vectors(each)]
    return [nested] if np.ndim(_plain(nested)) == 1 else []


def _plain(mask: Any) -> Any:
    return mask.tolist() if hasattr(mask, "detach") else mask


def _flags(mask: Any) -> np.ndarray:
    values = np.asarray(_plain(mask), dtype=np.float64)
    if not (values >= 0).all():
        raise ValueError("a mask that is added to logits has its zeros where actions are allowed")
    return values > 0
