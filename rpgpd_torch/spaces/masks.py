"""Action masks in the conventions of Gymnasium, sb3-contrib, RLlib and PettingZoo."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.errors import InputError

MASK_KEY = "action_mask"


def holds_mask(observation_space: Space) -> bool:
    """Whether the observations carry their own mask, as in RLlib and PettingZoo."""
    return isinstance(observation_space, spaces.Dict) and MASK_KEY in observation_space.spaces


def read_mask(mask: Any, counts: Sequence[int], action_space: Space) -> np.ndarray:
    """Return `[action]`, true where allowed, for axes with these numbers of values."""
    try:
        allowed = _joint(mask, tuple(counts), action_space)
    except InputError:
        raise
    except (ValueError, TypeError):
        forms = f"one 0 or 1 for each of {math.prod(counts)} actions"
        if len(counts) > 1:
            forms += f", or a mask for each axis, of lengths {list(counts)}, in a tuple or end to end"
        raise InputError(f"action_mask must hold {forms}; found {mask!r}.") from None
    if not allowed.any():
        raise InputError("action_mask allows no action, although the episode goes on.")
    return allowed


def _joint(mask: Any, counts: tuple[int, ...], action_space: Space) -> np.ndarray:
    size, axes = math.prod(counts), len(counts)
    if isinstance(mask, tuple | list) and [len(each) for each in _vectors(mask)] == list(counts):
        return _product([_flags(each) for each in _vectors(mask)])
    is_int8 = isinstance(mask, np.ndarray) and mask.dtype == np.int8
    if isinstance(action_space, spaces.MultiBinary) and is_int8 and mask.shape == action_space.shape:
        # Gymnasium gives the value that each bit must have, or 2 if it is free.
        return _product([np.array([bit != 1, bit != 0]) for bit in mask.ravel()])
    flags = _flags(mask)
    in_rows = len(set(counts)) == 1 and flags.shape == (axes, counts[0])
    by_axis = axes > 1 and (in_rows or flags.shape == (sum(counts),))
    if by_axis and flags.size == size:
        raise InputError(
            f"an action_mask of shape {flags.shape} is ambiguous for {action_space}: it could be a mask for each axis, "
            f"or for the joint actions. Give a tuple with one mask for each axis, or a joint mask of shape ({size}, 1)."
        )
    if by_axis:
        return _product(np.split(flags.ravel(), np.cumsum(counts)[:-1]))
    return flags.reshape(size)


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


def _product(masks: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*masks, indexing="ij")).all(0).ravel()
