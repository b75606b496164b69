"""The blocks of a network's inputs, each written once: for acting, export, the replay and logs.

A head reads, side by side: the features of each observation in its window, the time step, a summary of the queue, the
earlier actions in the window, and the budget state. The last three are its *side* inputs. Those that need the features
of actions are added by `ItemMap`.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor, nn

from rpgpd_torch.arrays import Array, beside, cast, library, with_tensors
from rpgpd_torch.constraints import Spending
from rpgpd_torch.spaces.leaves import leaves_of
from rpgpd_torch.spaces.observations import Rows

# A value never seen before would otherwise be thousands of standard deviations out.
CLIP = 5.0
# Up to this horizon each stage also has an input of its own.
SHORT_HORIZON = 32
# Without a leak, features that are not centred can switch every unit off for good.
LEAK = 0.01


def dense(inputs: int, outputs: int) -> nn.Linear:
    """Return a layer that keeps the scale of its input through a ReLU."""
    layer = nn.Linear(inputs, outputs, device="cpu")
    nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return layer


class Standardise(nn.Module):
    """Subtracts the mean and divides by the standard deviation of everything observed so far.

    Args:
        shared: The share of the average variance added to each entry's, for entries that have common units.
    """

    def __init__(self, width: int, shared: float = 0.0) -> None:
        super().__init__()
        self.shared = shared
        self.count = nn.Buffer(torch.zeros((), dtype=torch.float64, device="cpu"))
        self.mean = nn.Buffer(torch.zeros(width, dtype=torch.float64, device="cpu"))
        self.variance = nn.Buffer(torch.zeros(width, dtype=torch.float64, device="cpu"))
        self.shift = nn.Buffer(torch.zeros(width, device="cpu"))
        self.gain = nn.Buffer(torch.ones(width, device="cpu"))

    def observe(self, values: Tensor) -> None:
        variance, mean = torch.var_mean(values.double(), 0, correction=0)
        self.count.add_(len(values))
        share = len(values) / self.count
        self.variance.copy_(self.variance.lerp(variance, share) + share * (1 - share) * (mean - self.mean).square())
        self.mean.lerp_(mean, share)
        spread = self.variance + self.shared * self.variance.mean() + (1e-5 * self.mean).square()
        self.shift.copy_(self.mean)
        self.gain.copy_(torch.where(spread > 1e-30, spread.rsqrt(), 1.0))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.shift).mul_(self.gain).clamp_(-CLIP, CLIP)


class StagedInputs(nn.Module):
    """The features, the time step and the side inputs, through `depth` hidden layers of `width` units, if any.

    Args:
        horizon: None leaves the time step out.
        side: The number of side inputs.
        standardise: Whether to normalise the features, whose scale is arbitrary if they were learnt elsewhere.
        frames: How many observations are read. With several, the features are `[row, frame, dim]`.

    Attributes:
        sizes: How many inputs there are of each of the three kinds.
        width: The number of outputs.
    """

    def __init__(
        self,
        dim: int,
        horizon: int | None,
        side: int,
        *,
        standardise: bool,
        frames: int = 1,
        width: int = 0,
        depth: int = 1,
    ) -> None:
        super().__init__()
        self.clock = nn.Buffer(_clock(horizon) if horizon else torch.zeros(1, 0, device="cpu"))
        self.standardise = Standardise(dim, shared=0.01) if standardise else None
        self.stationary, self.sizes = horizon is None, [frames * dim, self.clock.shape[1], side]
        self.width = width or sum(self.sizes)
        self.layer = dense(sum(self.sizes), width) if width else None
        self.later = nn.ModuleList(dense(width, width) for _ in range(depth - 1) if width)

    def stop_clock(self) -> None:
        """Still take the stage, but treat every one alike."""
        self.clock.zero_()

    def observe(self, features: Tensor) -> None:
        if self.standardise is not None:
            self.standardise.observe(features)

    def forward(self, features: Tensor, stages: Tensor, side: Tensor | None) -> Tensor:
        columns = [(features if self.standardise is None else self.standardise(features)).flatten(1)]
        if not self.stationary:
            columns.append(self.clock.index_select(0, stages))
        if side is not None and self.sizes[2]:
            columns.append(side)
        values = torch.cat(columns, dim=1)
        for layer in () if self.layer is None else (self.layer, *self.later):
            values = nn.functional.leaky_relu_(layer(values), LEAK)
        return values


def _clock(horizon: int) -> Tensor:
    """Return each stage's inputs, `[stage, input]`."""
    stages = torch.arange(horizon, dtype=torch.float32, device="cpu")[:, None]
    columns = [2 * stages / horizon - 1, (stages / horizon * 2 * math.pi).cos(), ((stages + 1 - horizon) / 10).exp()]
    if horizon <= SHORT_HORIZON:
        columns.append(torch.eye(horizon, device="cpu"))
    return torch.cat(columns, dim=1)


def side_inputs(spending: Spending, totals: Array, past: Array, like: Tensor) -> Tensor | None:
    """Return a history's inputs, `past`, and then the budget state at these `totals`; None if there is neither."""
    parts = [each for each in (past, spending.inputs(totals) if spending else None) if each is not None]
    return torch.cat([beside(each, like) for each in parts], dim=1) if parts else None


class History:
    """A window of `size` observations, the oldest first, and the actions between them.

    Early in an episode, its first observation fills the empty places. `known` is always `[n]`: how many earlier steps
    each episode has had.

    Args:
        features: How many features an action has, if it has any. `inputs` then has its position, which `ItemMap`
            replaces by those.

    Attributes:
        entries: How many numbers an action has.
        width: The number of a head's inputs for the actions in the window.
        ages: `[size - 1]`, how many steps ago each earlier place was.
    """

    ages: Array

    def __init__(self, size: int, actions: Space, features: int = 0) -> None:
        self.size, self.entries = size, 0
        # An input is one entry's distance from a centre: in half-widths or, for a category, whether it is 0.
        inputs: list[tuple[int, float, float]] = []
        for leaf in leaves_of(actions) if size > 1 else ():
            levels = leaf.levels()
            low, high = (levels[0], levels[0] + levels[1] - 1) if levels else (leaf.space.low, leaf.space.high)
            for first, last in zip(low.ravel().tolist(), high.ravel().tolist(), strict=True):
                if features:
                    inputs.append((self.entries, first, 1.0))  # The action's position in the catalogue or the queue.
                elif leaf.is_categorical:
                    inputs += [(self.entries, each, 0.0) for each in range(first, last + 1)]
                else:
                    inputs.append((self.entries, (first + last) / 2, (last - first) / 2))
                self.entries += 1
        entry, self.centre, half = np.array(inputs).reshape(-1, 3).T
        self.entry, self.is_category, self.half = entry.astype(np.int64), half == 0, np.where(half == 0, 1.0, half)
        self.ages, self.width = np.arange(size - 1, 0, -1), (size - 1) * (1 + (features or len(inputs)))

    def __bool__(self) -> bool:
        return self.size > 1

    def places(self, latest: Array, known: Array) -> Array:
        """Return `[n, size]`: where a sequence of steps holds the windows that end at the positions `latest`, `[n]`."""
        arrays, latest = library(known), latest[:, None]
        return arrays.concatenate([latest - arrays.minimum(self.ages, known[:, None]), latest], axis=1)

    def inputs(self, actions: Array, known: Array) -> Array:
        """Return a row for each window: for each earlier step whether there was one, and its action.

        Args:
            actions: Their entries, `[n, size - 1, entry]`. Places from before the episode are ignored.
        """
        arrays, happened = library(actions), (self.ages <= known[:, None])[..., None]
        offsets = (actions[..., self.entry] - self.centre) / self.half
        values = arrays.where(self.is_category, cast(offsets == 0, np.float32), cast(offsets, np.float32))
        values = arrays.concatenate([cast(happened, np.float32), arrays.where(happened, values, 0)], axis=2)
        return values.reshape(-1, (self.size - 1) * values.shape[2])

    def read(self, observations: Array, actions: Array, known: Array) -> tuple[Array, Array]:
        """Return the windows and their `inputs`, from `[n, size, entry]` with anything in the empty places."""
        places = self.places(library(known).full_like(known, self.size - 1), known)
        if isinstance(observations, Tensor):
            windows = observations.gather(1, places[..., None].expand(-1, -1, observations.shape[2]))
        else:
            windows = observations[np.arange(len(places))[:, None], places]
        return windows, self.inputs(actions, known)

    def to(self, device: torch.device) -> Self:
        """Return a copy that takes tensors on that device."""
        return with_tensors(self, device)

    def rolling(self) -> "RollingWindows":
        return RollingWindows(self)


class RollingWindows:
    """The windows of episodes that are rolled out side by side. Each step calls `observe`, and then `record`."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.observations: Array = None
        self.actions: Array = None

    def observe(self, rows: Array, stages: int | Array) -> tuple[Array, Array]:
        """Return what `History.read` does. An episode that is at stage 0 forgets the one before it."""
        history, arrays = self.history, library(rows)
        if self.observations is None:
            self.observations = arrays.stack([rows] * history.size, axis=1)
            self.actions = beside(np.zeros((len(rows), history.size - 1, history.entries)), rows)
        self.observations = arrays.concatenate([self.observations[:, 1:], rows[:, None]], axis=1)
        known = np.full(len(rows), stages) if isinstance(stages, int) else stages
        return history.read(self.observations, self.actions, known)

    def record(self, entries: Array) -> None:
        """Add the actions that were taken, `[n, entry]`."""
        self.actions = library(entries).concatenate([self.actions[:, 1:], entries[:, None]], axis=1)

    def keep(self, going_on: np.ndarray) -> None:
        """Drop the episodes that have ended."""
        if self.observations is not None:
            self.observations, self.actions = self.observations[going_on], self.actions[going_on]


def by_frame(function: Callable[[Any], Tensor], rows: Array) -> Tensor:
    """Apply a map of observations to `[row, entry]`, or to each one of the windows `[row, frame, entry]`."""
    if rows.ndim == 2:
        return function(rows)
    return function(rows.reshape(-1, rows.shape[2])).unflatten(0, (-1, rows.shape[1]))


class Queue:
    """Where the actions' features are along the last axis of an observation, or of its embedding.

    The replay keeps embeddings in place of observations, so an embedding carries the queue. It has it where the
    observation does or, if it is too short for that, at its end. So `read` need not be told which of the two it gets.

    Attributes:
        size: How many numbers the queue has. It is 0 if there is none.
    """

    def __init__(self, rows: Rows) -> None:
        columns = slice(0, 0) if rows.queue is None else rows.columns((rows.queue,))
        self.start, self.size = columns.start, columns.stop - columns.start

    def read(self, rows: Tensor) -> Tensor:
        return self._split(rows)[1].float()

    def insert(self, embeddings: Tensor, rows: Tensor) -> Tensor:
        """Return the embeddings of these observations, with their queues."""
        if not self.size:
            return embeddings
        return torch.cat([embeddings[..., : self.start], self.read(rows), embeddings[..., self.start :]], dim=-1)

    def remove(self, embeddings: Tensor) -> Tensor:
        return torch.cat(self._split(embeddings)[::2], dim=-1) if self.size else embeddings

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        start = min(self.start, rows.shape[-1] - self.size)
        return rows[..., :start], rows[..., start : start + self.size], rows[..., start + self.size :]
