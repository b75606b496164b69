"""The actor: a linear softmax layer with weights of its own at each stage."""

import torch
from torch import Tensor, nn

from rpgpd_torch.data.transitions import Transitions
from rpgpd_torch.features.finite import PairFeatures

# The logit of a forbidden action. It is finite, so that differences of logits stay numbers.
FORBIDDEN = -1e4


class LogitTable(nn.Module):
    """One run's logits, `[stage, action, state]`, as a policy keeps them."""

    def __init__(self, logits: Tensor) -> None:
        super().__init__()
        self.logits = nn.Parameter(logits, requires_grad=False)

    def forward(self, states: Tensor, stages: Tensor) -> Tensor:
        return self.logits.mT[stages, states]


class LinearSoftmax(nn.Module):
    """π(a | s, stage) ∝ exp⟨φ(s, a), weights[run, stage]⟩, uniform at first.

    Attributes:
        blocked: `[action, state]`, the pairs that the environment's masks have never allowed.
    """

    saved = ("blocked",)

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

    def at(self, data: Transitions) -> Tensor:
        self.blocked = data.blocked
        return self()

    def rule(self) -> Tensor:
        return self().exp()

    def networks(self) -> list[nn.Module]:
        return [LogitTable(each) for each in self()]
