"""A table's policy, as it is kept and as it plays."""

import torch
from torch import Tensor, nn

from rpgpd_torch.arrays import Array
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
