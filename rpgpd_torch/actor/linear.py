"""The actor: a linear softmax layer with weights of its own at each stage."""

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.data.counts import TransitionCounts
from rpgpd_torch.features.finite import PairFeatures
from rpgpd_torch.spaces.actions import FORBIDDEN


class LogitTable(nn.Module):
    """One run's logits, `[stage, action, state]`, as a policy keeps them."""

    def __init__(self, logits: Tensor) -> None:
        super().__init__()
        self.logits = nn.Parameter(logits, requires_grad=False)

    def forward(self, states: Tensor, stages: Tensor) -> Tensor:
        return self.logits.mT[stages, states]


class TableRule:
    """The `Rule` by which a table of probabilities, `[stage, action, state]`, plays."""

    def __init__(self, probs: Tensor) -> None:
        self.table = probs.mT.cpu().numpy()

    def __call__(self, states: np.ndarray, stage: int) -> np.ndarray:
        return self.table[stage][states]


class LinearSoftmax(nn.Module):
    """π(a | s, stage) ∝ exp⟨φ(s, a), weights[run, stage]⟩, uniform at first.

    Attributes:
        blocked: `[action, state]`, the pairs that the environment's masks have never allowed.
    """

    def __init__(self, features: PairFeatures, runs: int, horizon: int, device: torch.device) -> None:
        super().__init__()
        self.features = features
        zeros = torch.zeros(runs, horizon, features.dim, dtype=torch.float64, device=device)
        self.weights = nn.Parameter(zeros, requires_grad=False)
        self.blocked: Tensor | None = None

    def logits(self, weights: Tensor) -> Tensor:
        """Map `[..., dim]` to `[..., action, state]`."""
        return self.features(weights).unflatten(-1, (self.features.actions, self.features.states))

    def forward(self) -> Tensor:
        """Return log-probabilities, `[run, stage, action, state]`."""
        logits = self.logits(self.weights)
        if self.blocked is not None:
            logits = logits.where(~self.blocked, logits.amin(-2, keepdim=True) + FORBIDDEN)
        return logits.log_softmax(-2)

    def log_probs(self, data: TransitionCounts) -> Tensor:
        self.blocked = data.blocked
        return self()

    def probs(self) -> Tensor:
        return self().exp()

    def rule(self) -> TableRule:
        return TableRule(self.probs()[0])

    def networks(self) -> list[nn.Module]:
        return [LogitTable(each) for each in self()]
