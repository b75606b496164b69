"""What a controller would have done at the logged steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpgpd_torch.envs.controller import Act, Controller, Sight
from rpgpd_torch.errors import InputError
from rpgpd_torch.logs.choices import Choices
from rpgpd_torch.logs.column import plain
from rpgpd_torch.logs.logs import Logs, Part
from rpgpd_torch.logs.signals import observation_at
from rpgpd_torch.policy.outputs import chances_of
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.policy.recording import columns_of
from rpgpd_torch.spaces.leaves import nest

# The steps that a policy is asked about at once.
CHUNK = 10_000


@dataclass(frozen=True)
class Conduct:
    """Arrays have an entry for each step of a `Part`.

    Attributes:
        chances: Of the logged action, or its density.
        by_choice: `[step, action]`, the chance of each of the `Choices`. Only for episodes of one step.
    """

    chances: np.ndarray
    by_choice: np.ndarray | None


def of_controller(controller: Controller, logs: Logs, choices: Choices, part: Part, spent: np.ndarray) -> Conduct:
    """Ask at each step until it departs from the log. If it draws its actions, a draw stands for their chances."""
    chosen, acts = np.full(len(part.rows), -1), dict[Any, Act]()
    for start, length in zip(part.starts.tolist(), part.lengths.tolist(), strict=True):
        for at in range(start, start + length):
            sight = Sight(observation_at(logs, part.rows[at]), at - start, None, spent[at])
            chosen[at] = controller.choose(acts, [(None, sight)])[0]
            if chosen[at] != choices.logged[part.rows[at]]:
                break
    by_choice = chosen[:, None] == np.arange(len(choices)) if len(chosen) == len(part) else None
    return Conduct((chosen == choices.logged[part.rows]).astype(float), by_choice)


def of_policy(
    policy: Policy, name: str, logs: Logs, choices: Choices | None, part: Part, spent: dict[str, np.ndarray]
) -> Conduct:
    """`spent` has each budget's total before each step."""
    _require_fit(policy, name, logs)
    seen = _matrix(logs.observations, columns_of("observation", policy.observations.leaves), "observation", name)
    logged = _matrix(logs.actions, columns_of("action", policy.actions.leaves), "action", name)
    done, chances = logged[part.rows], np.zeros(len(part.rows))
    listed = choices if len(chances) == len(part) and len(logs.actions) == 1 else None
    by_choice = np.zeros((len(part), len(listed))) if listed else None
    order, extremes = np.argsort(part.stages, kind="stable"), (logged.min(0), logged.max(0))
    for stage, at_stage in enumerate(np.split(order, np.bincount(part.stages).cumsum()[:-1])):
        for steps in np.split(at_stage, range(CHUNK, len(at_stage), CHUNK)):
            totals = {key: each[steps] for key, each in spent.items()}
            named = policy.distribution(_observations(policy, seen[part.rows[steps]]), stage, totals=totals)
            chances[steps] = chances_of(policy.actions, named, done[steps], extremes)
            if listed and by_choice is not None:
                options = (np.full((len(steps), 1), float(each)) for each in listed.values())
                by_choice[steps] = np.stack([chances_of(policy.actions, named, each) for each in options], axis=1)
    return Conduct(chances, by_choice)


def _require_fit(policy: Policy, name: str, logs: Logs) -> None:
    if policy.masking.needed and not policy.masking.in_observation:
        raise InputError(f"{name} needs action masks, which logs do not have. Put the mask in its observation.")
    if policy.actions.continuous and policy.actions.is_deterministic:
        raise InputError(
            f"{name} takes one exact continuous action, which no logger repeats. Certify its sampling twin."
        )
    if sum(logs.continuous) != policy.actions.continuous:
        raise InputError(
            f"{name} has {policy.actions.continuous} continuous axes, but the logged actions have "
            f"{sum(logs.continuous)}. A column of whole numbers, or of a few values that recur, is a list of choices."
        )


def _matrix(columns: dict[str, np.ndarray], entries: Sequence[str], role: str, name: str) -> np.ndarray:
    """Return `[row, entry]`. Columns are matched by name or, unless the space has named parts, in their order."""
    for key, values in columns.items():
        if values.dtype == object:
            raise InputError(f"{name} takes numbers, but the {role} column '{key}' holds categories.")
    by_name = {plain(key).removeprefix(f"{role}."): each for key, each in columns.items()}
    wanted = [plain(each).removeprefix(f"{role}.") for each in entries]
    if sorted(wanted) == sorted(by_name):
        return np.stack([by_name[each] for each in wanted], axis=1, dtype=float)
    if len(columns) != len(entries) or any(not each[0].isdigit() and not each.startswith(role) for each in wanted):
        raise InputError(f"the {role} of {name} has the entries {wanted!s:.200}, but the logs have {list(columns)}.")
    return np.stack(list(columns.values()), axis=1, dtype=float)


def _observations(policy: Policy, rows: np.ndarray) -> list[Any]:
    leaves = policy.observations.leaves
    parts = np.split(rows, np.cumsum([leaf.width for leaf in leaves])[:-1], axis=1)
    shaped = [part.reshape(len(rows), *leaf.shape) for leaf, part in zip(leaves, parts, strict=True)]
    return [nest(policy.observations.space, iter(each)) for each in zip(*shaped, strict=True)]
