"""Reading the `history` that a user gives to a policy which remembers."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.given import GivenActions
from rpgpd_torch.spaces.history import History
from rpgpd_torch.spaces.observations import Rows

Past = Iterable[tuple[Any, Any]]
"""An episode's earlier steps as (observation, action), the oldest first. The latest are enough."""


def read_windows(
    history: History, rows: Rows, actions: Actions, latest: np.ndarray, pasts: Iterable[Past] | None, stage: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the windows that end in the `latest` observations, and the inputs for the actions between them.

    Args:
        stage: None for a stationary policy, which takes a short history for the start of an episode.
    """
    most, given = history.size - 1, GivenActions(actions.space, actions)
    if pasts is None:
        raise InputError(
            f"this policy sees its last {history.size} observations, so it needs the episode's history. Use "
            "policy.episode(), which keeps it, or pass history=[(observation, action), ...], the oldest first."
        )
    if len(listed := [list(each) for each in pasts]) != len(latest):
        raise InputError(f"history has {len(listed)} episodes for {len(latest)} observations.")
    windows, done = latest[:, None].repeat(history.size, 1), np.zeros((len(latest), most, history.entries))
    for at, steps in enumerate(each[-most:] for each in listed):
        if stage is not None and len(steps) != min(stage, most):
            raise InputError(
                f"at stage {stage} the history needs the last {min(stage, most)} steps, found {len(steps)}."
            )
        if not all(isinstance(each, tuple | list) and len(each) == 2 for each in steps):
            raise InputError(f"history must list pairs (observation, action), found {steps!r:.200}.")
        if steps:
            seen = rows.encode([observation for observation, _ in steps])
            windows[at, :most] = seen[np.arange(len(steps) - most, len(steps)).clip(0)]
            try:
                done[at, -len(steps) :] = [given.read(action) for _, action in steps]
            except ValueError as error:
                raise InputError(f"an action in the history is outside {actions.space}: {error}.") from None
    return windows, history.inputs(done, np.array([len(each) for each in listed]))
