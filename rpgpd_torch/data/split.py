"""Which rows are held out, and what a policy remembers of that, so that its training episodes never certify it.

A row's side follows from what it holds, and never from where it stands in the table.
"""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from rpgpd_torch.data.column import Column
from rpgpd_torch.data.logs import Part, SplitTable
from rpgpd_torch.spaces.columns import plain

# A policy remembers hashes of this many of its training episodes: the least, so that they are a sample.
REMEMBERED = 300
# It knows them exactly, and by about three digits and one of each number, in case an export rounds those.
IGNORED_BITS = 0, 43, 49
# The probability that new episodes are taken for old ones.
FALSE_ALARM = 1e-4

REUSED = (
    "some of the episodes that judge it have also trained it. Read the table as it was read for training, with "
    "held_out={held_out:g}, seed={seed} and the same columns"
)
NARROWED = (
    "many of these episodes are like those that trained it, so only those that its own split holds out "
    "(held_out={held_out:g}, seed={seed}) judge it"
)


class Eligible(NamedTuple):
    """The episodes that may certify a policy, and what its certificate should say of them."""

    part: Part
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def row_keys(used: Iterable[Column], others: Iterable[Column]) -> np.ndarray:
    """Return a distinct key for each row, which other rows, their order and the file's format leave as it is.

    It is a hash of the `used` columns. Rows that are equal in those may differ in a cost, so there each of the `others`
    counts too, where it is above their least. Rows that are equal in all are numbered, or they would fall on one side.
    """
    keys = row_hashes(used)
    _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
    for column in others if counts.max() > 1 else ():
        bits = bits_of(column)
        least = np.full(len(counts), bits.max())
        np.minimum.at(least, groups, bits)
        keys += mixed(bits ^ _hashed(plain(column.name))) * (bits != least[groups])
    return numbered(keys)


def numbered(keys: np.ndarray) -> np.ndarray:
    """Return distinct keys: each is mixed with which repeat of its value it is."""
    order = keys.argsort(kind="stable")
    repeats = np.empty_like(keys)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return mixed(keys + mixed(repeats))


def row_hashes(columns: Iterable[Column], ignored_bits: int = 0) -> Any:
    """Return `[row]`. The order of the columns does not matter, and nor do the last bits of each value."""
    return sum(mixed((bits_of(each) >> np.uint64(ignored_bits)) ^ _hashed(plain(each.name))) for each in columns)


def bits_of(column: Column) -> np.ndarray:
    """Return 64 bits for each row's value. Those of positive numbers and of times are in their order."""
    values = column.comparable
    if values.dtype != object:
        return _float_bits(values)[column.codes]
    are_texts = np.array([isinstance(each, str) for each in values])
    bits = _float_bits(np.where(are_texts, 0.0, values).astype(float))
    bits[are_texts] = [_hashed(each) for each in values[are_texts]]
    return bits[column.codes]


def keys_of_identifiers(identifiers: Iterable[str]) -> np.ndarray:
    return np.array([_hashed(each) for each in identifiers])


def lots_of_keys(keys: np.ndarray, seed: int) -> np.ndarray:
    """Return a number from 0 up to 1 for each key."""
    return (mixed(keys ^ _hashed(f"seed {seed}")) >> np.uint64(11)) / 2**53


def lots_of_identifiers(identifiers: Iterable[str], seed: int) -> np.ndarray:
    digests = b"".join(hashlib.blake2b(f"{seed} {each}".encode(), digest_size=4).digest() for each in identifiers)
    return np.frombuffer(digests, "<u4") / 2**32


def mixed(bits: np.ndarray) -> np.ndarray:
    """Scramble each 64 bits, one to one. The constants are those of Vigna's SplitMix64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def origin_of(logs: SplitTable) -> dict[str, Any]:
    """Return plain values. `episodes` are hashes of training episodes, with their place in the split."""
    placed = _placed(logs)
    return {
        "held_out": logs.arguments["held_out"],
        "seed": logs.arguments["seed"],
        "digest": int(placed.sum()),
        "episodes": np.sort(placed[~logs.are_held_out])[:REMEMBERED].tolist(),
        "singles": [_singles(logs, each) for each in IGNORED_BITS],
    }


def split_by(logs: SplitTable) -> list[str] | None:
    """Return the columns that alone fix each row's side. None if rows repeat, since new ones can then move old ones."""
    names = logs.names
    if key := names.unit if isinstance(names.unit, str) else names.episode:
        return ["unit" if key == names.unit else "episode", plain(key)]
    used = [*names.observation, *names.action, names.reward]
    hashes = row_hashes(map(logs.table.__getitem__, used))
    return ["rows", *sorted(map(plain, used))] if len(np.unique(hashes)) == len(hashes) else None


def with_ancestor(origin: dict[str, Any], earlier: dict[str, Any], logs: SplitTable) -> dict[str, Any]:
    """Return the `origin` of a policy that goes on from an `earlier` one. Rows that these logs hold need no memory."""
    placed = _placed(logs)
    ancestors: list[dict[str, Any]] = [*earlier.get("ancestors", ()), earlier | {"ancestors": []}]
    return origin | {
        "ancestors": [each for each in ancestors if _shared(each["episodes"], placed) < len(each["episodes"])]
    }


def eligible_episodes(origin: dict[str, Any], logs: SplitTable) -> Eligible:
    """Return the held-out episodes that have not trained a policy of this `origin`, as far as that can be told."""
    ancestors = [eligible_episodes(each, logs) for each in origin.get("ancestors", ())]
    if doubted := [each for each in ancestors if each.doubts]:
        return doubted[0]
    placed, own = _placed(logs), logs.lots(origin["seed"]) < origin["held_out"]
    is_split_otherwise, is_same_table = (logs.are_held_out & ~own).any(), int(placed.sum()) == origin["digest"]
    if (is_split_otherwise and is_same_table) or any(_are_held_out(logs, **each) for each in origin["singles"]):
        return Eligible(logs.held_out, doubts=(REUSED.format(**origin),))
    # Where few kinds of episode exist, new logs cannot be told from old ones that have grown.
    is_alike = 2 * _shared(origin["episodes"], placed) > len(origin["episodes"])
    if is_split_otherwise and (is_alike or any(each.notes for each in ancestors)):
        return Eligible(logs.episodes.take(logs.are_held_out & own), notes=(NARROWED.format(**origin),))
    return Eligible(logs.held_out)


def digest_of(columns: Iterable[np.ndarray]) -> str:
    digest = hashlib.blake2b(digest_size=16)
    for each in columns:
        digest.update(repr(each.tolist()).encode() if each.dtype == object else each.astype("<f8").tobytes())
    return digest.hexdigest()


def _singles(logs: SplitTable, ignored_bits: int) -> dict[str, Any]:
    """Return hashes of training episodes that no other is like.

    `recurrence` is the probability that one new episode is like a given one of them, by Good and Turing's estimate.
    """
    contents = _contents(logs, ignored_bits)
    _, positions, counts = np.unique(contents, return_inverse=True, return_counts=True)
    hashes = np.sort(contents[~logs.are_held_out & (counts[positions] == 1)])[:REMEMBERED]
    recurrence = 2 * ((counts == 2).sum() + 1) / max((counts == 1).sum(), 1) / len(contents)
    return {"ignored_bits": ignored_bits, "hashes": hashes.tolist(), "recurrence": float(recurrence)}


def _are_held_out(logs: SplitTable, ignored_bits: int, hashes: list[int], recurrence: float) -> bool:
    """Whether more of these singles are held out than new episodes would bring, even at twice the `recurrence`."""
    contents = _contents(logs, ignored_bits)[logs.are_held_out]
    chance = min(2 * recurrence * len(contents), 1.0)
    return bool(stats.binom.sf(_shared(hashes, contents) - 1, len(hashes), chance) < FALSE_ALARM)


def _contents(logs: SplitTable, ignored_bits: int) -> np.ndarray:
    """Return a hash of each episode's observations and actions. Its outcomes may be corrected later."""
    part, columns = logs.episodes, [logs.table[name] for name in (*logs.observations, *logs.actions)]
    return part.totals(mixed(row_hashes(columns, ignored_bits)[part.rows] + part.stages.astype(np.uint64)))


def _placed(logs: SplitTable) -> np.ndarray:
    return _contents(logs, 0) + mixed(logs.episodes.units)


def _shared(remembered: list[int], hashes: np.ndarray) -> int:
    return int(np.isin(np.array(remembered, np.uint64), hashes).sum())


def _hashed(text: str) -> np.uint64:
    return np.frombuffer(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), "<u8")[0]


def _float_bits(numbers: np.ndarray) -> np.ndarray:
    """Zero has two forms, and NaN has many."""
    return np.where(np.isnan(numbers), np.nan, numbers + 0.0).view(np.uint64)
