"""The actor: a linear softmax layer with weights of its own at each stage."""

import torch
from torch import Tensor, nn

from rpgpd_torch.arrays import Array, on_host
from rpgpd_torch.data.counts import TransitionCounts, with_stages
from rpgpd_torch.features.finite import PairFeatures
from rpgpd_torch.spaces.actions import FORBIDDEN
from rpgpd_torch.spending import Spending


class LogitTable(nn.Module):
    """One run's logits, `[stage, action, state]`, as a policy keeps them. A stationary one has a single stage."""

    def __init__(self, logits: Tensor, spending: Spending) -> None:
        super().__init__()
        self.logits, self.spending = nn.Parameter(logits, requires_grad=False), spending

    def forward(self, observations: Tensor, stages: Tensor, totals: Tensor | None = None) -> Tensor:
        return self.logits.mT[stages, self.spending.states(observations, totals)]


class TableRule:
    """The `Rule` by which a table of probabilities, `[stage, state, action]`, plays. Its last stage is repeated."""

    def __init__(self, table: Array, spending: Spending) -> None:
        self.table, self.spending = table, spending

    def __call__(self, observations: Array, stages: int | Array, totals: Array) -> Array:
        states = self.spending.states(observations, totals) if self.spending.limits else observations
        last = len(self.table) - 1
        return self.table[min(stages, last) if isinstance(stages, int) else stages.clip(max=last), states]

    def on_device(self, device: torch.device) -> "TableRule":
        return TableRule(torch.as_tensor(self.table, device=device), self.spending)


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
