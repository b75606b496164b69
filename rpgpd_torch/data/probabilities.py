"""The behaviour policy's probabilities: reading them, and allowing for their errors."""

import json
from typing import Any

import numpy as np

from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import Logs, Names
from rpgpd_torch.data.table import Table
from rpgpd_torch.errors import InputError

# Probabilities may have been rounded to this many decimals, but are not taken to have had fewer or more.
DECIMALS = range(2, 7)
# The standard errors by which the frequency of an action must pass its probability, to refute it.
UNSEEN = 3.0
# The most that rounding is taken to have moved 1 / the number of actions, as a share of it.
EVEN = 0.025


def read_probabilities(table: Table, names: Names, are_densities: bool) -> np.ndarray | None:
    """Return the behaviour policy's probability of each row's action, if it is given."""
    given = names.probability
    most = np.inf if are_densities else 1 + 1e-6
    demand = "The chance of an action that was taken is above 0" + ("" if are_densities else ", and at most 1")
    if given is None:
        return None
    if isinstance(given, dict):
        if are_densities:
            raise InputError("probability by action needs a list of actions. For continuous ones, name their density.")
        choices = Choices({name: table[name].values for name in names.action})
        probs = by_action(table, given, choices)[np.arange(len(table.frame)), choices.logged]
        for row in np.flatnonzero(probs < 1e-12)[:1]:
            raise InputError(f"{table.row(row)}: probability gives this row's action a chance of 0. {demand}.")
        return probs
    if not isinstance(given, str):
        if not 0 < given < most:
            raise InputError(f"probability is {given!r}. {demand}.")
        return np.full(len(table.frame), float(given))
    column = table[given]
    column.refuse((column.numbers <= 0) | (column.numbers > most), f"is {{!r}}. {demand}")
    return column.numbers


def by_action(table: Table, given: dict[Any, str | float], choices: Choices) -> np.ndarray:
    """Return `[row, action]`. An action that is left out gets the rest."""
    probs, total, unlogged = np.full((len(table.frame), len(choices)), np.nan), np.zeros(len(table.frame)), []
    for action, source in given.items():
        column = table[source].numbers if isinstance(source, str) else np.full(len(total), float(source))
        for row in np.flatnonzero(~((column >= 0) & (column <= 1)))[:1]:
            raise InputError(f"{table.row(row)}: the probability of {action!r} is {column[row]:g}, not from 0 to 1.")
        total += column
        try:
            is_stored_tuple = isinstance(action, str) and len(choices.levels) > 1
            probs[:, choices.position(json.loads(action) if is_stored_tuple else action)] = column
        except ValueError as error:
            unlogged.append(f"probability names {action!r}, but {error}.")
    left_out = [each for each in np.unique(choices.logged) if np.isnan(probs[0, each])]
    if left_out and (unlogged or len(left_out) > 1):
        actions = [choices.values()[each] for each in left_out]
        raise InputError(next(iter(unlogged), f"probability leaves out {actions!s:.200}. Leave out one at most."))
    excess, slack = total - 1 if left_out else abs(total - 1), len(given) * 10.0 ** -DECIMALS[0] / 2
    for row in np.flatnonzero(excess > slack + 1e-9)[:1]:
        raise InputError(f"{table.row(row)}: the probabilities of the actions sum to {total[row]:g}, not to 1.")
    probs[:, left_out] = (1 - total[:, None]).clip(min=0)
    return np.nan_to_num(probs)


def every_probability(logs: Logs, choices: Choices) -> np.ndarray | None:
    """Return `[row, action]` if it is stated, or follows: from two actions, or one number that is 1 / their count."""
    given, logged = logs.names.probability, logs.probabilities
    if logged is None:
        return None
    if isinstance(given, dict):
        probs = by_action(logs.table, given, choices)
        return probs / probs.sum(1, keepdims=True)
    if isinstance(given, str):
        if len(choices) != 2:
            return None
        return np.where(choices.logged[:, None] == (0, 1), logged[:, None], 1 - logged[:, None]).clip(0, 1)
    is_even = abs(logged[0] - 1 / len(choices)) <= min(rounding_of(logged[:1]) + 1e-7, EVEN / len(choices))
    return np.full((len(logged), len(choices)), 1 / len(choices)) if is_even else None


def storable(given: Any) -> Any:
    """Return a `probability` as a config holds it, with text for its actions."""
    if not isinstance(given, dict):
        return given
    return {json.dumps(key, default=str) if isinstance(key, tuple) else str(key): each for key, each in given.items()}


def rounding_of(probabilities: np.ndarray) -> float:
    """Return how much more each may have been, before it was written down."""
    exact = (each for each in DECIMALS if np.allclose(probabilities, probabilities.round(each), 1e-7, 0))
    return 10.0 ** -next(exact, np.inf) / 2


def unseen_error(probabilities: np.ndarray) -> np.ndarray:
    """Return how much more each may be without the table showing it, as when 1/3 is logged as 0.33."""
    variances = (probabilities * (1 - probabilities)).clip(min=0) / len(probabilities)
    return rounding_of(probabilities) + UNSEEN * np.sqrt(variances)
