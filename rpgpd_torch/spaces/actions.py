"""What the learner asks of an action space, and the kind whose actions are a numbered list."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space, spaces

from rpgpd_torch.arrays import Array, by_column, cast, library, with_tensors
from rpgpd_torch.spaces.labels import Labels, named
from rpgpd_torch.spaces.leaves import Leaf, leaves_of, nest
from rpgpd_torch.spaces.masks import read_mask

# The logit of a forbidden action. It is finite, so that differences of logits stay numbers.
FORBIDDEN = -1e4

# What an exported policy asks of the program that uses it, if it samples and if it does not.
PICKS = "Draw a position from", "Find the first greatest of"

Grid = int | Sequence[int] | None
"""For the floats of a Box, the number of evenly spaced values on each axis, both bounds included."""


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
