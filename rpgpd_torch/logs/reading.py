"""`read_logs`: from a table and the names of its columns to checked episodes."""

import hashlib
import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.errors import InputError, require_version
from rpgpd_torch.logs.datasets import open_data_set
from rpgpd_torch.logs.logs import Logs, Part
from rpgpd_torch.logs.table import NoColumnError, Table, open_table
from rpgpd_torch.policy import recording
from rpgpd_torch.spaces.labels import plain


class Names(NamedTuple):
    observation: list[str]
    action: list[str]
    reward: str
    episode: str | None
    step: str | None
    probability: str | float | None
    terminated: str | None

    def columns(self) -> list[str]:
        return [*self.observation, *self.action, *(each for each in self[2:] if isinstance(each, str))]


def read_logs(
    source: Any,
    *,
    observation: str | Sequence[str] | None = None,
    action: str | Sequence[str] | None = None,
    reward: str | None = None,
    episode: str | None = None,
    step: str | None = None,
    probability: str | float | None = None,
    terminated: str | None = None,
    held_out: float = 0.3,
    seed: int = 0,
) -> Logs:
    """Read a table with a row for each step, by the names of its columns.

    What a policy has recorded, a Minari data set and a DSRL file need no names, except that of a `probability`.

    Args:
        source: A CSV file, a DataFrame or a list of dicts; a Minari data set, its id or its folder; a DSRL file.
        episode: Without it, each row is an episode.
        step: With it, the rows may come in any order.
        probability: The logger's chance of the action that it took: a column, or one number.
        terminated: True where an episode ends. One that stops without it, before the horizon, was cut short.
        held_out: About what share of the episodes is kept for certificates.
        seed: Chooses which.
    """
    if not _is_number(held_out) or not 0 < held_out <= 1:
        raise InputError(f"held_out must be a share above 0 and at most 1, found {held_out!r}.")
    if not isinstance(seed, numbers.Integral):
        raise InputError(f"seed must be a whole number, found {seed!r}.")
    given = observation, action, reward, episode, step, probability, terminated
    path = str(Path(source).resolve()) if isinstance(source, str | os.PathLike) else None
    is_shaped = all(each is None for each in (observation, action, reward, episode, step, terminated))
    if data_set := open_data_set(source):
        if not is_shaped:
            raise InputError(f"{data_set.table.name} names its own observations, actions and rewards. Give no names.")
        table, path, names = data_set.table, data_set.source, _own_names(data_set.table, probability)
    elif is_shaped:
        names = _own_names(table := _recorded(source), probability)
    else:
        names = _checked(*given)
        table = open_table(source, names.columns())
    arguments = {"probability": probability} if is_shaped else names._asdict()
    whole, identities = _episodes(table, names)
    is_held_out = _lots(identities, seed) < held_out
    logs = Logs(
        table,
        {name: table[name].values for name in names.observation},
        {name: table[name].values for name in names.action},
        table[names.reward].numbers,
        None,
        whole.take(~is_held_out),
        whole.take(is_held_out),
        tells_ends=names.terminated is not None,
        arguments=arguments | {"source": path, "held_out": float(held_out), "seed": int(seed)},
        is_shaped=is_shaped,
        spaces=data_set.spaces if data_set else None,
    )
    logs.probabilities = _probabilities(table, names.probability, any(logs.continuous))
    return logs


def _checked(observation: Any, action: Any, reward: Any, *others: Any) -> Names:
    if observation is None or action is None or reward is None:
        raise InputError("read_logs needs the names of the observation, action and reward columns.")
    listed = [
        [each] if isinstance(each, str) or not np.iterable(each) else list(each) for each in (observation, action)
    ]
    names = Names(listed[0], listed[1], reward, *others)
    for role, value in zip(Names._fields, names, strict=True):
        for each in value if isinstance(value, list) and role in ("observation", "action") else [value]:
            if not (isinstance(each, str) or each is None or (role == "probability" and _is_number(each))):
                raise InputError(f"{role} must name a column, found {each!r}.")
    if not names.action:
        raise InputError("action must name at least one column.")
    if names.step and not names.episode:
        raise InputError("step orders the rows of an episode, so it needs episode too.")
    later = [*names.action, names.reward, names.terminated, names.probability]
    for name in names.observation:
        if plain(name) in [plain(each) for each in later if isinstance(each, str)]:
            raise InputError(f"'{name}' is not known before the action is chosen, so it cannot be in the observation.")
    return names


def _recorded(source: Any) -> Table:
    try:
        table = open_table(source, [recording.FORMAT_COLUMN])
        require_version(table.name, int(table[recording.FORMAT_COLUMN].numbers.max()), recording.FORMAT)
    except NoColumnError:
        raise InputError(
            "read_logs needs the names of the observation, action and reward columns, unless a policy recorded them."
        ) from None
    return table


def _own_names(table: Table, probability: str | float | None) -> Names:
    listed = ([each for each in table.header if recording.is_of(role, each)] for role in ("observation", "action"))
    if probability is None and "probability" in table:
        probability = "probability"
    return _checked(next(listed), next(listed), "reward", "episode", "step", probability, "terminated")


def _episodes(table: Table, names: Names) -> tuple[Part, list[str]]:
    """Return every episode, and its identifier."""
    count = len(table.frame)
    if names.episode:
        episodes, identities = table[names.episode].identities()
    else:
        episodes, identities = np.arange(count), list(map(str, range(count)))
    steps = table[names.step].numbers if names.step else np.arange(count)
    lengths = np.bincount(episodes)
    whole = Part(np.lexsort([steps, episodes]), lengths, np.ones(len(lengths), bool))
    if names.step:
        _require_every_step(table, names.step, whole, identities)
    if not names.terminated:
        return whole, identities
    column, lasts = table[names.terminated], whole.rows[lengths.cumsum() - 1]
    if (unclear := ~np.isin(column.numbers, (0, 1))).any():
        raise column.fault(unclear, "is {!r}, not true or false")
    early = column.numbers == 1
    early[lasts] = False
    if early.any():
        raise column.fault(early, "is true, but the episode goes on. Give each episode its own identifier")
    return Part(whole.rows, lengths, column.numbers[lasts] == 1), identities


def _require_every_step(table: Table, name: str, whole: Part, identities: list[str]) -> None:
    """Steps count from 1 if no episode has a step 0."""
    column = table[name]
    if (fractional := column.numbers % 1 != 0).any():
        raise column.fault(fractional, "is {!r}, not a whole number")
    steps = column.numbers[whole.rows]
    expected = whole.stages + (steps.min() > 0)
    for at in np.flatnonzero(steps != expected)[:1]:
        episode = identities[np.searchsorted(whole.starts, at, side="right") - 1]
        fault = f"has no step {expected[at]}. Fill it in, or drop the episode"
        if whole.stages[at] and steps[at] < expected[at]:
            fault = f"has step {steps[at]:.0f} twice. Drop the copy, or give each episode its own identifier"
        elif steps[at] < 0:
            fault = f"begins at step {steps[at]:.0f}. Count from 0 or from 1"
        raise InputError(f"{table.row(whole.rows[at])}: episode {episode} {fault}.")


def _probabilities(table: Table, given: str | float | None, are_densities: bool) -> np.ndarray | None:
    most = np.inf if are_densities else 1 + 1e-6
    demand = "The chance of an action that was taken is above 0" + ("" if are_densities else ", and at most 1")
    if given is None:
        return None
    if not isinstance(given, str):
        if not 0 < given < most:
            raise InputError(f"probability is {given!r}. {demand}.")
        return np.full(len(table.frame), float(given))
    column = table[given]
    if (outside := (column.numbers <= 0) | (column.numbers > most)).any():
        raise column.fault(outside, f"is {{!r}}. {demand}")
    return column.numbers


def _lots(identities: list[str], seed: int) -> np.ndarray:
    """Return a number in [0, 1) for each episode. It follows from its identifier, so more rows move no episode."""
    digests = b"".join(hashlib.blake2b(f"{seed} {each}".encode(), digest_size=4).digest() for each in identities)
    return np.frombuffer(digests, "<u4") / 2**32


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
