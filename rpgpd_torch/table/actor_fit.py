"""ActorFit: move the actor's logits by a target increment, up to a constant in each state."""

import math

import torch
from torch import Tensor

from rpgpd_torch.features.finite import OneHot
from rpgpd_torch.table.actor import LinearSoftmax
from rpgpd_torch.table.actor_step import ActorStep
from rpgpd_torch.table.coreset import RANK_TOLERANCE, Coreset, kappa
from rpgpd_torch.table.counts import TransitionCounts
from rpgpd_torch.table.least_squares import Solver, minimise, squared_error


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

    def step(self, increments: Tensor, data: TransitionCounts) -> ActorStep:
        error = self.add(increments)
        return ActorStep(self.actor.log_probs(data), error)

    def add(self, increments: Tensor) -> Tensor:
        """Apply increments `[run, stage, action, state]`; return the fit's root mean squared error, `[run]`."""
        change = self.solve(increments)
        self.actor.weights.add_(change)
        if self.projector is None and self.solver == "closed_form":
            return change.new_zeros(len(change))
        return self.objective(change, increments).mean(-1).sqrt()
