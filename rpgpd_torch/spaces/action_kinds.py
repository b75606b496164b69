"""From an action space to the way in which a policy chooses in it."""

import math
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import Actions, Grid, JointActions
from rpgpd_torch.spaces.axes import Axes, Interval
from rpgpd_torch.spaces.leaves import Leaf, leaves_of
from rpgpd_torch.spaces.simplex import Simplex

# The most actions in one softmax where each has weights of its own, and where they share those of their features.
MOST_OPTIONS, MOST_ITEMS = 1024, 200_000
# A bound beyond this stands for none, as the largest float does.
LARGEST_BOUND = 1e30


def read_actions(space: Space, grid: Grid = None) -> Actions:
    """Few enough combinations get one softmax, which can tie the entries together. Otherwise each has its own."""
    if isinstance(space, spaces.Discrete) and grid is None:
        if space.n > MOST_ITEMS:
            raise InputError(f"the action space {space} has more values than the limit of {MOST_ITEMS:,}.")
        return JointActions(space, grid, [int(space.start) + np.arange(int(space.n))])
    entries = [each for leaf in leaves_of(space) for each in _entries(leaf)]
    if grid is not None:
        if any(isinstance(leaf.space, Simplex) for leaf in leaves_of(space)):
            raise InputError("action_grid does not apply to a Simplex, since the shares would not sum to one.")
        entries = _on_grid(entries, grid, space)
    levels = [each for each in entries if not isinstance(each, Interval)]
    if len(levels) == len(entries) and math.prod(map(len, levels)) <= MOST_OPTIONS:
        return JointActions(space, grid, levels)
    return Axes(space, grid, entries)


def within_range(space: Space, ends: tuple[Any, Any] | None) -> Space:
    """Return the space with its Boxes of floats cut to these ends, which are numbers or have one for each axis."""
    if ends is None:
        return space
    if not (boxes := boxes_of(space)):
        raise InputError(f"action_range is for a Box of floats, but the action space is {space}. Leave it unset.")
    axes = sum(each.width for each in boxes)
    if any(np.size(each) not in (1, axes) for each in ends):
        raise InputError(f"each end of action_range must be a number, or one for each of {axes} axes.")
    waiting = [np.resize(each, axes).tolist() for each in ends]

    def narrowed(part: Any) -> Space:
        if isinstance(part, spaces.Dict):
            return spaces.Dict([(key, narrowed(each)) for key, each in part.spaces.items()])
        if isinstance(part, spaces.Tuple):
            return spaces.Tuple([narrowed(each) for each in part.spaces])
        if not boxes_of(part):
            return part
        low, high = (np.reshape([end.pop(0) for _ in part.low.flat], part.shape).astype(part.dtype) for end in waiting)
        if not ((part.low <= low) & ((low < high) | (part.low == part.high)) & (high <= part.high)).all():
            raise InputError(f"action_range must be (low, high) with low < high, inside {part}; found {ends}.")
        return spaces.Box(low, high, dtype=low.dtype.type)

    return narrowed(space)


def boxes_of(space: Space) -> list[Leaf]:
    """Return the Boxes of floats."""
    floats = (leaf for leaf in leaves_of(space) if leaf.is_box and leaf.space.dtype.kind == "f")
    return [leaf for leaf in floats if not isinstance(leaf.space, Simplex)]


def is_unbounded(space: Space) -> bool:
    ends = (end for leaf in boxes_of(space) for end in (leaf.space.low, leaf.space.high))
    return any((np.abs(each.astype(float)) > LARGEST_BOUND).any() for each in ends)


def _entries(leaf: Leaf) -> list[np.ndarray | Interval]:
    space = leaf.space
    if leaf.is_text:
        raise InputError(f"the action space holds {space}, but text actions are not supported.")
    if not (leaf.is_box and space.dtype.kind == "f"):
        levels = leaf.levels()
        _require_few(math.inf if levels is None else levels[1].max(), space)
        return [lowest + np.arange(count) for lowest, count in zip(*levels or (), strict=True)]
    if isinstance(space, Simplex):
        return [Interval(*np.array([1 / space.n - 0.5, 1 / space.n + 0.5], np.float32))] * space.n
    # The width of an interval may overflow half precision.
    ends = np.stack([space.low.ravel(), space.high.ravel()], axis=1).astype(np.promote_types(space.dtype, np.float32))
    if is_unbounded(space):
        raise InputError(
            f"the action space {space} has an infinite bound, so there is no scale to explore on. Give it the bounds "
            "that the actuators have, or pass the part of it to use, such as action_range=(-1, 1)."
        )
    return [Interval(*each) for each in ends]


def _on_grid(entries: list[np.ndarray | Interval], grid: Grid, space: Space) -> list[np.ndarray | Interval]:
    floats = sum(isinstance(each, Interval) for each in entries)
    if not floats:
        raise InputError(f"action_grid is for a Box of floats, but the action space is {space}. Leave it unset.")
    counts = [grid] * floats if isinstance(grid, int) else list(grid or ())
    if len(counts) != floats:
        raise InputError(f"action_grid has {len(counts)} entries, but the action space has {floats} axes.")
    _require_few(max(counts), space)
    return [np.linspace(*each, counts.pop(0)) if isinstance(each, Interval) else each for each in entries]


def _require_few(count: float, space: Space) -> None:
    if count > MOST_OPTIONS:
        raise InputError(
            f"an axis of the action space {space} has more values than the limit of {MOST_OPTIONS:,}. Split it into "
            "several axes with MultiDiscrete or, if it is a quantity, use a Box of floats without an action_grid."
        )
