"""What a policy remembers of the logs that it was learnt from, so that its own lessons cannot certify it."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.split import mixed, row_hashes

# It remembers hashes of this many of its training episodes: the least, so that they are a sample.
REMEMBERED = 300
# It knows them exactly, and by about three digits and one of each number, in case an export rounds those.
IGNORED_BITS = 0, 43, 49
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
    """Return plain values. `episodes` are hashes of training episodes, with their place in the split."""
    placed = _placed(logs)
    return {
        "held_out": logs.arguments["held_out"],
        "seed": logs.arguments["seed"],
        "digest": int(placed.sum()),
        "episodes": np.sort(placed[~logs.are_held_out])[:REMEMBERED].tolist(),
        "singles": [_singles(logs, each) for each in IGNORED_BITS],
    }


def judges_of(origin: dict[str, Any], logs: Logs) -> Judges:
    """Return the held-out episodes that have not trained a policy of this `origin`, as far as that can be told."""
    placed, own = _placed(logs), logs.lots(origin["seed"]) < origin["held_out"]
    is_split_otherwise, is_same_table = (logs.are_held_out & ~own).any(), int(placed.sum()) == origin["digest"]
    if (is_split_otherwise and is_same_table) or any(_are_held_out(logs, **each) for each in origin["singles"]):
        return Judges(logs.held_out, doubts=(REUSED.format(**origin),))
    # Where few kinds of episode exist, new logs cannot be told from old ones that have grown.
    if is_split_otherwise and 2 * _shared(origin["episodes"], placed) > len(origin["episodes"]):
        return Judges(logs.episodes.take(logs.are_held_out & own), notes=(NARROWED.format(**origin),))
    return Judges(logs.held_out)


def digest_of(columns: Iterable[np.ndarray]) -> str:
    digest = hashlib.blake2b(digest_size=16)
    for each in columns:
        digest.update(repr(each.tolist()).encode() if each.dtype == object else each.astype("<f8").tobytes())
    return digest.hexdigest()


def _singles(logs: Logs, ignored_bits: int) -> dict[str, Any]:
    """Return hashes of training episodes that no other is like.

    `recurrence` is the chance that one new episode is like a given one of them, as Good and Turing estimate it.
    """
    contents = _contents(logs, ignored_bits)
    _, positions, counts = np.unique(contents, return_inverse=True, return_counts=True)
    hashes = np.sort(contents[~logs.are_held_out & (counts[positions] == 1)])[:REMEMBERED]
    recurrence = 2 * ((counts == 2).sum() + 1) / max((counts == 1).sum(), 1) / len(contents)
    return {"ignored_bits": ignored_bits, "hashes": hashes.tolist(), "recurrence": float(recurrence)}


def _are_held_out(logs: Logs, ignored_bits: int, hashes: list[int], recurrence: float) -> bool:
    """Whether more of these singles are held out than new episodes would bring, even at twice the `recurrence`."""
    contents = _contents(logs, ignored_bits)[logs.are_held_out]
    chance = min(2 * recurrence * len(contents), 1.0)
    return bool(stats.binom.sf(_shared(hashes, contents) - 1, len(hashes), chance) < FALSE_ALARM)


def _contents(logs: Logs, ignored_bits: int) -> np.ndarray:
    """Return a hash of each episode's observations and actions. Its outcomes may be corrected later."""
    part, columns = logs.episodes, [logs.table[name] for name in (*logs.observations, *logs.actions)]
    return part.totals(mixed(row_hashes(columns, ignored_bits)[part.rows] + part.stages.astype(np.uint64)))


def _placed(logs: Logs) -> np.ndarray:
    return _contents(logs, 0) + mixed(logs.episodes.units)


def _shared(remembered: list[int], hashes: np.ndarray) -> int:
    return int(np.isin(np.array(remembered, np.uint64), hashes).sum())
