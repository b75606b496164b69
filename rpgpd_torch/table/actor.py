"""The actor: a linear softmax layer with weights of its own at each stage."""

import torch
from torch import Tensor, nn

from rpgpd_torch.actor.logit_table import LogitTable, TableRule
from rpgpd_torch.arrays import on_host
from rpgpd_torch.features.finite import PairFeatures
from rpgpd_torch.spaces.actions import FORBIDDEN
from rpgpd_torch.spending import Spending
from rpgpd_torch.table.counts import TransitionCounts, with_stages


class LinearSoftmax(nn.Module):
    """π(a | s, stage) ∝ exp⟨φ(s, a), weights[run, stage]⟩, uniform at first.

    Args:
        horizon: 1 for a stationary policy.
        stages: How many have weights at first; by default all. The last one's serve all later stages.

    Attributes:
        blocked: `[action, state]`, the pairs that the environment's masks have never allowed.
    """

    def __init__(
        self,
        features: PairFeatures,
        runs: int,
        horizon: int,
        device: torch.device,
        spending: Spending | None = None,
        stages: int | None = None,
    ) -> None:
        super().__init__()
        self.features, self.horizon, self.spending = features, horizon, spending or Spending()
        zeros = torch.zeros(runs, stages or horizon, features.dim, dtype=torch.float64, device=device)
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
        self.blocked, stages = data.blocked, min(data.stages, self.horizon)
        if self.weights.shape[1] < stages:
            self.weights = nn.Parameter(with_stages(self.weights, stages), requires_grad=False)
        return self()

    def probs(self) -> Tensor:
        return self().exp()

    def rule(self) -> TableRule:
        return TableRule(on_host(self.probs()[0].mT), self.spending)

    def networks(self) -> list[nn.Module]:
        return [LogitTable(each, self.spending) for each in with_stages(self(), self.horizon)]
