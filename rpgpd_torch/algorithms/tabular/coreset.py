"""The weighted action pairs on which the actor is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rpgpd_torch.algorithms.tabular.features import OneHot, PairFeatures
from rpgpd_torch.errors import InputError

RANK_TOLERANCE = 1e-10
# A design is accepted once κ² is this close to its least possible value, the rank.
DESIGN_SLACK = 1.02


@dataclass(frozen=True)
class Coreset:
    """Triplets (state, action, other action) and weights that sum to 1, `[triplet]` each."""

    state: Tensor
    action: Tensor
    other: Tensor
    weight: Tensor

    @classmethod
    def complete(cls, features: PairFeatures, device: torch.device) -> "Coreset":
        """Every pair of actions at every state, equally weighted."""
        action, other = torch.triu_indices(features.actions, features.actions, 1, device=device)
        state = torch.arange(features.states, device=device).repeat_interleave(len(action))
        weight = torch.ones_like(state, dtype=torch.float64) / len(state)
        return cls(state, action.repeat(features.states), other.repeat(features.states), weight)

    @classmethod
    def given(cls, rows: Sequence[Sequence[float]], features: PairFeatures, device: torch.device) -> "Coreset":
        """Build from rows of `[state, action, other]`, each with an optional fourth entry, its weight."""
        limits = features.states, features.actions, features.actions
        for row in rows:
            inside = all(entry in range(limit) for entry, limit in zip(row, limits, strict=False))
            if len(row) not in (3, 4) or not inside or (len(row) == 4 and row[3] <= 0):
                raise InputError(
                    f"coreset: {list(row)} must be [state, action, other action] and an optional positive "
                    f"weight, with indices below {features.states} states and {features.actions} actions."
                )
        table = torch.tensor([[*row, 1.0][:4] for row in rows], dtype=torch.float64, device=device)
        state, action, other = table[:, :3].long().T
        return cls(state, action, other, table[:, 3] / table[:, 3].sum())

    def differences(self, values: Tensor) -> Tensor:
        """Map `[..., action, state]` to value(state, action) − value(state, other), `[..., triplet]`."""
        return values[..., self.action, self.state] - values[..., self.other, self.state]

    def feature_differences(self, features: PairFeatures) -> Tensor:
        """Return Δφ, `[triplet, dim]`."""
        basis = torch.eye(features.dim, dtype=torch.float64, device=self.weight.device)
        return self.differences(features(basis).unflatten(-1, (features.actions, features.states))).T


def g_optimal(features: PairFeatures, device: torch.device) -> Coreset:
    """Return a coreset whose κ² is within `DESIGN_SLACK` of the rank, by Frank-Wolfe steps on log det G."""
    everything = Coreset.complete(features, device)
    if isinstance(features, OneHot) or features.actions == 1:
        return everything  # Optimal by symmetry.
    left, singular, _ = torch.linalg.svd(everything.feature_differences(features), full_matrices=False)
    points = left[:, singular.square() > RANK_TOLERANCE * singular[0].square()]
    rank = points.shape[1]
    if rank == 0:
        raise InputError("features: every action of a state has the same features, so no policy can be learnt.")
    weight = torch.zeros_like(everything.weight)
    unexplained = points
    for _ in range(rank):
        farthest = unexplained.square().sum(1).argmax()
        weight[farthest] = 1 / rank
        axis = unexplained[farthest] / unexplained[farthest].norm()
        unexplained = unexplained - torch.outer(unexplained @ axis, axis)
    while True:
        leverage, worst = (points * torch.linalg.solve((points.T * weight) @ points, points.T).T).sum(1).max(0)
        if leverage <= DESIGN_SLACK * rank:
            break
        share = (leverage / rank - 1) / (leverage - 1)
        weight *= 1 - share
        weight[worst] += share
    kept = weight > 0
    return Coreset(everything.state[kept], everything.action[kept], everything.other[kept], weight[kept])


def kappa(coreset: Coreset, features: PairFeatures) -> float:
    """Return κ_G, the most that fitting on the coreset can amplify an error elsewhere.

    Raises:
        InputError: if some feature difference lies outside the range of G, where the fit controls nothing.
    """
    everything = Coreset.complete(features, coreset.weight.device)
    if features.actions == 1:
        return 0.0
    if isinstance(features, OneHot):
        # G is block diagonal, one small block per state.
        basis = torch.eye(features.actions, dtype=torch.float64, device=coreset.weight.device)
        rows = basis[coreset.action] - basis[coreset.other]
        blocks = coreset.weight[:, None, None] * rows[:, :, None] * rows[:, None, :]
        gram = blocks.new_zeros(features.states, *basis.shape).index_add_(0, coreset.state, blocks)
        points = (basis[everything.action] - basis[everything.other]).unflatten(0, (features.states, -1))
    else:
        rows = coreset.feature_differences(features)
        gram, points = (rows.T * coreset.weight) @ rows, everything.feature_differences(features)
    solved = points @ torch.linalg.pinv(gram, rtol=RANK_TOLERANCE, hermitian=True)
    outside = (points - solved @ gram).norm(dim=-1).flatten()
    if outside.max() > 1e-4 * points.norm(dim=-1).max():
        worst = outside.argmax()
        raise InputError(
            f"coreset: the range condition fails. It does not span the feature difference of actions "
            f"{everything.action[worst]} and {everything.other[worst]} at state {everything.state[worst]}. "
            "Add that triplet, or leave coreset unset to have one designed."
        )
    return float((solved * points).sum(-1).max().sqrt())
