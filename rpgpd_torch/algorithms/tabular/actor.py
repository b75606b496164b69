"""The tabular actor: a linear softmax at each stage, its fit, and the policy that it is regularised toward."""

import math

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.tabular.coreset import RANK_TOLERANCE, Coreset, kappa
from rpgpd_torch.algorithms.tabular.counts import with_stages
from rpgpd_torch.algorithms.tabular.features import OneHot, PairFeatures, Solver, minimise, squared_error
from rpgpd_torch.arrays import on_host
from rpgpd_torch.constraints import Spending
from rpgpd_torch.models.actor import LogitTable, TableRule
from rpgpd_torch.spaces.actions import FORBIDDEN

# The anchor's least log-probability. On-policy it is higher, because an action that no batch contains cannot be judged.
OFF_POLICY_FLOOR = -10.0
ON_POLICY_FLOOR = -7.0
# The actor's least log-probability. Once a policy is certain its steps are huge, and logits left to run would take
# many updates to come back.
DEEPEST = -30.0
# In imitation: the share that is spread evenly over the actions, so that none is ruled out.
EVEN_SHARE = 1e-3
# What a state has shown over all the stages counts as this many visits at each.
POOLED = 0.1


class LinearSoftmax(nn.Module):
    """π(a | s, stage) ∝ exp⟨φ(s, a), weights[run, stage]⟩, uniform at first.

    Attributes:
        horizon: 1 for a stationary policy.
        weights: `[run, stage, dim]`. They gain stages as episodes get longer, and the last serves all later ones.
        blocked: `[action, state]`, the pairs that the environment's masks have never allowed.
    """

    weights: Tensor

    def __init__(
        self, features: PairFeatures, runs: int, horizon: int, spending: Spending, device: torch.device
    ) -> None:
        super().__init__()
        self.features, self.horizon, self.spending = features, horizon, spending
        self.register_buffer("weights", torch.zeros(runs, 1, features.dim, dtype=torch.float64, device=device))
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

    def probs(self) -> Tensor:
        return self().exp()

    def rule(self) -> TableRule:
        return TableRule(on_host(self.probs()[0].mT), self.spending)

    def networks(self) -> list[nn.Module]:
        return [LogitTable(each, self.spending) for each in with_stages(self(), self.horizon)]


class LinearFit:
    """Weighted least squares on action differences over a coreset, taking the solution of minimum norm.

    Increments are `[..., action, state]` and weight changes `[..., dim]`.

    Args:
        coreset: None stands for every pair of actions at every state, which one-hot features fit exactly in
            closed form. Listing those would take memory that grows with the square of the actions.
    """

    def __init__(self, actor: LinearSoftmax, coreset: Coreset | None, solver: Solver = "closed_form") -> None:
        self.actor, self.coreset, self.solver = actor, coreset, solver
        states, actions = actor.features.states, actor.features.actions
        self.kappa = math.sqrt(states * (actions - 1)) if coreset is None else kappa(coreset, actor.features)
        self.projector: Tensor | None = None
        if coreset is not None and not isinstance(actor.features, OneHot):
            rows = coreset.feature_differences(actor.features)
            weighted = coreset.weight[:, None] * rows
            # G is singular by construction, which rules out lstsq on CUDA.
            self.projector = weighted @ torch.linalg.pinv(rows.T @ weighted, rtol=RANK_TOLERANCE, hermitian=True)

    def objective(self, change: Tensor, increments: Tensor) -> Tensor:
        assert self.coreset is not None
        fitted = self.coreset.differences(self.actor.logits(change))
        return squared_error(fitted, self.coreset.differences(increments), self.coreset.weight)

    def solve(self, increments: Tensor) -> Tensor:
        if self.solver == "autograd":
            like = increments.new_empty(*increments.shape[:-2], self.actor.features.dim)
            return minimise(lambda change: self.objective(change, increments), like)
        if self.coreset is None or self.projector is None:
            # One-hot features fit every difference exactly, and the shortest such change is centred.
            return (increments - increments.mean(-2, keepdim=True)).flatten(-2)
        return self.coreset.differences(increments) @ self.projector

    def project(self, increments: Tensor) -> Tensor:
        """Return the increments that the actor would really take."""
        return increments if self.projector is None else self.actor.logits(self.solve(increments))

    def add(self, increments: Tensor) -> Tensor:
        """Apply increments `[run, stage, action, state]`; return the fit's root mean squared error, `[run]`."""
        change = self.solve(increments)
        self.actor.weights.add_(change)
        if self.projector is None and self.solver == "closed_form":
            return change.new_zeros(len(change))
        return self.objective(change, increments).mean(-1).sqrt()


class TableAnchor:
    """A copy of the policy that follows it at `rate`.

    No action's log-probability falls below `floor`, so one that was ruled out on early evidence, or under
    early pressure from a constraint, is always a few updates from returning.

    With `entropy`, the reference measure is 1 rather than a distribution, so the regulariser
    −log(π / anchor) is the paper's entropy bonus.
    """

    def __init__(self, log_probs: Tensor, rate: float, floor: float, *, entropy: bool) -> None:
        self.rate, self.floor = rate, floor
        self.table = torch.zeros_like(log_probs) if entropy else log_probs.clone()

    def limit(self, log_probs: Tensor, increments: Tensor) -> Tensor:
        """Shorten the increments that would take an allowed action's log-probability below `DEEPEST`."""
        if not self.rate:
            return increments
        least = (log_probs + increments).amax(-2, keepdim=True) + DEEPEST - log_probs
        return torch.where(log_probs > FORBIDDEN / 2, increments.maximum(least), increments)

    def follow(self, log_probs: Tensor) -> None:
        if self.rate > 0:
            self.table = self.table.lerp(log_probs, self.rate).log_softmax(-2).clamp_(min=self.floor)


def imitated(visits: Tensor, stages: int) -> Tensor:
    """Return log-probabilities for that many stages, from `visits`. Both are `[run, stage, action, state]`.

    A state that was never seen is uniform.
    """
    pooled = visits.sum(1, keepdim=True) + 1e-9
    counts = pooled if stages == 1 else visits + POOLED * pooled / pooled.sum(2, keepdim=True)
    return ((1 - EVEN_SHARE) * counts / counts.sum(2, keepdim=True) + EVEN_SHARE / visits.shape[2]).log()
