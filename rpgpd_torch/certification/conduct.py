"""What a controller would have done at the logged steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import Space

from rpgpd_torch.data.choices import Choices, positions_in
from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.signals import LoggedValues
from rpgpd_torch.data.spaces import by_leaf, entries_of, takes_values, values_of
from rpgpd_torch.envs.actors import Act, Controller, Sight
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.episode import columns_of
from rpgpd_torch.policy.outputs import chances_of
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.spaces.columns import Labels, plain
from rpgpd_torch.spaces.leaves import leaves_of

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
    chosen, acts, observation_at = np.full(len(part.rows), -1), dict[Any, Act](), LoggedValues(logs).observation
    for start, length in zip(part.starts.tolist(), part.lengths.tolist(), strict=True):
        for at in range(start, start + length):
            sight = Sight(observation_at(part.rows[at]), at - start, None, spent[at])
            chosen[at] = controller.choose(acts, [(None, sight)])[0]
            if chosen[at] != choices.logged[part.rows[at]]:
                break
    by_choice = chosen[:, None] == np.arange(len(choices)) if len(chosen) == len(part) else None
    return Conduct((chosen == choices.logged[part.rows]).astype(float), by_choice)


def of_policy(
    policy: Policy, name: str, logs: Logs, choices: Choices | None, part: Part, spent: dict[str, np.ndarray]
) -> Conduct:
    """`spent` has each budget's total before each step."""
    seen = _columns(logs, "observation", policy.observations.space, name)
    logged = entries_of(policy.actions.space, _columns(logs, "action", policy.actions.space, name))
    done, chances = logged[part.rows], np.zeros(len(part.rows))
    listed = choices if len(chances) == len(part) and len(logs.actions) == 1 else None
    by_choice = np.zeros((len(part), len(listed))) if listed else None
    order, extremes = np.argsort(part.stages, kind="stable"), (logged.min(0), logged.max(0))

    def observed(steps: np.ndarray) -> list[Any]:
        return values_of(policy.observations.space, (each[part.rows[steps]] for each in seen))

    def taken(entries: np.ndarray) -> list[Any]:
        """An action that the policy cannot take ends the episode's weight, so its nearest will do."""
        return policy.actions.values(policy.actions.nearest(entries))

    for stage, at_stage in enumerate(np.split(order, np.bincount(part.stages).cumsum()[:-1])):
        for steps in np.split(at_stage, range(CHUNK, len(at_stage), CHUNK)):
            totals = {key: each[steps] for key, each in spent.items()}
            earlier = [steps - age for age in range(min(stage, policy.history - 1), 0, -1)]
            pairs = [zip(observed(each), taken(done[each]), strict=True) for each in earlier]
            pasts = zip(*pairs, strict=True) if pairs else [()] * len(steps)
            named = policy.distribution(observed(steps), stage, totals=totals, history=pasts)
            chances[steps] = chances_of(policy.actions, named, done[steps], extremes)
            if listed and by_choice is not None:
                entries = entries_of(policy.actions.space, [np.array(listed.values(), object)])
                options = (np.full((len(steps), 1), each) for each in entries)
                by_choice[steps] = np.stack([chances_of(policy.actions, named, each) for each in options], axis=1)
    return Conduct(chances, by_choice)


def _columns(logs: Logs, role: str, space: Space, name: str) -> list[np.ndarray]:
    """Return them in the `space`'s order. They are matched by name or, unless it has named parts, in their own."""
    columns, leaves = logs.observations if role == "observation" else logs.actions, list(leaves_of(space))
    by_name = {_bare(key, role): key for key in columns}
    wanted, keys = [_bare(each, role) for each in columns_of(role, leaves)], list(columns)
    if sorted(wanted) == sorted(by_name):
        keys = [by_name[each] for each in wanted]
    elif len(keys) != len(wanted) or any(isinstance(key, str) for leaf in leaves for key in leaf.path):
        raise InputError(f"the {role} of {name} has the entries {wanted!s:.200}, but the logs have {keys!s:.200}.")
    found = []
    for leaf, own in by_leaf(space, keys):
        found += [columns[key] if takes_values(leaf.space) else logs.table[key].numbers for key in own]
        is_strict = role == "observation" and isinstance(leaf.space, Labels) and leaf.space.unknown is None
        if is_strict and (unseen := positions_in(leaf.space, found[-1]) < 0).any():
            raise logs.table[own[0]].fault(unseen, "is {!r}, a category that the policy has never seen")
    return found


def _bare(column: str, role: str) -> str:
    return plain(column).removeprefix(f"{role}.")
