"""What a controller would have done at the steps of logs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from rpgpd_torch.data.choices import Choices, positions_in
from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.signals import LoggedValues
from rpgpd_torch.data.spaces import by_leaf, entries_of, takes_values, values_of
from rpgpd_torch.envs.actors import Act, Controller, TimeStep
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.episode import columns_of
from rpgpd_torch.policy.outputs import probs_of
from rpgpd_torch.policy.policy import Policy, name_of
from rpgpd_torch.spaces.columns import Labels, plain
from rpgpd_torch.spaces.leaves import leaves_of

# The steps that a policy is asked about at once.
CHUNK = 10_000

Advance = Callable[[int], None]
"""Shows that a controller has been asked about that many more steps."""


class Likelihoods(NamedTuple):
    """A controller's probabilities at the steps of a `Part`.

    Attributes:
        probs: `[step]`, of the logged action, or its density.
        by_choice: `[step, action]`, of each of the `Choices`. None unless episodes have one step, and it takes no
            action that was never logged.
    """

    probs: np.ndarray
    by_choice: np.ndarray | None


def of_controller(
    controller: Controller, logs: Logs, choices: Choices, part: Part, spent: np.ndarray, advance: Advance
) -> Likelihoods:
    """Ask at each step until it departs from the log. If it draws its actions, a draw stands for their probability."""
    chosen, acts, observation_at = np.full(len(part.rows), -1), dict[Any, Act](), LoggedValues(logs).observation
    for start, length in zip(part.starts.tolist(), part.lengths.tolist(), strict=True):
        for at in range(start, start + length):
            timestep = TimeStep(observation_at(part.rows[at]), at - start, None, spent[at])
            chosen[at] = controller.choose(acts, [(None, timestep)])[0]
            if chosen[at] != choices.logged[part.rows[at]]:
                break
        advance(length)
    by_choice = 1.0 * (chosen[:, None] == np.arange(len(choices))) if len(chosen) == len(part) else None
    return Likelihoods((chosen == choices.logged[part.rows]).astype(float), by_choice)


def of_policy(
    policy: Policy, logs: Logs, choices: Choices | None, part: Part, spent: dict[str, np.ndarray], advance: Advance
) -> Likelihoods:
    """`spent` has each budget's total before each step."""
    name = f"the {name_of(policy)}"
    seen = _columns(logs, "observation", policy.observations.space, name)
    logged = entries_of(policy.actions.space, _columns(logs, "action", policy.actions.space, name))
    done, probs = logged[part.rows], np.zeros(len(part.rows))
    listed = choices if len(probs) == len(part) and len(logs.actions) == 1 else None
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
            probs[steps] = probs_of(policy.actions, named, done[steps], extremes)
            if listed and by_choice is not None:
                entries = entries_of(policy.actions.space, [np.array(listed.values(), object)])
                options = (np.full((len(steps), 1), each) for each in entries)
                by_choice[steps] = np.stack([probs_of(policy.actions, named, each) for each in options], axis=1)
            advance(len(steps))
    return Likelihoods(probs, by_choice if by_choice is not None and by_choice.sum(1).min() > 1 - 1e-5 else None)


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
