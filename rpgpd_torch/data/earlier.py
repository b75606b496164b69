"""Logs as a policy of format 3 was learnt from them: split by identifier or by row number, and read by its spaces."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from gymnasium import Space

from rpgpd_torch.data.column import Column
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.data.split import REUSED, Eligible, digest_of, lots_of_identifiers
from rpgpd_torch.spaces.columns import Labels, plain
from rpgpd_torch.spaces.leaves import leaves_of

# Such a policy knows its logs by this many first rows.
FIRST_ROWS = 1000
UNKNOWN_ROWS = (
    "this policy knows its logs only by their first rows, which these do not have. So it assumes that they are new, "
    "and not the same ones in another order"
)


def is_earlier(origin: dict[str, Any] | None) -> bool:
    return origin is not None and "first_rows" in origin


def as_first_read(logs: Logs, observations: Space, actions: Space) -> Logs:
    """Return the logs with the values, the order and the split that a stored policy with these spaces had."""
    order = np.minimum.reduceat(logs.episodes.rows, logs.episodes.starts).argsort()
    episodes, names = logs.episodes.take(order), logs.names
    identifiers = logs.table[names.episode].identities()[1] if names.episode else list(map(str, range(len(episodes))))
    return replace(
        logs,
        observations=_values(logs, names.observation, observations),
        actions=_values(logs, names.action, actions),
        episodes=episodes,
        lots=partial(lots_of_identifiers, identifiers),
        spaces=(observations, actions),
        refutations=None,
    )


def earlier_eligible(origin: dict[str, Any], logs: Logs, observations: Space, actions: Space) -> Eligible:
    """Return what `eligible_episodes` does."""
    first = as_first_read(logs, observations, actions)
    columns = first.rewards, *first.actions.values(), *first.observations.values()
    if digest_of(each[:FIRST_ROWS] for each in columns) != origin["first_rows"]:
        return Eligible(first.held_out, notes=() if logs.names.episode else (UNKNOWN_ROWS,))
    if origin["seed"] != logs.arguments["seed"] or origin["held_out"] < logs.arguments["held_out"]:
        return Eligible(first.held_out, (REUSED.format(**origin),))
    return Eligible(first.held_out)


def _values(logs: Logs, names: list[str], space: Space) -> dict[str, np.ndarray]:
    leaves = list(leaves_of(space))
    by_name = {plain(leaf.path[0]): leaf.space for leaf in leaves if leaf.path}
    in_order = dict(zip(names, (leaf.space for leaf in leaves for _ in range(leaf.width)), strict=False))
    return {name: _read(logs.table[name], by_name.get(plain(name), in_order.get(name))) for name in names}


def _read(column: Column, space: Space | None) -> np.ndarray:
    if column.is_declared or (column.kind == "number" and not isinstance(space, Labels)):
        return column.values
    if not (isinstance(space, Labels) and isinstance(space.labels[0], str)):
        return column.numbers
    spellings = {plain(each): each for each in space.labels}
    return np.array([spellings.get(plain(each), each) for each in column.texts], object)
