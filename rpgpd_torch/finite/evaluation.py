"""Exact policy evaluation by dynamic programming. Policies are `[..., stage, action, state]`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rpgpd_torch.finite.model import Model


def uniform_policy(model: Model) -> Tensor:
    return model.initial.new_full((model.horizon, model.actions, model.states), 1 / model.actions)


def occupancy(model: Model, policy: Tensor) -> Tensor:
    """Return the probability of being in each state with the episode still running, `[..., stage, state]`."""
    present = [model.initial.expand(*policy.shape[:-3], -1)]
    for rule, probability in zip(policy.unbind(-3)[:-1], model.by_stage(model.probability), strict=False):
        present.append(model.arrivals((present[-1][..., None, :] * rule)[..., None, :, :] * probability))
    return torch.stack(present, dim=-2)


def totals(model: Model, policy: Tensor) -> Tensor:
    """Return the expected episode total of every signal, `[..., signal]`."""
    visits = occupancy(model, policy)[..., None, :] * policy
    return torch.einsum("...has,hcas->...c", visits, model.mean_signals())


def expected_next(model: Model, stage: int, values: Tensor) -> Tensor:
    """Turn next-stage values `[..., state]` into their expectations `[..., action, state]`."""
    return (pad(values, (0, 1))[..., model.successor] * model.by_stage(model.probability)[stage]).sum(-3)


def action_values(model: Model, policy: Tensor, payoff: Tensor) -> Tensor:
    """Return Q for a per-step `payoff`; both are `[..., stage, action, state]`."""
    values = torch.zeros_like(model.initial)
    stages = []
    for stage in reversed(range(model.horizon)):
        stages.append(payoff[..., stage, :, :] + expected_next(model, stage, values))
        values = (policy[..., stage, :, :] * stages[-1]).sum(-2)
    return torch.stack(torch.broadcast_tensors(*stages[::-1]), dim=-3)


def best_response(model: Model, payoff: Tensor, tau: float = 0.0) -> tuple[Tensor, Tensor]:
    """Maximise a per-step payoff `[stage, action, state]` plus `tau` times the entropy.

    Returns:
        The optimal policy and its value.
    """
    values = torch.zeros_like(model.initial)
    rules = []
    for stage in reversed(range(model.horizon)):
        q = payoff[stage] + expected_next(model, stage, values)
        if tau > 0:
            values = tau * (q / tau).logsumexp(0)
            rules.append((q / tau).softmax(0))
        else:
            values, best = q.max(0)
            rules.append(torch.zeros_like(q).scatter_(0, best[None], 1.0))
    return torch.stack(rules[::-1]), values @ model.initial


def best_totals(model: Model, signs: Tensor) -> Tensor:
    """Return the best total that each constraint's signal can reach on its own, `[constraint]`."""
    means = model.mean_signals()
    best = [sign * best_response(model, sign * means[:, 1 + index])[1] for index, sign in enumerate(signs)]
    return torch.stack(best) if best else signs
