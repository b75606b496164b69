"""What the learner asks of an action space, its masks, and the kind whose actions are a numbered list."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space, spaces

from rpgpd_torch.arrays import Array, by_column, cast, library, with_tensors
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.columns import Labels, named
from rpgpd_torch.spaces.leaves import Leaf, leaves_of, nest

MASK_KEY = "action_mask"

# The logit of a forbidden action. It is finite, so that differences of logits stay numbers.
FORBIDDEN = -1e4

# What an exported policy asks of the program that uses it, if it samples and if it does not.
PICKS = "Draw a position from", "Find the first greatest of"

Grid = int | Sequence[int] | None
"""For the floats of a Box, the number of evenly spaced values on each axis, both bounds included."""


def holds_mask(observation_space: Space) -> bool:
    """Whether the observations carry their own mask, as in RLlib and PettingZoo."""
    return isinstance(observation_space, spaces.Dict) and MASK_KEY in observation_space.spaces


def read_mask(mask: Any, counts: Sequence[int], action_space: Space) -> np.ndarray:
    """Return `[action]`, true where allowed, for the combinations of axes with these numbers of values."""
    size = math.prod(counts)
    forms = f"one 0 or 1 for each of {size} actions"
    with _expecting(forms if len(counts) == 1 else f"{forms}, or {_axis_forms(counts)}", mask):
        by_axis = _by_axis(mask, tuple(counts), action_space, size)
        allowed = _flags(mask).reshape(size) if by_axis is None else _product(by_axis)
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


def _product(masks: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.logical_and.outer, masks).ravel()


class Actions(ABC):
    """A policy has a `distribution`, a `choice` is drawn from it, and that stands for a value that `step` accepts.

    Attributes:
        axes, options: A critic values that many options on each axis.
        counts: The number of values of each entry of the space; 0 for a continuous one.
        continuous: How many of the axes are Gaussian. They come last.
        outputs: The length of a network's output, and of a distribution.
        mask_size: The length of a mask that has been read.
        choice_shape: Of one choice, and of the uniform numbers that pick it.
        shares: The continuous axes of each `Simplex`.
        is_deterministic: Whether `sample` ignores those, and takes the likeliest action that is allowed, or the mean.
    """

    axes: int
    options: int
    counts: list[int]
    continuous: int
    outputs: int
    mask_size: int
    choice_shape: tuple[int, ...]
    shares: Sequence[slice] = ()
    is_deterministic: bool = False

    def __init__(self, space: Space, grid: Grid) -> None:
        self.space, self.grid, self.leaves = space, grid, list(leaves_of(space))

    @abstractmethod
    def distribution(self, outputs: Array) -> Array:
        """Turn a network's outputs `[n, output]` into what `sample` takes."""

    @abstractmethod
    def sample(self, distribution: Array, draws: Array, masks: Array | None = None) -> Array:
        """Return choices `[n, ...]`, by inverting each distribution function at its uniform draw."""

    @abstractmethod
    def uniform(self, count: int) -> np.ndarray:
        """Return that many rows of the distribution that a new policy has."""

    @abstractmethod
    def certain(self, choice: Any) -> np.ndarray:
        """Return the distribution `[1, output]` that always gives this choice."""

    @abstractmethod
    def entries(self, choices: Array) -> Array:
        """Return the values of the space's entries, `[n, entry]`."""

    @abstractmethod
    def nearest(self, entries: np.ndarray) -> np.ndarray:
        """Return the choices that come nearest to having these `entries`."""

    @abstractmethod
    def read_mask(self, mask: Any) -> np.ndarray:
        """Return `[mask_size]`, true where allowed."""

    @abstractmethod
    def mask_by_entry(self, mask: np.ndarray) -> list[np.ndarray]:
        """Return a mask that has been read as one for each entry that has levels."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """Return what a program needs in order to act on an exported policy's outputs."""

    def parts(self, choices: Array) -> list[Array]:
        """Return each leaf's values, `[n, ...]`. They are copies, which an environment may change."""
        entries, parts, start = self.entries(choices), [], 0
        for leaf in self.leaves:
            part, start = entries[:, start : start + leaf.width], start + leaf.width
            parts.append(cast(part.reshape(len(entries), *leaf.shape), leaf.space.dtype))
        return parts

    def batch(self, choices: Array) -> Any:
        """Return the actions as a vector environment takes them."""
        return nest(self.space, iter(self.parts(choices)))

    def values(self, choices: np.ndarray) -> list[Any]:
        """Return the actions one by one."""
        columns = [
            named(leaf.space, part.tolist() if _is_number(leaf) else part) for leaf, part in self._by_leaf(choices)
        ]
        if not self.leaves[0].path:
            return columns[0]
        return [nest(self.space, iter(each)) for each in zip(*columns, strict=True)]

    def to(self, device: torch.device) -> Self:
        """Return a copy that samples tensors on that device."""
        return with_tensors(self, device)

    def deterministic(self) -> Self:
        own = copy.copy(self)
        own.is_deterministic = True
        return own

    def _by_leaf(self, choices: Array) -> Any:
        return zip(self.leaves, self.parts(choices), strict=True)


class JointActions(Actions):
    """One softmax over every combination of the entries' `levels`. The last entry counts fastest."""

    def __init__(self, space: Space, grid: Grid, levels: Sequence[np.ndarray]) -> None:
        super().__init__(space, grid)
        self.counts = [len(each) for each in levels]
        self.options = self.outputs = self.mask_size = math.prod(self.counts)
        self.axes, self.continuous, self.choice_shape = 1, 0, ()
        self.table = np.array(list(itertools.product(*levels)))
        is_plain = isinstance(space, spaces.Discrete) and not isinstance(space, Labels)
        self._numbers = self.table[:, 0] if is_plain else None

    def distribution(self, outputs: Array) -> Array:
        return weights_of(outputs)

    def sample(self, distribution: Array, draws: Array, masks: Array | None = None) -> Array:
        return sample_options(distribution, None if self.is_deterministic else draws, masks)

    def uniform(self, count: int) -> np.ndarray:
        return np.ones((count, self.options))

    def certain(self, choice: Any) -> np.ndarray:
        return (np.arange(self.options) == choice)[None]

    def entries(self, choices: Array) -> Array:
        return self.table[choices]

    def nearest(self, entries: np.ndarray) -> np.ndarray:
        levels = (np.unique(each) for each in self.table.T)
        places = [abs(values[:, None] - each).argmin(1) for values, each in zip(entries.T, levels, strict=True)]
        return np.asarray(np.ravel_multi_index(places, self.counts))

    def values(self, choices: np.ndarray) -> list[Any]:
        return super().values(choices) if self._numbers is None else self._numbers[choices].tolist()

    def read_mask(self, mask: Any) -> np.ndarray:
        return read_mask(mask, self.counts, self.space)

    def mask_by_entry(self, mask: np.ndarray) -> list[np.ndarray]:
        joint = mask.reshape(self.counts)
        return [np.moveaxis(joint, at, 0).reshape(count, -1).max(1) for at, count in enumerate(self.counts)]

    def facts(self) -> dict[str, Any]:
        parts = self._by_leaf(np.arange(self.options))
        listed = zip(*(named(leaf.space, part.tolist()) for leaf, part in parts), strict=True)
        return {
            "actions": [nest(self.space, iter(each)) for each in listed],
            "sampling": f"{PICKS[self.is_deterministic]} 'probabilities'. The action is 'actions' at that position.",
        }


def weights_of(logits: Array) -> Array:
    """Return probabilities along the last axis, up to a factor."""
    arrays, logits = library(logits), cast(logits, np.float64)
    return arrays.exp(logits - arrays.amax(by_column(logits), axis=-1, keepdims=True))


def sample_options(weights: Array, draws: Array | None, masks: Array | None) -> Array:
    """Pick a position along the last axis of `weights`, probabilities up to a factor. No `draws`: the likeliest."""
    weights = cast(weights, np.float64)
    if masks is not None:
        # An allowed action stays possible even if the policy had ruled it out.
        weights = (weights + 1e-300) * masks
    if draws is None:
        return weights.argmax(-1)
    thresholds = weights.cumsum(-1)
    return (thresholds[..., :-1] <= draws[..., None] * thresholds[..., -1:]).sum(-1)


def _is_number(leaf: Leaf) -> bool:
    return isinstance(leaf.space, spaces.Discrete)
