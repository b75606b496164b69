"""A fully known finite problem, stored as lists of outcomes, and the same behind Gymnasium's interface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Model:
    """Dynamics and signals of a finite problem. Only evaluation and the simulator may read it.

    A stage or outcome axis of size 1 stands for "the same everywhere".

    Attributes:
        initial: `[state]`, the distribution of the first state.
        probability: `[stage, outcome, action, state]`.
        successor: `[outcome, action, state]`. The index `states` means that the episode ends.
        signals: Means, `[stage, signal, outcome, action, state]`. Signal 0 is the reward.
        bernoulli: Whether a signal is observed as a 0/1 draw with that mean, rather than as the mean.
        allowed: `[action, state]`, where the environment gives masks. A policy acts within them.
        observations, totals: `[state]` and `[state, limit]`, what a policy sees, if the states include the spending.
    """

    horizon: int
    initial: Tensor
    probability: Tensor
    successor: Tensor
    signals: Tensor
    bernoulli: bool = False
    allowed: Tensor | None = None
    observations: Tensor | None = None
    totals: Tensor | None = None

    @property
    def states(self) -> int:
        return self.successor.shape[-1]

    @property
    def actions(self) -> int:
        return self.successor.shape[-2]

    def to(self, device: torch.device | str) -> "Model":
        moved = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **moved)  # type: ignore[arg-type]

    def as_played(self, log_probs: Tensor) -> Tensor:
        """Return the probabilities with which a policy `[stage, action, state]` acts, once masks are applied."""
        return log_probs.exp() if self.allowed is None else log_probs.masked_fill(~self.allowed, -torch.inf).softmax(1)

    def by_stage(self, tensor: Tensor) -> Tensor:
        """Give a leading stage axis its full length, without copying."""
        return tensor.expand(self.horizon, *tensor.shape[1:])

    def signals_by_outcome(self) -> Tensor:
        """Give the signals' outcome axis its full length, without copying."""
        return self.signals.expand(-1, -1, len(self.successor), -1, -1)

    def mean_signals(self) -> Tensor:
        """Return the expected signals of one step, `[stage, signal, action, state]`."""
        return self.by_stage((self.signals * self.probability[:, None]).sum(2))

    def arrivals(self, flow: Tensor) -> Tensor:
        """Sum `[..., outcome, action, state]` by the state each outcome leads to, giving `[..., state]`."""
        flat = flow.flatten(-3)
        landed = flat.new_zeros(*flat.shape[:-1], self.states + 1)
        return landed.scatter_add_(-1, self.successor.flatten().expand_as(flat), flat)[..., :-1]


class ModelEnv(gym.Env):
    """Signals appear in `info` under `names`."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.model, self.names = model, names
        self.observation_space, self.action_space = map(gym.spaces.Discrete, (model.states, model.actions))
        self.probability = model.by_stage(model.probability).numpy()
        self.signals = model.by_stage(model.signals_by_outcome()).numpy()
        self.successor = model.successor.numpy()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.stage, self.state = 0, self._draw(self.model.initial.numpy())
        return self.state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        outcome = self._draw(self.probability[self.stage, :, action, self.state])
        values = self.signals[self.stage, :, outcome, action, self.state]
        reward, *signals = (self.np_random.random(len(values)) < values if self.model.bernoulli else values).tolist()
        following = int(self.successor[outcome, action, self.state])
        ended = following == self.model.states
        self.stage, self.state = self.stage + 1, self.state if ended else following
        info = dict(zip(self.names, signals, strict=True))
        return self.state, reward, ended, self.stage == self.model.horizon, info

    def _draw(self, probabilities: np.ndarray) -> int:
        return int(probabilities[:-1].cumsum().searchsorted(self.np_random.random(), side="right"))
