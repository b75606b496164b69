"""Asking a rule for the actions of episodes that are played side by side."""

import numpy as np
from torch import Tensor

from rpgpd_torch.arrays import Array, beside, library, on_host
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.spaces.actions import Actions


class Chooser:
    """Keeps each episode's window, if the rule has a `history`.

    Args:
        like: An array of the simulator's. If it is a tensor, all the others are tensors on its device.
    """

    def __init__(self, rule: Rule, actions: Actions, like: Array = None) -> None:
        self.rule, self.actions = rule, actions
        self.history, self.reads_masks = getattr(rule, "history", None), getattr(rule, "reads_masks", False)
        self.window: tuple[Array, Array] | None = None
        if isinstance(like, Tensor):
            self.rule, self.history = _on_device(rule, like), self.history and self.history.to(like.device)

    def __call__(self, rows: Array, stages: int | Array, totals: Array, draws: Array, masks: Array | None) -> Array:
        """Return the choices. An episode that is at stage 0 forgets the one before it."""
        if not self.history:
            more = {"masks": masks} if self.reads_masks else {}
            return self.actions.sample(self.rule(rows, stages, totals, **more), draws, masks)
        arrays, latest = library(rows), rows[:, None]
        known = np.full(len(rows), stages) if isinstance(stages, int) else stages
        if self.window is None:
            none = beside(np.zeros((len(rows), self.history.size - 1, self.history.entries)), rows)
            self.window = arrays.concatenate([latest] * self.history.size, axis=1), none
        seen, done = self.window
        seen = arrays.where((known == 0)[:, None, None], latest, arrays.concatenate([seen[:, 1:], latest], axis=1))
        distribution = self.rule(seen, stages, totals, past=self.history.inputs(done, known))
        choices = self.actions.sample(distribution, draws, masks)
        self.window = seen, arrays.concatenate([done[:, 1:], self.actions.entries(choices)[:, None]], axis=1)
        return choices

    def keep(self, before: np.ndarray, now: np.ndarray) -> None:
        """Drop the episodes that have ended. The arrays hold the episodes' numbers."""
        if self.window is not None and len(now) < len(before):
            going_on = np.isin(before, now)
            self.window = self.window[0][going_on], self.window[1][going_on]


def _on_device(rule: Rule, like: Tensor) -> Rule:
    if hasattr(rule, "on_device"):
        return rule.on_device(like.device)
    return lambda *arrays: beside(rule(*map(on_host, arrays)), like)
