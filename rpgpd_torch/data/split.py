"""Which rows are held out. That follows from what a row holds, and never from where it stands in the table."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from rpgpd_torch.data.column import Column
from rpgpd_torch.spaces.columns import plain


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


def _hashed(text: str) -> np.uint64:
    return np.frombuffer(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), "<u8")[0]


def _float_bits(numbers: np.ndarray) -> np.ndarray:
    """Zero has two forms, and NaN has many."""
    return np.where(np.isnan(numbers), np.nan, numbers + 0.0).view(np.uint64)
