"""The policy that users keep: raw observations in, probabilities or an action out."""

import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.envs.spaces import Indexer
from rpgpd_torch.errors import InputError


class Policy(nn.Module):
    """A stochastic policy. Sample from it: its most likely action can break the budgets.

    Args:
        network: Maps encoded observations and their stages, `[n]`, to logits `[n, action]`.
    """

    def __init__(self, network: nn.Module, observations: Indexer, actions: Indexer, horizon: int) -> None:
        super().__init__()
        self.network, self.observations, self.actions, self.horizon = network, observations, actions, horizon
        self._random = np.random.default_rng()

    def seed(self, seed: Any) -> None:
        """Make `act` repeatable. It never touches the global random state."""
        self._random = np.random.default_rng(seed)

    def forward(self, observations: Tensor, stages: Tensor) -> Tensor:
        return self.network(observations, stages).softmax(-1).float()

    def probs(self, observations: Iterable[Any], stage: int) -> Tensor:
        """Return `[n, actions]` for a sequence of raw observations at one stage, counted from 0."""
        if not isinstance(observations, Iterable):
            raise InputError(f"probs takes a sequence of observations, found {observations!r}. Put it in a list.")
        device = next(self.parameters()).device
        states = torch.tensor(
            [self.observations.index(each) for each in observations], dtype=torch.int64, device=device
        )
        with torch.no_grad():
            return self(states, torch.full_like(states, self._stage(stage)))

    def act(self, observation: Any, stage: int) -> Any:
        """Sample an action that `env.step` accepts."""
        thresholds = self.probs([observation], stage)[0].cpu().numpy().cumsum(dtype=np.float64)
        return self.actions.value(int((thresholds[:-1] <= self._random.random() * thresholds[-1]).sum()))

    def _stage(self, stage: Any) -> int:
        if not hasattr(stage, "__index__") or not 0 <= operator.index(stage) < self.horizon:
            raise InputError(
                f"stage must be the step within the episode, from 0 to {self.horizon - 1}, found {stage!r}."
            )
        return operator.index(stage)


class LogitTable(nn.Module):
    """A finite problem's logits, `[stage, action, state]`."""

    def __init__(self, logits: Tensor) -> None:
        super().__init__()
        self.logits = nn.Parameter(logits, requires_grad=False)

    def forward(self, states: Tensor, stages: Tensor) -> Tensor:
        return self.logits[stages, :, states]
