"""The policy that users keep: raw observations in, probabilities or an action out."""

import operator
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.export import export_policy
from rpgpd_torch.spaces.actions import FORBIDDEN, Actions, sample_actions
from rpgpd_torch.spaces.masks import MASK_KEY
from rpgpd_torch.spaces.observations import Rows


class Masking(NamedTuple):
    """How a policy stands to action masks.

    Attributes:
        trained: Whether training had masks.
        needed: Whether it acts otherwise without them.
        in_observation: Whether it reads them from the observation.
    """

    trained: bool = False
    needed: bool = False
    in_observation: bool = False


class Policy(nn.Module):
    """A stochastic policy. Sample from it: its most likely action can break the budgets.

    Args:
        network: Maps encoded observations and their stages, `[n]`, to logits `[n, action]`.

    Attributes:
        masked: Whether it was trained with action masks, and so should be given them.
    """

    def __init__(
        self, network: nn.Module, observations: Rows, actions: Actions, horizon: int, masking: Masking
    ) -> None:
        super().__init__()
        self.network, self.observations, self.actions = network, observations, actions
        self.horizon, self.masking, self.masked = horizon, masking, masking.trained
        self._warned = False
        self._random = np.random.default_rng()
        self.eval()

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode: with dropout on, this would not be the policy that was certified."""
        return super().train(False)

    def seed(self, seed: Any) -> None:
        """Make `act` repeatable. It never touches the global random state."""
        self._random = np.random.default_rng(seed)

    def forward(self, observations: Tensor, stages: Tensor, masks: Tensor | None = None) -> Tensor:
        logits = self.network(observations, stages)
        if masks is not None:
            logits = torch.where(masks, logits, logits.amin(-1, keepdim=True) + FORBIDDEN)
        return logits.softmax(-1).float()

    def probs(self, observations: Iterable[Any], stage: int, action_mask: Iterable[Any] | None = None) -> Tensor:
        """Return `[n, actions]` for a sequence of raw observations at one stage, counted from 0.

        Args:
            action_mask: One mask for each observation.
        """
        if not isinstance(observations, Iterable) or isinstance(observations, str | Mapping):
            raise InputError(f"probs takes a sequence of observations, found {observations!r}. Put it in a list.")
        observations = list(observations)
        encoded, masks = self.observations.encode(observations), None
        if action_mask is None and self.masking.in_observation and observations:
            action_mask = [each[MASK_KEY] for each in observations]
        if action_mask is not None:
            masks = np.array([self.actions.read_mask(each) for each in action_mask])
            if len(masks) != len(encoded):
                raise InputError(f"action_mask has {len(masks)} masks for {len(encoded)} observations.")
        elif self.masking.needed and not self._warned:
            self._warned = True
            warnings.warn(
                "this policy was trained and certified with action masks, but was given none. It may take forbidden "
                "actions, and its certificate does not apply. Pass action_mask.",
                stacklevel=2,
            )
        device = self._device
        stages = torch.full((len(encoded),), self._stage(stage), device=device)
        allowed = None if masks is None else torch.as_tensor(masks, device=device)
        with torch.no_grad():
            return self(torch.as_tensor(encoded, device=device), stages, allowed)

    def act(self, observation: Any, stage: int, action_mask: Any = None, *, deterministic: bool = False) -> Any:
        """Sample an action that `env.step` accepts."""
        if deterministic:
            raise InputError(
                "deterministic=True is not offered, because only the sampling policy is certified. The best policy "
                "within a budget often has to mix actions, so always taking the likeliest can break the budget. "
                "For repeatable actions, call policy.seed(0)."
            )
        probs = self.probs([observation], stage, None if action_mask is None else [action_mask])
        return self.actions.values(sample_actions(probs.cpu().numpy(), self._random.random(1)))[0]

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a graph that runs without this package: ONNX if `path` ends in .onnx, `torch.export` if in .pt2."""
        facts = {"horizon": self.horizon, "actions": self.actions.table.tolist(), "masked": self.masked}
        export_policy(self.network, self.observations, facts, Path(path))

    @property
    def _device(self) -> torch.device:
        return next(self.parameters()).device

    def _stage(self, stage: Any) -> int:
        if not hasattr(stage, "__index__") or not 0 <= operator.index(stage) < self.horizon:
            raise InputError(
                f"stage must be the step within the episode, from 0 to {self.horizon - 1}, found {stage!r}."
            )
        return operator.index(stage)


@torch.no_grad()
def log_table(policy: Policy, states: int) -> Tensor:
    """Return log-probabilities `[stage, action, state]` on the CPU, for states numbered from 0."""
    encoded = torch.as_tensor(policy.observations.encode(range(states)), device=policy._device)
    stages = torch.arange(policy.horizon, device=policy._device)[:, None].expand(-1, states)
    return torch.stack([policy.network(encoded, each).T for each in stages]).double().log_softmax(1).cpu()
