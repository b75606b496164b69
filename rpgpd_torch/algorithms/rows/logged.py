"""The learner of rows on logs of one step, where only the logged action's outcome is known."""

import math
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.rows import constants
from rpgpd_torch.algorithms.rows.algorithm import RowAlgorithm
from rpgpd_torch.algorithms.rows.dual import Estimates, RowDual, Sample
from rpgpd_torch.algorithms.rows.targets import Components
from rpgpd_torch.algorithms.settings import LOGGED_MARGIN
from rpgpd_torch.arrays import beside, on_host
from rpgpd_torch.certification.causes import with_estimates
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.certification.doubly_robust import corrected, weight_limit
from rpgpd_torch.certification.weighted import FEWEST, PLANNER, deciding_risk
from rpgpd_torch.sources.decisions import Decisions

HELD_BACK = (
    "the bound holds this policy back: to leave it room, training aimed '{}' at {:.4g}, not at {:.4g}, which costs "
    "about {:.2g} of the return. To narrow it, log {}"
)
NO_ROOM = (
    "the bound holds this verdict back: room for it would have cost too much of the return, so training aimed '{}' at "
    "{:.4g}, just inside its budget of {:.4g}. {}To narrow the bound, log {}"
)
INSIST = "To leave that room anyway, give a baseline or margin=2. "
MORE_ROWS = "more rows, in which the logger takes this policy's actions more often"
EVERY_PROBABILITY = "the logger's probability of every action, and pass probability={action: column}"


class LoggedDual(RowDual):
    """Its margins are those of an off-policy certificate, whose width the policy pays for.

    Attributes:
        radii, variances: Of the budgets that need weights: the distance of the bound, and the variance of a row. Both
            are 0 where the bound gets no room.
        may_waive: Whether a costly bound gets none. The run's own estimate must then keep the budget, which takes every
            action's probability. A user who gives a baseline or a larger margin wants the certificate.
        ranges, widths: Of each component as it was logged, and of each budget's signal as the certificate takes it.
        slopes: `[1 + budget]`, how much the return's error and each margin grow with half the weights' mean square.
    """

    def __init__(self, source: Decisions, components: Components, tau: float | None, luck: float) -> None:
        super().__init__(source, components, tau, luck)
        assert source.logged is not None
        self.source, self.logged, self.is_tau_fixed = source, source.logged, bool(tau)
        self.places = [(at, each) for at, own in enumerate(source.groups) for each in range(len(own.names))]
        self.are_known = np.array([not self.logged.is_hidden[1 + 2 * at] for at, _ in self.places], bool)
        self.settled[~self.are_known] = constants.SETTLED_WITH_WEIGHTS
        risk = deciding_risk(1 - self.confidence, max(len(self.limits), 1))
        self.goals = -np.log(risk * np.where(self.are_known, 0.5, PLANNER))
        self.radii, self.variances, self.slopes = 0 * self.limits, 0 * self.limits, np.zeros(1 + len(self.limits))
        self.ranges = np.ptp(components.outcomes, axis=(0, 1))
        self.widths = np.array([np.ptp(each.span) for each in self.bounds])
        self.may_waive = self.logged.is_complete and source.settings.baseline is None and 0 < luck <= LOGGED_MARGIN

    @property
    def are_waived(self) -> np.ndarray:
        """`[budget]`, whether its margin only keeps the budget, and leaves no room for the certificate's bound."""
        return ~self.are_known & (self.radii == 0)

    @staticmethod
    def spread(outcomes: np.ndarray) -> float:
        return float(np.ptp(outcomes, axis=1).mean() or outcomes.std())

    def weights(self, logs: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """A rare action pays a toll, and one that is never taken pays all that any action could earn."""
        weights = super().weights(logs, limits) * self.tau
        penalty = self.slopes @ np.r_[1.0, self.even * np.exp(logs)]
        weights[0, -2:] = -constants.SPREAD_AS_TOLL * penalty * constants.RAREST, -abs(weights).max(0) @ self.ranges
        tau = self.tau if self.is_tau_fixed else max(self.tau, constants.SPREAD_AS_TAU * penalty)
        return (weights / tau).astype(np.float32)

    def probs(self, sample: Sample, weights: np.ndarray) -> Tensor:
        """The rows come last in memory, since sums over a short last axis are slow."""
        by_row = beside(weights.T, sample.gates) @ sample.gates.T
        return (sample.values.permute(2, 1, 0) * by_row[:, None]).sum(0).softmax(0).T

    def margins(self, found: Estimates, rows: int, limits: np.ndarray) -> np.ndarray:
        counts = found.counts * self.held_out / rows + 1e-9
        known = np.sqrt(2 * self.goals * found.variances / counts) + self.goals * self.widths / counts
        variances = np.where(self.are_known, found.variances, self.variances)
        errors = np.sqrt(variances / counts + found.variances * self.unit_size / (found.counts + 1e-9))
        luck = self.luck * np.select([self.are_known, self.are_waived], [constants.KNOWN_LUCK, constants.SAFE_LUCK], 1)
        margins = (np.where(self.are_known, known, self.radii) + luck * errors) * (self.luck > 0)
        return np.minimum(margins, constants.MOST_MARGIN * abs(limits - self.best))

    def rates_of_mean(self, found: Estimates, own: Estimates) -> np.ndarray:
        """A row's own outcome sways its action, which biases `own`. A waived budget takes only its predictions."""
        return np.where(self.are_waived, found.rates + own.predicted - found.predicted, own.rates)

    def held_back(self, sample: Sample, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Return which margins take over that `share` of their budget's room and clearly cost return, and how much."""
        weights, rows = self.weights(self.logs, self.limits), len(sample.gates)
        found = self.estimates(sample, weights)
        margins = self.margins(found, rows, self.limits)
        costs = on_host(self.multipliers[0]) * margins * found.counts / rows
        are_binding = self.signs * (found.rates - self.limits) < 1.5 * margins
        are_wide = margins > share * abs(self.limits - self.best)
        return are_binding & are_wide & (costs > self.error_of_return(sample, weights)), costs

    def error_of_return(self, sample: Sample, weights: np.ndarray) -> float:
        samples = len(sample.gates) / self.unit_size
        spread = float(self.returns(sample, weights).std())
        return math.hypot(spread / math.sqrt(samples), (self.ranges[0] or 1.0) / samples)

    def rehearse(self, validation: Sample, rows: np.ndarray, are_waived: np.ndarray) -> None:
        """Work out what the certificate's bounds would come to, for the policy on these `rows`.

        Args:
            are_waived: The budgets whose bounds get no room. It gains the rates whose margin has left nothing to count,
                or the policy would give up acting there, and not be certified either.
        """
        weights, logged = self.weights(self.logs, self.limits), self.logged
        found, probs = self.estimates(validation, weights), on_host(self.probs(validation, weights)).astype(float)
        behaviour, taken = logged.behaviour[rows], logged.taken[rows]
        ratios = (probs / behaviour.clip(min=1e-12))[np.arange(len(rows)), taken]
        limit = weight_limit(ratios, self.held_out)
        kept, ratios = np.minimum(probs, limit * behaviour), ratios.clip(max=limit)
        # What passes the limit counts as the worst, in the bound's variance or, at most, in its mean.
        lost = ((probs - kept) * ((probs - kept) / (2 * limit * behaviour + 1e-12)).clip(max=1)).sum(1)
        for budget in np.flatnonzero(~self.are_known):
            (at, group), rate, span = self.places[budget], found.rates[budget], self.bounds[budget].span
            inside, pair = self.source.groups[at].positions[self.source.rows.training.rows[rows]] == group, 1 + 2 * at
            room, counts = abs(span[int(self.signs[budget] < 0)] - rate), found.counts[budget].clip(min=1e-9)
            held_out, excess = counts * self.held_out / len(rows), logged.observed[rows, pair : pair + 2] @ (1, -rate)
            if logged.is_complete:
                predicted = logged.controls[rows, :, pair : pair + 2] @ (1, -rate)
                values = (kept * corrected(predicted, excess, taken, behaviour)).sum(1)
                reach = (1 + limit) * self.widths[budget]
            else:
                values, reach = ratios * (room + self.signs[budget] * excess) - room, room
            variance, goal = np.square(values[inside]).sum() / counts, self.goals[budget]
            stake = 1 / max(math.sqrt(variance * held_out / 2 / goal), reach, 1e-12)
            self.radii[budget] = goal / stake / held_out + stake * variance / 2
            self.radii[budget] += logged.is_complete * room * lost[inside].sum() / counts
            self.variances[budget] = variance
            are_waived[budget] |= self.source.stated[at].per is not None and held_out < FEWEST
        self.radii[are_waived] = self.variances[are_waived] = 0
        margins = self.margins(found, len(rows), self.limits) * ~self.are_known * found.counts / len(rows)
        error = float(self.returns(validation, weights).std()) / math.sqrt(len(logged.taken))
        self.slopes = np.r_[error, margins] / max(np.square(ratios).mean(), 1)

    def returns(self, sample: Sample, weights: np.ndarray) -> Tensor:
        return (self.probs(sample, weights) * sample.outcomes[..., 0]).sum(1)


class LoggedAlgorithm(RowAlgorithm):
    """The critic fits the logged action alone, and the multipliers answer to doubly robust outcomes."""

    dual_type = LoggedDual
    dual: LoggedDual

    @torch.no_grad()
    def annotated(self, certificate: Certificate, names: Collection[str]) -> Certificate:
        """Add the estimates of the validation rows, and what the margins cost."""
        if not self.spent.updates:
            return certificate
        dual, rows = self.dual, len(self.critic.validation)
        sample, weights = self._sample(self.validated, self.critic.validation), dual.weights(dual.logs, dual.limits)
        if self.critic.folds > 1:  # The policy acts on the members' mean, which can be far from any one of them.
            sample = sample._replace(values=self._sample(self.shown, self.critic.shown).values)
        found = dual.estimates(sample, weights)
        counts = found.counts / dual.unit_size + 1e-9
        errors = np.hypot(np.sqrt(found.variances / counts), dual.widths / counts)
        aims = dual.limits + dual.signs * dual.margins(found, rows, dual.limits)
        notes, (are_held, costs) = [], dual.held_back(sample, constants.HELD_BACK)
        undecided = {each.name for each in certificate.constraints if each.verdict == "undecided"}
        for at, constraint in enumerate(self.source.constraints):
            facts = constraint.name, aims[at], dual.limits[at]
            advice = "more rows" if dual.are_known[at] else MORE_ROWS if dual.logged.is_complete else EVERY_PROBABILITY
            if are_held[at] and not dual.are_waived[at]:
                notes.append(HELD_BACK.format(*facts, costs[at], advice))
            if dual.are_waived[at] and dual.luck and constraint.name in undecided:
                notes.append(NO_ROOM.format(*facts, INSIST if dual.may_waive else "", advice))
        means, errors = np.r_[found.reward, found.rates], np.r_[dual.error_of_return(sample, weights), errors]
        return with_estimates(certificate, names, self.source.constraints, means, errors, notes)

    def _step_multipliers(self, validation: Sample, fitted: Sample | None) -> None:
        """Leave room for every bound. Where that proves too costly, and the user has not asked for it, take it back."""
        dual = self.dual
        self._settle(validation, fitted, np.zeros(len(dual.limits), bool))
        are_costly = dual.held_back(validation, constants.WAIVED)[0] & ~dual.are_known
        if dual.may_waive and are_costly.any():
            self._settle(validation, fitted, are_costly | dual.are_waived)

    def _settle(self, validation: Sample, fitted: Sample | None, are_waived: np.ndarray) -> None:
        """The margins follow from the policy, and the policy from them. So the two take turns."""
        for turn in range(constants.REHEARSALS):
            before = self.dual.slopes
            self.dual.rehearse(validation, self.critic.validation, are_waived)
            if turn and np.allclose(self.dual.slopes, before, constants.REHEARSED, 0):
                self.dual.slopes = before
                break
            super()._step_multipliers(validation, fitted)

    def _trace_frontiers(self, validation: Sample, fitted: Sample | None) -> None:
        """The margins that were rehearsed hold for one budget alone."""

    def _sample(self, predictions: Tensor, rows: np.ndarray) -> Sample:
        sample, logged = super()._sample(predictions, rows), self.dual.logged
        behaviour = logged.behaviour[rows].clip(min=1 / math.sqrt(len(logged.taken) * len(logged.choices)))
        robust = corrected(on_host(sample.values), self.components.outcomes[rows, 0], logged.taken[rows], behaviour)
        outcomes = np.where(self.components.are_hidden, robust, self.components.outcomes[rows])
        values, ours = (
            each.permute(2, 1, 0).contiguous().permute(2, 1, 0)
            for each in (sample.values, beside(outcomes, predictions))
        )
        return Sample(values, ours, sample.gates)
