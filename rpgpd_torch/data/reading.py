"""`read_logs`: from a table and the names of its columns to checked episodes."""

import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rpgpd_torch.data import split
from rpgpd_torch.data.column import MISSING, Column
from rpgpd_torch.data.datasets import NEEDS_NAMES, open_data_set, open_recording, recorded_names, unmarked
from rpgpd_torch.data.logs import Logs, Names, Part
from rpgpd_torch.data.probabilities import read_probabilities, storable
from rpgpd_torch.data.table import Table, open_table
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.episode import LAYOUT_COLUMN
from rpgpd_torch.spaces.actions import MOST_OPTIONS
from rpgpd_torch.spaces.columns import plain
from rpgpd_torch.spaces.leaves import leaves_of

# Fractions are a list of actions if each comes this often on average.
REPEATS = 4


def read_logs(
    source: Any,
    *,
    observation: str | Sequence[str] | None = None,
    action: str | Sequence[str] | None = None,
    reward: str | None = None,
    episode: str | None = None,
    step: str | None = None,
    probability: str | float | Mapping[Any, str | float] | None = None,
    terminated: str | bool | None = None,
    types: Mapping[str, str] | None = None,
    unit: str | bool | None = None,
    time: str | None = None,
    held_out: float = 0.3,
    seed: int = 0,
) -> Logs:
    """Read a table with a row for each step, by the names of its columns.

    What a policy has recorded, a Minari data set and a DSRL file need no names, except that of a `probability`.

    Args:
        source: A CSV, Parquet or Excel file, a DataFrame or a list of dicts; a Minari data set; a DSRL file.
        episode: Without it, each row is an episode.
        step: With it, the rows may come in any order.
        probability: The behaviour policy's, of the action that it took: a column or one number. Or one of those for
            each action, of which one may be left out.
        terminated: A column that is true where an episode ends, or True if every episode is whole.
        types: By column, "number", "category", "time" or "text", where its values do not settle that.
        unit: Its rows fall on one side of the split, and count as one sample. False says that they are independent.
        time: When each row happened. A certificate then checks that the latest are like the earlier ones.
        held_out: About what share of the episodes is kept for certificates.
        seed: Chooses which.
    """
    arguments = split_arguments(types, held_out, seed)
    probs = dict(probability) if isinstance(probability, Mapping) else probability
    given = Names(listed(observation), listed(action), reward or "", episode, step, probs, terminated, unit, time)
    spaces, path = None, path_of(source)
    is_unnamed = all(each is None for each in (observation, action, reward, episode, step))
    if data_set := open_data_set(source):
        table, spaces, path = data_set
        if not is_unnamed:
            raise InputError(f"{table.name} names its own observations, actions and rewards. Give no names.")
    elif is_unnamed:
        table = open_recording(source)
    elif observation is None or action is None or reward is None:
        raise InputError(f"{NEEDS_NAMES}.")
    else:
        table = unmarked(open_table(source, checked_names(given).columns))
    names = checked_names(recorded_names(table, given)) if is_unnamed else given
    table.declare(types or {}, names.action)
    if spaces:
        continuous = [leaf.levels() is None for leaf in leaves_of(spaces[1]) for _ in range(leaf.width)]
    else:
        continuous = [_is_continuous(table[name]) for name in names.action]
    arguments |= given._asdict() | dict.fromkeys(("observation", "action", "reward") if is_unnamed else ())
    observations, actions = ({name: table[name].values for name in each} for each in (names.observation, names.action))
    rewards, probabilities = table[names.reward].numbers, read_probabilities(table, names, any(continuous))
    return Logs(
        table,
        names,
        observations,
        *split_episodes(table, names),
        arguments | {"probability": storable(probs), "source": path},
        actions,
        continuous=continuous,
        rewards=rewards,
        probabilities=probabilities,
        is_shaped=is_unnamed and LAYOUT_COLUMN not in table,
        spaces=spaces,
    )


def split_arguments(types: Mapping[str, str] | None, held_out: float, seed: int) -> dict[str, Any]:
    """Return them checked, as a config holds them."""
    if not _is_number(held_out) or not 0 < held_out <= 1:
        raise InputError(f"held_out must be a share above 0 and at most 1, found {held_out!r}.")
    if not isinstance(seed, numbers.Integral):
        raise InputError(f"seed must be a whole number, found {seed!r}.")
    if not isinstance(types := types or {}, Mapping):
        raise InputError(f"types must map columns to types, as in {{'zip': 'category'}}; found {types!r}.")
    return {"types": dict(types) or None, "held_out": float(held_out), "seed": int(seed)}


def path_of(source: Any) -> str | None:
    return str(Path(source).resolve()) if isinstance(source, str | os.PathLike) else None


def listed(names: Any) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) or not np.iterable(names) else list(names)


def checked_names(names: Names) -> Names:
    """Return them, unless one is no name or they contradict each other."""
    probs = names.probability.values() if isinstance(names.probability, dict) else [names.probability]
    by_role = {role: [value] for role, value in names._asdict().items()}
    by_role |= {"observation": names.observation, "action": names.action}
    by_role["probability"] = [each for each in probs if not _is_number(each)]
    for role, values in by_role.items():
        word = {"terminated": True, "unit": False}.get(role)
        for each in values:
            if not (isinstance(each, str | None) or each is word):
                choice = "" if word is None else f", or be {word}"
                raise InputError(f"{role} must name a column{choice}, found {each!r}.")
    if names.reward and not names.action:
        raise InputError("action must name at least one column.")
    if names.step and not names.episode:
        raise InputError("step orders the rows of an episode, so it needs episode too.")
    later = set(map(plain, names.outcomes))
    for name in names.observation:
        if plain(name) in later:
            raise InputError(f"'{name}' is not known before the action is chosen, so it cannot be in the observation.")
    return names


def _is_continuous(column: Column) -> bool:
    """Whether a column of actions is a quantity."""
    if column.kind in ("time", "duration", "text") and column.stated:
        raise InputError(f"types: the action '{column.name}' can be a number or a category, not {column.stated}.")
    if column.kind != "number":
        column.require_present()
        return False
    count = len(np.unique(column.numbers))
    if column.stated or (column.numbers % 1 != 0).any():
        return bool(column.stated) or count > min(MOST_OPTIONS, len(column.numbers) / REPEATS)
    has_decimals = column.distinct.dtype.kind == "f" or (not column.is_numeric and not column.texts[0].isdigit())
    if count > MOST_OPTIONS and not has_decimals:
        raise InputError(
            f"{column.source}: the action '{column.name}' has {count:,} whole values. If they are amounts, say so: "
            f"{column.advice('number')}. If they are choices, that is past the limit of {MOST_OPTIONS:,}. Group them."
        )
    return count > MOST_OPTIONS


def split_episodes(table: Table, names: Names) -> tuple[Part, Callable[[int], np.ndarray]]:
    """Return the `episodes` and the `lots` of a `SplitTable`."""
    if names.time:
        _require_times(table[names.time])
    whole, lots = _by_identifier(table, names, names.episode) if names.episode else _by_row(table, names)
    if not isinstance(names.unit, str):
        return whole, lots
    column = table[names.unit]
    column.require_present()
    units = split.bits_of(column)
    column.refuse(whole.changes(units), "changes within an episode")
    return replace(whole, units=units[whole.first_rows]), partial(split.lots_of_keys, units[whole.first_rows])


def _by_row(table: Table, names: Names) -> tuple[Part, Callable[[int], np.ndarray]]:
    """Each row is an episode, and is known by what it holds."""
    used, rows = [*names.observation, *names.action, *filter(None, [names.reward])], np.arange(len(table.frame))
    keys = split.row_keys(map(table.__getitem__, used), table.others(used))
    whole = Part(rows, np.ones_like(rows), _ends(table, names, rows), keys).take(keys.argsort())
    return whole, partial(split.lots_of_keys, whole.units)


def _by_identifier(table: Table, names: Names, episode: str) -> tuple[Part, Callable[[int], np.ndarray]]:
    """An episode's rows are ordered by `step`, or else by `time`, or else as they stand."""
    numbers, identifiers = table[episode].identities()
    steps = table[names.step].numbers if names.step else table[names.time].quantities if names.time else 0 * numbers
    rows, lengths = np.lexsort([steps, numbers]), np.bincount(numbers)
    whole = Part(rows, lengths, _ends(table, names, rows[lengths.cumsum() - 1]), split.keys_of_identifiers(identifiers))
    if names.step:
        _require_every_step(table, names.step, whole, identifiers)
    order = np.array(sorted(range(len(identifiers)), key=lambda at: (len(identifiers[at]), identifiers[at])))
    return whole.take(order), partial(split.lots_of_identifiers, [identifiers[at] for at in order])


def _ends(table: Table, names: Names, last_rows: np.ndarray) -> np.ndarray:
    """Return whether each episode ended in its last row."""
    if not isinstance(names.terminated, str):
        return np.ones(len(last_rows), bool)
    column = table[names.terminated]
    column.refuse(~np.isin(column.numbers, (0, 1)), "is {!r}, not true or false")
    early = column.numbers == 1
    early[last_rows] = False
    column.refuse(early, "is true, but the episode goes on. Give each episode its own identifier")
    return column.numbers[last_rows] == 1


def _require_every_step(table: Table, name: str, whole: Part, identifiers: list[str]) -> None:
    """Steps count from 1 if no episode has a step 0."""
    column = table[name]
    column.refuse(column.numbers % 1 != 0, "is {!r}, not a whole number")
    steps = column.numbers[whole.rows]
    expected = whole.stages + (steps.min() > 0)
    for at in np.flatnonzero(steps != expected)[:1]:
        episode = identifiers[np.searchsorted(whole.starts, at, side="right") - 1]
        fault = f"has no step {expected[at]}. Fill it in, or drop the episode"
        if whole.stages[at] and steps[at] < expected[at]:
            fault = f"has step {steps[at]:.0f} twice. Drop the copy, or give each episode its own identifier"
        elif steps[at] < 0:
            fault = f"begins at step {steps[at]:.0f}. Count from 0 or from 1"
        raise InputError(f"{table.row(whole.rows[at])}: episode {episode} {fault}.")


def _require_times(column: Column) -> None:
    if column.kind in ("category", "text"):
        raise InputError(
            f"{column.source}: time must name a column of dates or numbers, but '{column.name}' holds text such as "
            f"{column.texts[0]!r}. If those are dates, say so: {column.advice('time')}."
        )
    column.refuse(np.isnan(column.quantities), MISSING)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
