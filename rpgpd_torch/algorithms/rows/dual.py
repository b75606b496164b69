"""The multipliers on rows. The actor answers to them exactly, so they are solved for, on rows that were not fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.rows import constants
from rpgpd_torch.algorithms.rows.targets import Components
from rpgpd_torch.arrays import beside, on_host
from rpgpd_torch.certification.on_rows import Bound, risks_of
from rpgpd_torch.config.schema import CertificateConfig, Config
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.sources.decisions import Decisions


class Sample(NamedTuple):
    """Some rows: the critic's `values` and the true `outcomes`, `[row, action, component]`, and their `gates`."""

    values: Tensor
    outcomes: Tensor
    gates: Tensor


@dataclass(frozen=True)
class Estimates:
    """What a policy comes to on a sample. Arrays are `[budget]`, in the user's units.

    Attributes:
        counts: The sum of each budget's `per`.
        variances: Of the signal around its rate, for each unit of `per`.
        predicted: The rates by the critic's values.
        shares: `[action]`.
    """

    reward: float
    rates: np.ndarray
    counts: np.ndarray
    variances: np.ndarray
    predicted: np.ndarray
    shares: np.ndarray
    entropy: float


class RowDual:
    """Each multiplier is `even` · exp(its log). At an even one, a signal weighs as much as the reward.

    Attributes:
        best: The best rate that any action has. A rate with nothing to count is taken for it.
        are_known: Whether each signal follows from the observation and the action, so that no fit is hopeful of it.
        held_out: How many samples the certificate will have, for each row that training has.
    """

    def __init__(self, source: Decisions, components: Components, tau: float | None, luck: float) -> None:
        self.budgets, self.luck = Budgets.of(source.constraints), luck
        self.signs, self.limits = on_host(self.budgets.signs), on_host(self.budgets.bounds)
        (self.gate, self.component), outcomes = components.places.T, components.outcomes
        self.shape = components.gates.shape[1], outcomes.shape[2]
        request = source.settings.certificate if isinstance(source.settings, Config) else CertificateConfig()
        self.confidence = request.confidence
        risks, scale = risks_of(self.confidence, len(self.limits)), self.spread(outcomes[..., 0]) or 1.0
        self.tau, self.bounds, even, best = tau or constants.TAU * scale, list[Bound](), [], []
        for at, (constraint, groups) in enumerate(zip(source.stated, source.groups, strict=True)):
            signal, per = source.outcomes[..., 1 + 2 * at], source.outcomes[..., 2 + 2 * at]
            bound, copies = Bound.of(constraint, signal, per, risks), len(groups.names)
            sign, budget = bound.constraint.sign, bound.constraint.budget
            self.bounds += [bound] * copies
            even += [scale / (self.spread(signal - budget * per) or 1.0)] * copies
            best += [sign * (sign * signal[per > 0] / per[per > 0]).max(initial=sign * budget)] * copies
        self.even, self.best, self.logs = np.array(even), np.array(best), np.zeros(len(even))
        self.are_known, self.settled = np.zeros(len(even), bool), np.full(len(even), constants.SETTLED)
        self.unit_size = int(np.bincount(source.rows.episodes.samples).max())
        self.held_out = max(len(source.rows.held_out), 1) / self.unit_size

    @staticmethod
    def spread(outcomes: np.ndarray) -> float:
        """Return how much a choice matters to these outcomes, `[row, action]`."""
        return float(np.ptp(outcomes, axis=1).mean())

    @property
    def multipliers(self) -> Tensor:
        """`[1, budget]`."""
        return torch.as_tensor(self.even * np.exp(self.logs), device="cpu")[None]

    def weights(self, logs: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return each component's weight in the actor's logits, `[gate, component]`."""
        signed, weights = self.signs * self.even * np.exp(logs), np.zeros(self.shape)
        aims = self.best + (limits - self.best) / (1 + np.exp(logs) / constants.DOUBTING)
        weights[0, 0] = 1
        weights[self.gate, self.component] = signed
        weights[self.gate, self.component + 1] = -signed * aims
        return (weights / self.tau).astype(np.float32)

    def probs(self, sample: Sample, weights: np.ndarray) -> Tensor:
        """Take the actor's step, which is a softmax of the Lagrangian."""
        return (sample.values * (sample.gates @ beside(weights, sample.gates))[:, None]).sum(2).softmax(1)

    def estimates(self, sample: Sample, weights: np.ndarray) -> Estimates:
        (values, outcomes, gates), probs = sample, self.probs(sample, weights)
        true, predicted = ((probs[..., None] * each).sum(1).double() for each in (outcomes, values))
        columns = torch.stack([true, predicted, true.square(), true * true.roll(-1, 1)])
        sums = on_host(gates.T.double() @ columns)
        (signal, forecast, squares, products), (counts, forecast_counts, count_squares, _) = (
            sums[:, self.gate, self.component + each] for each in (0, 1)
        )
        counts = counts.clip(min=0)  # A doubly robust estimate of a small one can be negative.
        rates, foreseen = self._rates(signal, counts), self._rates(forecast, forecast_counts)
        variances = (squares - 2 * rates * products + rates**2 * count_squares).clip(min=0) / (counts + 1e-9)
        shares, entropy = on_host(probs.mean(0)), float(torch.special.entr(probs).sum(1).mean())
        return Estimates(float(true[:, 0].mean()), rates, counts, variances, foreseen, shares, entropy)

    def margins(self, found: Estimates, rows: int, limits: np.ndarray) -> np.ndarray:
        """Return how far inside its budget a rate must be, for the held-out rows to show it. `found` is of `rows`."""
        counts = found.counts * self.held_out / rows + 1e-9
        radii = [
            each.radius(*facts) for each, *facts in zip(self.bounds, found.rates, found.variances, counts, strict=True)
        ]
        errors = np.sqrt(found.variances * (1 / counts + self.unit_size / (found.counts + 1e-9)))
        margins = (np.array(radii) + self.luck * errors) * (self.luck > 0)
        return np.minimum(margins, constants.MOST_MARGIN * abs(limits - self.best))

    def rates_of_mean(self, found: Estimates, own: Estimates) -> np.ndarray:
        """Return the rates of the members' mean. `own` is of it on fitted rows, and `found` of them on others."""
        return own.rates

    def solve(self, validation: Sample, fitted: Sample | None, limits: np.ndarray) -> np.ndarray:
        """Return the logs at which each gap, with its margin, is the damping times its multiplier.

        Each log moves by the sign of that difference, in steps that halve when it changes. Where budgets conflict,
        the damping shares the shortfall among them.

        Args:
            fitted: Rows that an ensemble's mean has seen. It is hopeful there, but shows how that mean acts.
        """
        logs, steps, before = self.logs.copy(), np.full(len(limits), 0.5), np.zeros(len(limits))
        least = math.log(constants.LEAST_MULTIPLIER)
        for _ in range(constants.DUAL_STEPS):
            weights = self.weights(logs, limits)
            found = self.estimates(validation, weights)
            rates = found.rates + (found.predicted - found.rates) / (1 + found.counts / constants.PRIOR_ROWS)
            gaps = self.signs * (limits - rates)
            if fitted:
                own = self.signs * (limits - self.rates_of_mean(found, self.estimates(fitted, weights)))
                gaps = np.where(self.are_known, own, np.maximum(gaps, own))
            gaps += self.margins(found, len(validation.gates), limits)
            errors = np.sqrt((found.variances + (limits - self.best) ** 2) / (found.counts + 1))
            signs = np.sign(gaps - errors * np.exp(logs) / constants.DAMPED)
            steps = np.where(signs * before < 0, steps / 2, np.minimum(steps * np.where(signs * before, 1.2, 1), 1))
            moved, before = np.maximum(logs + signs * steps, least), np.where(signs * before < 0, 0, signs)
            if (abs(moved - logs) < self.settled).all():
                break
            logs = moved
        return logs

    def frontier(self, validation: Sample, fitted: Sample | None, budgets: Sequence[int]) -> np.ndarray:
        """Return `[point, 2]`: other limits for these `budgets`, up to where they no longer bind, and the return."""
        own, free = budgets[0], self.logs.copy()
        free[budgets] = math.log(constants.LEAST_MULTIPLIER)
        found = self.estimates(validation, self.weights(free, self.limits))
        loosest = found.rates - self.signs * self.margins(found, len(validation.gates), self.limits)
        end = -self.signs[own] * (-self.signs[own] * np.r_[loosest[budgets], self.limits[own]]).max()
        points, limits = [], self.limits.copy()
        for limit in sorted([*np.linspace(self.best[own], end, constants.FRONTIER)[1:], self.limits[own]]):
            limits[budgets] = limit
            weights = self.weights(self.solve(validation, fitted, limits), limits)
            points.append((limit, self.estimates(validation, weights).reward))
        return np.array(points)

    def _rates(self, signals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Where a policy hardly ever acts, its rate is of rounding errors. A hundredth of a row outweighs those."""
        return (signals + 0.01 * self.best) / (counts + 0.01)
