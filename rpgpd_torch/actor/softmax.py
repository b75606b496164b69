"""The actor: a linear softmax layer with weights of its own at each stage."""

import torch
from torch import Tensor, nn

from rpgpd_torch.features.finite import PairFeatures


class LinearSoftmax(nn.Module):
    """π(a | s, stage) ∝ exp⟨φ(s, a), weights[run, stage]⟩, uniform at first."""

    def __init__(self, features: PairFeatures, runs: int, horizon: int, device: torch.device) -> None:
        super().__init__()
        self.features = features
        zeros = torch.zeros(runs, horizon, features.dim, dtype=torch.float64, device=device)
        self.weights = nn.Parameter(zeros, requires_grad=False)

    def logits(self, weights: Tensor) -> Tensor:
        """Map `[..., dim]` to `[..., action, state]`."""
        return self.features(weights).unflatten(-1, (self.features.actions, self.features.states))

    def forward(self) -> Tensor:
        """Return log-probabilities, `[run, stage, action, state]`."""
        return self.logits(self.weights).log_softmax(-2)
