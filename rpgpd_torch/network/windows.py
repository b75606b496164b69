"""The replay of a policy that remembers. Each observation is stored once, and windows are put together when drawn."""

from dataclasses import replace

import torch
from torch import Tensor

from rpgpd_torch.network.replay import Replay, Steps
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.history import History


class WindowReplay(Replay):
    """In what is drawn, `codes` are `[row, step, code]`, and the inputs for earlier actions precede the `spending`."""

    def __init__(self, capacity: float, generator: torch.Generator, history: History, actions: Actions) -> None:
        super().__init__(capacity, generator)
        self.history, self.actions = history, actions

    def at(self, rows: Tensor | slice) -> Steps:
        stored, ages = self.steps, self.history.ages
        rows = torch.arange(len(stored), device=ages.device)[rows, None]
        # The row before the oldest is the newest, which ends an episode.
        known = stored.continues[(rows - ages.flip(0)) % len(stored)].cumprod(1).sum(1).long()
        earlier = rows - ages.minimum(known[:, None])
        done = self.actions.entries(stored.actions[earlier.flatten()]).unflatten(0, earlier.shape)
        steps = stored[rows[:, 0]]
        side = torch.cat([self.history.inputs(done, known), steps.spending], dim=1)
        return replace(steps, codes=stored.codes[torch.cat([earlier, rows], dim=1)], spending=side)
