"""Everything that a known model says about a problem, computed once."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from rpgpd_torch import theory
from rpgpd_torch.constraints import Budgets, Constraint, OutOfReach
from rpgpd_torch.envs.model import Model
from rpgpd_torch.exact import evaluation, programme
from rpgpd_torch.exact.saddle import Saddle, regularised_saddle


class ExactSolution:
    """The exact figures of one problem."""

    def __init__(self, model: Model, constraints: Sequence[Constraint]) -> None:
        self.model, self.constraints, self.budgets = model, constraints, Budgets.of(constraints)

    @cached_property
    def optimum(self) -> programme.Optimum | None:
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
        if tau > 0:
            return regularised_saddle(self.model, self.budgets, tau, cap)
        return Saddle.at(self.model, self.optimum.policy, self.optimum.multipliers) if self.optimum else None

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
            named["misses"] = misses  # Their totals are chances of ending beyond the bound.
        return named if multipliers is None else {**named, "multipliers": self._by_name(multipliers)}

    def _by_name(self, values: Tensor) -> dict[str, float]:
        return {each.name: value + 0.0 for each, value in zip(self.constraints, values.tolist(), strict=True)}
