"""Everything that a known model says about a problem, computed once."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from rpgpd_torch import theory
from rpgpd_torch.constraints import Budgets, Constraint, OutOfReach, Spending
from rpgpd_torch.finite import evaluation, programme
from rpgpd_torch.finite.model import Model
from rpgpd_torch.finite.programme import Saddle
from rpgpd_torch.finite.toy_text import UnknownModelError

# The most combinations of a stage, a state with its totals, an action and an outcome.
MOST_CELLS = 60_000_000
# Totals that agree to this many significant digits of a step's size are the same one.
DIGITS = 10

Key = tuple[Any, ...]
"""A state, its stage if the limits' signals depend on that, whether it is an episode's first, and its totals."""


def regularised_saddle(model: Model, budgets: Budgets, tau: float, cap: float = math.inf) -> Saddle:
    """Return the fixed point of the paper's method for `tau` > 0, with multipliers in [0, `cap`].

    The inner maximum over policies is soft value iteration, which leaves a smooth, strongly convex function
    of the multipliers.
    """
    means = model.mean_signals()

    def respond(point: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        multipliers = budgets.signs.new_tensor(point)
        payoff = means[:, 0] + torch.einsum("c,hcas->has", multipliers * budgets.signs, means[:, 1:])
        return multipliers, *evaluation.best_response(model, payoff, tau)

    def dual(point: np.ndarray) -> tuple[float, np.ndarray]:
        multipliers, policy, value = respond(point)
        value = value + multipliers @ (tau / 2 * multipliers - budgets.signs * budgets.bounds)
        slope = tau * multipliers - budgets.gaps(evaluation.totals(model, policy)[1:])
        return float(value), slope.numpy()

    point = np.zeros(len(budgets))
    if len(budgets):
        options = {"ftol": 0.0, "gtol": 1e-10, "maxls": 60}
        point = minimize(dual, point, jac=True, bounds=[(0, cap)] * len(point), options=options).x
    multipliers, policy, _ = respond(point)
    return Saddle.at(model, policy, multipliers)


class ExactSolution:
    """The exact figures of one problem."""

    def __init__(self, model: Model, constraints: Sequence[Constraint]) -> None:
        self.model, self.constraints, self.budgets = model, constraints, Budgets.of(constraints)

    @cached_property
    def optimum(self) -> Saddle | None:
        """None when no policy keeps every budget."""
        return programme.solve(self.model, self.budgets)

    @cached_property
    def out_of_reach(self) -> dict[str, OutOfReach]:
        """The budgets that cannot be kept: those that fail alone or, if there are none, all together."""
        if self.optimum is not None:
            return {}
        limits = evaluation.best_totals(self.model, self.budgets.signs)
        alone = self.budgets.gaps(limits) > 0
        return {
            constraint.name: OutOfReach(float(limit), proven=True, jointly=not fails)
            for constraint, limit, fails in zip(self.constraints, limits, alone.tolist(), strict=True)
            if fails or not alone.any()
        }

    def saddle(self, tau: float, cap: float = math.inf) -> Saddle | None:
        """Return the point that a method with this lasting `tau` heads for; the optimum if it is 0."""
        return regularised_saddle(self.model, self.budgets, tau, cap) if tau > 0 else self.optimum

    def assess(self, policy: Tensor) -> dict[str, Any]:
        """Return the exact figures of a policy `[stage, action, state]` beside the optimum."""
        totals = evaluation.totals(self.model, policy)
        best = float(self.optimum.totals[0]) if self.optimum else None
        return {
            **self._named(totals),
            "feasible": bool((self.budgets.gaps(totals[1:]) <= programme.TOLERANCE).all()),
            "optimal_reward": best,
            "reward_gap": None if best is None else best - float(totals[0]),
        }

    def broken(self, policy: Tensor) -> dict[str, float]:
        """Return the total of each constraint that a policy `[stage, action, state]` does not keep."""
        totals = evaluation.totals(self.model, policy)[1:]
        beyond = (self.budgets.gaps(totals) > programme.TOLERANCE).tolist()
        return {name: total for (name, total), over in zip(self._by_name(totals).items(), beyond, strict=True) if over}

    def describe(self, tau: float, cap: float | None) -> dict[str, Any]:
        """Return what `rpgpd solve` prints."""
        model, margin = self.model, programme.slater_margin(self.model, self.budgets)
        strict = programme.TOLERANCE < margin < math.inf
        saddle = self.saddle(tau, cap or math.inf) if tau > 0 else None
        return {
            "feasible": self.optimum is not None,
            "optimum": self.optimum and self._named(self.optimum.totals, self.optimum.multipliers),
            "uniform": self._named(evaluation.totals(model, evaluation.uniform_policy(model))),
            "saddle": saddle and {"tau": tau, **self._named(saddle.totals, saddle.multipliers)},
            "unconstrained_reward": float(evaluation.best_response(model, model.mean_signals()[:, 0])[1]),
            "limits": self._by_name(evaluation.best_totals(model, self.budgets.signs)),
            "slater_margin": margin if math.isfinite(margin) else None,
            "multiplier_cap": theory.multiplier_cap(model.horizon, model.actions, margin) if strict else None,
            "out_of_reach": {name: str(reason) for name, reason in self.out_of_reach.items()},
        }

    def _named(self, totals: Tensor, multipliers: Tensor | None = None) -> dict[str, Any]:
        named: dict[str, Any] = {"reward": float(totals[0]), "totals": self._by_name(totals[1:])}
        if misses := [each.name for each in self.constraints if each.probability is not None]:
            named["misses"] = misses  # Their totals are probabilities of ending beyond the bound.
        return named if multipliers is None else {**named, "multipliers": self._by_name(multipliers)}

    def _by_name(self, values: Tensor) -> dict[str, float]:
        return {each.name: value + 0.0 for each, value in zip(self.constraints, values.tolist(), strict=True)}


def with_totals(model: Model, spending: Spending) -> Model:
    """List the states that episodes can reach, each with its totals. Each limit's signal becomes its miss."""
    if model.bernoulli:
        model = _with_coins(model, spending.columns)
    signals = model.signals_by_outcome().numpy()
    steps = signals[:, spending.columns].transpose(0, 4, 2, 3, 1)  # stage state outcome action limit
    unit = 10.0 ** (np.ceil(np.log10(np.abs(steps).max((0, 1, 2, 3)) + 1e-200)) - DIGITS)
    timed, possible = bool((steps != steps[:1]).any()), (model.probability > 0).any(0).numpy().transpose(2, 0, 1)
    successor = np.where(possible, model.successor.numpy().transpose(2, 0, 1), model.states)

    starts = model.initial.nonzero()[:, 0].tolist()
    keys: list[Key] = [(state, 0, True, *[0.0] * len(unit)) for state in starts]
    numbers = {_rounded(key, unit): at for at, key in enumerate(keys)}
    onward: list[np.ndarray] = []
    for stage in range(model.horizon):
        for state, at, _, *totals in keys[len(onward) :]:
            targets, after = np.full(successor.shape[1:], -1), totals + steps[at, state]
            goes_on = (successor[state] < model.states) & (stage + 1 < model.horizon)
            for edge in zip(*goes_on.nonzero(), strict=True):
                key = (int(successor[state][edge]), (at + 1) * timed, False, *after[edge].tolist())
                targets[edge] = numbers.setdefault(_rounded(key, unit), len(keys))
                if targets[edge] == len(keys):
                    keys.append(key)
            onward.append(targets)
            if len(keys) * model.horizon * targets.size > MOST_CELLS:
                raise UnknownModelError(f"the totals of {', '.join(spending.names)} take too many values to list")
    return _listed(model, spending, np.array(keys), np.array(onward), steps)


def _rounded(key: Key, unit: np.ndarray) -> Key:
    return *key[:3], *(round(total / each) for total, each in zip(key[3:], unit.tolist(), strict=True))


def _listed(model: Model, spending: Spending, keys: np.ndarray, onward: np.ndarray, steps: np.ndarray) -> Model:
    state, stage, first, totals = *keys[:, :3].T.astype(int), keys[:, 3:]
    signals = model.signals_by_outcome()[..., state].clone()
    for index, (column, limit) in enumerate(zip(spending.columns, spending.limits, strict=True)):
        before = totals[:, index, None, None]
        was_beyond = limit.beyond(before) & (first == 0)[:, None, None]
        miss = limit.beyond(before + steps[stage, state, ..., index]).astype(float) - was_beyond
        signals[:, column] = torch.from_numpy(miss).permute(1, 2, 0)
    return Model(
        horizon=model.horizon,
        initial=model.initial[state] * torch.from_numpy(first),
        probability=model.probability[..., state],
        successor=torch.from_numpy(np.where(onward < 0, len(keys), onward)).permute(1, 2, 0).contiguous(),
        signals=signals,
        allowed=None if model.allowed is None else model.allowed[:, state],
        observations=torch.from_numpy(state),
        totals=torch.from_numpy(totals),
    )


def _with_coins(model: Model, columns: list[int]) -> Model:
    """Make each toss of these signals an outcome of its own."""
    means, probabilities, signals = model.signals_by_outcome(), [], []
    for faces in itertools.product((0.0, 1.0), repeat=len(columns)):
        probabilities.append(model.probability)
        signals.append(means.clone())
        for column, face in zip(columns, faces, strict=True):
            probabilities[-1] = probabilities[-1] * (means[:, column] if face else 1 - means[:, column])
            signals[-1][:, column] = face
    successor = model.successor.repeat(len(signals), 1, 1)
    return replace(model, probability=torch.cat(probabilities, 1), successor=successor, signals=torch.cat(signals, 2))
