"""Algorithm 1 on rows. Every action's outcome is known, so nothing is explored and there is no replay."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.algorithm import Algorithm, Figures
from rpgpd_torch.algorithms.rollouts import Allowance
from rpgpd_torch.algorithms.rows import constants
from rpgpd_torch.algorithms.rows.critic import RowCritic
from rpgpd_torch.algorithms.rows.dual import Estimates, RowDual, Sample
from rpgpd_torch.algorithms.rows.targets import Components
from rpgpd_torch.algorithms.settings import NetworkSettings
from rpgpd_torch.arrays import beside
from rpgpd_torch.config.schema import Amount
from rpgpd_torch.constraints import Spending
from rpgpd_torch.episodes import BatchTotals
from rpgpd_torch.models.actor import Network
from rpgpd_torch.models.feature_map import FeatureMap
from rpgpd_torch.models.values import ValueHead
from rpgpd_torch.sources.decisions import Decisions


class RowActor(nn.Module):
    """The critic as it was at its least validation loss, with the weights that the multipliers give its values."""

    def __init__(self, features: FeatureMap, head: ValueHead) -> None:
        super().__init__()
        self.features, self.head = features, head

    def networks(self) -> list[nn.Module]:
        return [Network(*copy.deepcopy((self.features.encoder, self.head)), Spending()).requires_grad_(False)]


class RowAlgorithm(Algorithm):
    """What is `spent` counts the rows that fits have drawn.

    Attributes:
        least_loss: The validation loss of the actor's critic.
        validated, shown: Its predictions at the critic's rows of those names, `[row, target]`.
        frontiers: `[constraint, point, 2]`, the return against each budget. NaN until the run has ended.
    """

    dual_type = RowDual

    def __init__(
        self, source: Decisions, settings: NetworkSettings, features: FeatureMap, dim: int, device: torch.device
    ) -> None:
        super().__init__()
        self.source, self.components = source, Components.of(source)
        targets, (_, actions, components) = self.components.targets(source), self.components.outcomes.shape
        self.critic = critic = RowCritic(source, settings, features, dim, targets, device)
        self.own_amount = Amount(updates=critic.plan.updates)
        sizes = dim, critic.folds, settings.width, targets.values.shape[1], targets.exclusive, actions, components
        head = ValueHead(*sizes, len(self.components.gate_columns))
        self.readout = targets.readout
        self._set_readout(head)
        self.actor = RowActor(features.fork() if features.trained else features, head).to(device)
        self.dual = self.dual_type(source, self.components, settings.rates.tau, settings.margin)
        self.least_loss, self.frontiers = math.inf, np.full((len(source.stated), constants.FRONTIER, 2), np.nan)
        self.validated, self.shown = (critic.targets[each] * 0 for each in (critic.validation, critic.shown))
        self.upkeep.append(critic.coder.tell_of_cuts)

    @torch.no_grad()
    def update(self, allowance: Allowance) -> Figures:
        is_long = self.critic.minibatches * allowance.amount > constants.LONG and not self.critic.features.trained
        with _without_subnormals() if is_long else nullcontext():
            return self._update(allowance)

    def _update(self, allowance: Allowance) -> Figures:
        spent, critic, dual, head = self.spent, self.critic, self.dual, self.actor.head

        # Lines 4 and 5: the data is all there from the start. Fit the critic, and keep it if it has got better.
        progress = allowance.progress(spent)
        fit = critic.fit(spent.steps, progress, progress + 1 / allowance.amount)
        spent.steps += fit.rows
        spent.episodes += fit.rows
        spent.updates += 1
        check = critic.check(head)
        is_better = check.validation_loss < self.least_loss
        if is_better:
            self.least_loss, self.validated, self.shown = check.validation_loss, check.validated, check.shown
            head.ensemble.load_state_dict(check.ensemble.state_dict())
            self._set_readout(head)
            if self.actor.features is not critic.features:
                self.actor.features.become(critic.features)

        # Line 7: step the multipliers, until they have settled on the validation rows.
        validation, shown = self._sample(self.validated, critic.validation), self._sample(self.shown, critic.shown)
        fitted = shown if critic.folds > 1 else None
        if is_better:
            self._step_multipliers(validation, fitted)

        # Line 6: the actor's step is exact, since its logits are linear in the critic's values.
        weights = dual.weights(dual.logs, dual.limits)
        head.weights.copy_(beside(weights, head.weights))
        if not allowance.affordable(spent):
            critic.features.become(self.actor.features)  # A user's module is trained in place.
            self._trace_frontiers(validation, fitted)

        found = dual.estimates(validation, weights)
        curves = {
            "": self._curves(dual.estimates(shown, weights), check.training_loss) | fit.curves,
            "validation": self._curves(found, check.validation_loss),
        }
        margins = dual.margins(found, len(critic.validation), dual.limits)
        rates, margins = (beside(each, dual.budgets.bounds)[None] for each in (found.rates, margins))
        entropy, error = (rates.new_tensor([each]) for each in (found.entropy, check.validation_loss**0.5))
        batch = BatchTotals(fit.rows, fit.rows, fit.rows * torch.cat([rates.new_tensor([[found.reward]]), rates], 1))
        cap = beside(dual.even * constants.DAMPED, rates)
        return Figures(batch, rates, margins, cap, 0 * rates, entropy, 0 * error, 0 * error, error, curves)

    def masks(self) -> tuple[bool, bool]:
        return False, False

    def figures(self) -> dict[str, Any]:
        """Nothing was rolled out, so nothing was spent."""
        pairs = zip(self.source.stated, self.frontiers.tolist(), strict=True)
        frontiers = {} if np.isnan(self.frontiers).any() else {each.name: points for each, points in pairs}
        return self.critic.coder.figures() | {"training": {}, "frontiers": frontiers}

    def _set_readout(self, head: ValueHead) -> None:
        """A policy that was taken over has an earlier table's, until its critic is replaced."""
        head.readout.copy_(torch.from_numpy(self.readout))
        head.gate_columns.copy_(beside(np.array(self.components.gate_columns), head.readout))
        head.gate_values.copy_(beside(np.array(self.components.gate_values), head.readout))

    def _step_multipliers(self, validation: Sample, fitted: Sample | None) -> None:
        self.dual.logs = self.dual.solve(validation, fitted, self.dual.limits)

    def _trace_frontiers(self, validation: Sample, fitted: Sample | None) -> None:
        ends = np.cumsum([len(each.names) for each in self.source.groups])
        for at, budgets in enumerate(np.split(np.arange(len(self.dual.limits)), ends)[:-1]):
            self.frontiers[at] = self.dual.frontier(validation, fitted, budgets.tolist())

    def _sample(self, predictions: Tensor, rows: np.ndarray) -> Sample:
        outcomes, gates = (
            beside(each[rows], predictions) for each in (self.components.outcomes, self.components.gates)
        )
        return Sample(self.actor.head.values(predictions), outcomes, gates)

    def _curves(self, found: Estimates, loss: float) -> dict[str, float]:
        rates = zip(self.source.constraints, found.rates.tolist(), strict=True)
        shares = zip(self.source.choices, found.shares.tolist(), strict=True)
        curves = {"return": found.reward, "learner/critic_fit_error": math.sqrt(loss), "learner/entropy": found.entropy}
        curves |= {f"constraints/{each.name}": rate for each, rate in rates}
        return curves | {f"actions/{action}": share for action, share in shares}


@contextmanager
def _without_subnormals() -> Iterator[None]:
    """Penalised weights that nothing needs decay until they are subnormal, and a CPU is then many times slower."""
    was_flushing = not torch.tensor(1e-40, device="cpu") * 1
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_flushing)
