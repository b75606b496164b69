"""What a policy remembers of the logs that it was learnt from, so that its own lessons cannot certify it."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from rpgpd_torch.logs.logs import Logs, Part
from rpgpd_torch.logs.split import mixed, row_hashes

# It remembers hashes of this many of its training episodes: the least, so that they are a sample.
REMEMBERED = 500
# The chance that new episodes are taken for old ones.
FALSE_ALARM = 1e-4

REUSED = (
    "some of the episodes that judge it have also trained it. Read the logs as they were read for training, with "
    "held_out={held_out:g}, seed={seed} and the same columns"
)
NARROWED = (
    "many of these episodes are like those that trained it, so only those that its own split holds out "
    "(held_out={held_out:g}, seed={seed}) judge it"
)


class Judges(NamedTuple):
    """The episodes that may certify a policy, and what its certificate should say of them."""

    part: Part
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def origin_of(logs: Logs) -> dict[str, Any]:
    """Return plain values.

    `episodes` are hashes of training episodes with their place in the split. `singles` are of their content alone, for
    those that no other episode is like. `recurrence` is the chance that one new episode is like a given one of these,
    as Good and Turing estimate it.
    """
    contents, trained = _contents(logs), ~logs.are_held_out
    _, positions, counts = np.unique(contents, return_inverse=True, return_counts=True)
    placed, are_single = contents + _places(logs), counts[positions] == 1
    return {
        "held_out": logs.arguments["held_out"],
        "seed": logs.arguments["seed"],
        "digest": int(placed.sum()),
        "episodes": np.sort(placed[trained])[:REMEMBERED].tolist(),
        "singles": np.sort(contents[trained & are_single])[:REMEMBERED].tolist(),
        "recurrence": float(2 * ((counts == 2).sum() + 1) / max(are_single.sum(), 1) / len(contents)),
    }


def judges_of(origin: dict[str, Any], logs: Logs) -> Judges:
    """Return the held-out episodes that have not trained a policy of this `origin`, as far as that can be told."""
    contents, chosen, notes = _contents(logs), logs.are_held_out, tuple[str, ...]()
    placed, reused = contents + _places(logs), (REUSED.format(**origin),)
    own = logs.lots(origin["seed"]) < origin["held_out"]
    is_split_otherwise = (chosen & ~own).any()
    if _found(origin["singles"], contents[chosen], origin["recurrence"]):
        return Judges(logs.held_out, reused)
    if is_split_otherwise and int(placed.sum()) == origin["digest"]:
        return Judges(logs.held_out, reused)
    # Where few kinds of episode exist, new logs cannot be told from old ones that have grown.
    if is_split_otherwise and 2 * _shared(origin["episodes"], placed) > len(origin["episodes"]):
        chosen, notes = chosen & own, (NARROWED.format(**origin),)
    return Judges(logs.episodes.take(chosen), notes=notes)


def digest_of(columns: Iterable[np.ndarray]) -> str:
    digest = hashlib.blake2b(digest_size=16)
    for each in columns:
        digest.update(repr(each.tolist()).encode() if each.dtype == object else each.astype("<f8").tobytes())
    return digest.hexdigest()


def _contents(logs: Logs) -> np.ndarray:
    """Return a hash of each episode's observations and actions. Its outcomes may be corrected later."""
    part, rows = logs.episodes, row_hashes(logs.table[name] for name in (*logs.observations, *logs.actions))
    return part.totals(mixed(rows[part.rows] + part.stages.astype(np.uint64)))


def _places(logs: Logs) -> np.ndarray:
    return mixed(logs.episodes.units)


def _shared(remembered: list[int], hashes: np.ndarray) -> int:
    return int(np.isin(np.array(remembered, np.uint64), hashes).sum())


def _found(singles: list[int], contents: np.ndarray, recurrence: float) -> bool:
    """Whether more of the `singles` are among the `contents` than new episodes would bring, with room for error."""
    chance = min(2 * recurrence * len(contents), 1.0)
    return bool(stats.binom.sf(_shared(singles, contents) - 1, len(singles), chance) < FALSE_ALARM)
