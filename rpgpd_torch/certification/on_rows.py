"""The evidence that held-out rows give of a controller. Each counts once, with its probability of every action."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from rpgpd_torch.arrays import on_host
from rpgpd_torch.certification.bounds import Interval, one_more_event, rounded, seen_span
from rpgpd_torch.certification.certificate import (
    Certificate,
    Finding,
    Improvement,
    absent_finding,
    checked_range,
    counted,
    finding_of,
)
from rpgpd_torch.certification.held_out import HeldOut
from rpgpd_torch.certification.rates import BINOMIAL, Risks, rate_finding, share_interval
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import Part
from rpgpd_torch.data.rows import RowSet, groups_of
from rpgpd_torch.data.split import Eligible, eligible_episodes, mixed, row_hashes
from rpgpd_torch.envs.actors import TimeStep
from rpgpd_torch.errors import ControllerError, InputError
from rpgpd_torch.policy.policy import Policy, name_of
from rpgpd_torch.spaces.columns import Labels

# The part of the risk that goes to the ends which can show the budgets to be kept.
DECIDING = 0.9
# A policy that counts less than this much of one row has no rate, only the tails of its softmax.
NEGLIGIBLE = 0.01
# The rows that a policy is asked about at once.
CHUNK = 2000
# Rows that repeat a training row are a doubt if they are more than this share, and a column has this many values.
REPEATED = 0.05
MANY_VALUES = 100

COPIES = (
    "{:.0%} of the held-out rows have the very observation of a training row, so a policy may know them by heart. If "
    "they are copies, drop them, or name their original with unit=. If new rows repeat like this too, pass unit=False"
)
MORE_ROWS = "that counts held-out rows, so the table needs about {:,} in all"


@dataclass(frozen=True)
class Bound:
    """How one budget is bounded. Training plans its margin by this, too.

    Attributes:
        constraint: As a budget on a mean, or on a rate.
        span: Holds the signal.
        is_share: Whether 0 ≤ signal ≤ per ≤ 1, once the span is scaled to that. Any mean is such a share.
    """

    constraint: Constraint
    span: tuple[float, float]
    is_share: bool
    risks: Risks

    @classmethod
    def of(cls, constraint: Constraint, signal: np.ndarray, per: np.ndarray, risks: tuple[float, float]) -> "Bound":
        """`signal` and `per` are those of every action. `risks` are those of the deciding end, and of the other."""
        judged = constraint.on_the_mean()
        ends = Risks.of(constraint, *risks)
        if constraint.per is None:
            return cls(judged, judged.episode_range or seen_span(signal, judged.budget, 1), True, ends)
        is_share = bool(((signal >= 0) & (signal <= per) & (per <= 1)).all())
        return cls(judged, (0, 1) if is_share else judged.episode_range or seen_span(signal, 0, 1), is_share, ends)

    def radius(self, rate: float, variance: float, count: float) -> float:
        """Return about how far the deciding end will be from a `rate`. The others are for each unit of `per`."""
        (low, high), risk = self.span, self.risks[self.constraint.sign < 0]

        def at(deviations: float, variance: float) -> float:
            return deviations * math.sqrt(max(variance, 0) / count) + deviations**2 / 2 * (high - low) / count

        betting = at(math.sqrt(-2 * math.log(risk * (1 - BINOMIAL * self.is_share))), variance)
        binomial = at(float(stats.norm.isf(risk * BINOMIAL)), (rate - low) * (high - rate))
        return min(betting, binomial) if self.is_share else betting


def risks_of(confidence: float, budgets: int, has_baseline: bool = False) -> tuple[float, float]:
    """Return the risk of each end that can show a budget to be kept, and of each other end."""
    share, others = DECIDING if budgets else 0.0, max(budgets + 2 * has_baseline, 1)
    return (1 - confidence) * share / max(budgets, 1), (1 - confidence) * (1 - share) / others


class HeldOutRows(HeldOut):
    """Judges the controller that is `given` by what it is expected to come to on each held-out row.

    Attributes:
        draws: `[2, sample]`, uniform numbers. They order the samples, and make events of shares.
        probs: `[row, action]`, the controller's.
    """

    key = noun = "rows"
    assumed = "it assumes that new rows are drawn as these were, and that these had no part in choosing the controller"

    def __init__(self, given: Any, rows: RowSet, constraints: Sequence[Constraint], trial: Trial) -> None:
        super().__init__(rows, _eligible(given, rows), trial)
        require_held_out(rows, part := self.part)
        self.rows, self.constraints, self.outcomes = rows, constraints, rows.outcomes(part.rows, constraints)
        self.draws = np.random.default_rng(int(mixed(part.units).sum())).random((2, part.samples.max() + 1))
        self.probs = self._ask(given, "controller", self.doubts)
        self.groups = [groups_of(rows.table, each) for each in constraints]
        budgets = sum(len(each.names) for each in self.groups)
        self.risks = risks_of(self.confidence, budgets, trial.baseline is not None)

    def evidence(self, reward_range: tuple[float, float] | None) -> Evidence:
        findings = tuple(each for at in range(len(self.constraints)) for each in self._findings(at))
        if reward_range:
            checked_range(reward_range, self.outcomes[..., 0].ravel())
        gain = None if self.trial.baseline is None else self._improvement(reward_range)
        rewards = (self.probs * self.outcomes[..., 0]).sum(1)
        spread = float(np.linalg.norm(np.bincount(self.samples.positions, rewards - rewards.mean()))) / len(rewards)
        error = spread or one_more_event(rewards, reward_range, len(rewards))
        self.doubts += _copies(self.rows, self.part)
        figures = self.confidence, len(rewards), float(rewards.mean()), error
        return self.with_remarks(Certificate(*figures, findings, improvement=gain))

    def _ask(self, given: Any, role: str, doubts: list[str]) -> np.ndarray:
        """Return a controller's probabilities, `[row, action]`."""
        rows, part = self.rows, self.part
        name, choices = f"the {role} {name_of(given)}", Choices({"action": np.array(rows.choices, object)})
        choices.space = f"{rows.choices!s:.200}"
        if isinstance(given, Policy):
            return _of_policy(given, name, rows, part, self.trial)
        if hasattr(given, "fit") and hasattr(given, "predict"):
            chosen = _of_classifier(given, name, rows, part, choices)
        else:
            timesteps = ((None, TimeStep(each, 0, None, np.empty(0))) for each in rows.observed(part.rows))
            with self.asking(given, role, choices, [], doubts) as controller:
                chosen = controller.choose({}, timesteps)
        return (chosen[:, None] == choices.logged).astype(float)

    def _findings(self, at: int) -> Iterator[Finding]:
        """Judge the constraint at that position, in each of its groups."""
        constraint, (names, positions), residuals = self.constraints[at], self.groups[at], np.zeros(len(self.part))
        signals, pers = self.outcomes[..., 1 + 2 * at], self.outcomes[..., 2 + 2 * at]
        by_action = counted(constraint, signals), pers, constraint.beyond(signals)
        bound = Bound.of(constraint, *by_action[:2], self.risks)
        signal, per, misses = ((self.probs * each).sum(1) for each in by_action)
        for position, name in enumerate(names):
            chosen = positions[self.part.rows] == position
            own = constraint.in_group(name) if constraint.by else constraint
            if not (count := int(chosen.sum())):
                yield absent_finding(own, name)
                continue
            if constraint.per is None:
                finding = self._of_mean(own, bound, chosen, signal, float(misses[chosen].mean()))
            else:
                finding = self._of_rate(own, bound, chosen, signal, per)
            residuals += chosen * (signal - np.nan_to_num(finding.mean) * per)
            if (needed := finding.episodes_to_decide) and not finding.cause:
                finding = replace(finding, cause=MORE_ROWS.format(rounded(len(self.rows.episodes) * needed / count)))
            yield replace(finding, group=name, group_episodes=None if name is None else count)
        self.test_residuals(constraint.name, residuals, [*self.rows.read, *filter(None, [constraint.by])])

    def _of_mean(
        self, constraint: Constraint, bound: Bound, chosen: np.ndarray, signal: np.ndarray, misses: float
    ) -> Finding:
        mean, interval = float(signal[chosen].mean()), self._interval(signal, bound.span, bound.risks, chosen)
        residuals, sizes, _ = self._sums(chosen, signal - mean, np.ones(len(signal)))
        return finding_of(constraint, interval, mean, misses, residuals / sizes.mean(), self.risks[0])

    def _of_rate(
        self, constraint: Constraint, bound: Bound, chosen: np.ndarray, signal: np.ndarray, per: np.ndarray
    ) -> Finding:
        if bound.is_share and per[chosen].sum() < NEGLIGIBLE:
            signal, per = 0 * signal, 0 * per
        if span := constraint.episode_range:  # A unit with few rows has a sum near 0.
            constraint = replace(constraint, episode_range=(min(span[0], 0), max(span[1], 0)))
        signals, pers, draws = self._sums(chosen, signal, per)
        if not bound.is_share:
            return rate_finding(constraint, signals, pers, bound.risks)
        interval = share_interval(signals, pers, bound.risks, draws)
        return rate_finding(constraint, signals, pers, bound.risks, bounds=lambda *_: interval)

    def _improvement(self, reward_range: tuple[float, float] | None) -> Improvement:
        baseline, rewards, risk = self.trial.baseline, self.outcomes[..., 0], self.risks[1]
        self.test_baseline(_eligible(baseline, self.rows))
        theirs = self._ask(baseline, "baseline", self.gain_doubts)
        low, high = reward_range or seen_span(rewards, float(rewards.mean()), 1)
        gains, everything = ((self.probs - theirs) * rewards).sum(1), np.ones(len(rewards), bool)
        lower, upper, method = self._interval(gains, (low - high, high - low), Risks(risk, risk), everything)
        name, mean = f"the baseline {name_of(baseline)}", float((theirs * rewards).sum(1).mean())
        return Improvement(float(gains.mean()), lower, upper, method if reward_range else "approximate", name, mean)

    def _sums(self, chosen: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        """Return each sample's sum of each column over the `chosen` rows, over the most rows; and then its draw."""
        positions, largest = self.samples
        present = np.unique(positions[chosen])
        present = present[self.draws[0, present].argsort()]
        sums = [np.bincount(positions, each * chosen)[present] / largest for each in columns]
        return [*sums, self.draws[1, present]]

    def _interval(self, values: np.ndarray, span: tuple[float, float], risks: Risks, chosen: np.ndarray) -> Interval:
        """Bound the mean of the `chosen` rows' values."""
        low, width = span[0], span[1] - span[0]
        shares, sizes, draws = self._sums(chosen, ((values - low) / width).clip(0, 1), np.ones(len(values)))
        lower, upper, method = share_interval(shares, sizes, risks, draws)
        mean = float(values[chosen].mean())
        return Interval(min(low + width * lower, mean), max(low + width * upper, mean), method)


def require_held_out(rows: RowSet, part: Part) -> None:
    if len(part) < 2:
        raise InputError(f"a certificate needs at least 2 held-out rows, and {rows} has fewer. Raise held_out.")


def _eligible(given: Any, rows: RowSet) -> Eligible:
    origin = given.origin if isinstance(given, Policy) else None
    return eligible_episodes(origin, rows) if origin and "singles" in origin else Eligible(rows.held_out)


def _copies(rows: RowSet, part: Part) -> Iterator[str]:
    """A few categories and whole numbers repeat by chance. A text, an image, or two fractions hardly do."""
    columns = [rows.table[name] for name in rows.observations]
    hashes = row_hashes(columns)
    telling = [each for each in columns if len(each.distinct) >= max(MANY_VALUES, len(np.unique(hashes)) / 2)]
    fractions = [each for each in telling if each.kind == "number" and (each.quantities % 1 > 0).any()]
    is_rich = len(fractions) > 1 or any(each.kind in ("text", "image", "array") for each in telling)
    share = np.isin(hashes[part.rows], hashes[rows.training.rows]).mean()
    if rows.names.unit is None and is_rich and share > REPEATED:
        yield COPIES.format(share)


def _of_classifier(model: Any, name: str, rows: RowSet, part: Part, choices: Choices) -> np.ndarray:
    """It predicts all rows at once, as in scikit-learn: from a list of texts, an array, or a DataFrame."""
    batch, kind = rows.frame(part.rows, list(rows.observations)), rows.column and rows.table[rows.column].kind
    if kind in ("text", "image", "array"):
        batch = batch[rows.column].tolist() if kind == "text" else np.stack(batch[rows.column].tolist())
    elif set(fitted := list(getattr(model, "feature_names_in_", [None]))) <= set(batch):
        batch = batch[fitted]
    try:
        chosen = np.array([choices.position(each) for each in model.predict(batch)])
    except Exception as error:
        raise ControllerError(
            f"{name} must predict one of {choices.space} for each row, but {type(error).__name__}: {error}"
        ) from error
    if len(chosen) != len(part):
        raise ControllerError(f"{name} made {len(chosen):,} predictions for {len(part):,} rows.")
    return chosen


def _of_policy(policy: Policy, name: str, rows: RowSet, part: Part, trial: Trial) -> np.ndarray:
    own = [] if policy.actions.choice_shape else policy.actions.values(np.arange(policy.actions.options))
    positions = list(map(Labels(rows.choices).find, own))
    if min(positions, default=-1) < 0 or policy.spending or policy.history > 1:
        raise InputError(
            f"{name} must choose among the rows' actions, {rows.choices!s:.200}, from the observation alone. Its own "
            f"are {policy.actions.space}."
        )
    pieces, policy = [], policy.to(trial.device)
    with trial.progress.of_held_out(len(part), len(part)) as advance:
        for chunk in np.split(part.rows, range(CHUNK, len(part), CHUNK)):
            pieces.append(on_host(policy.probs(rows.observed(chunk), 0)).astype(float))
            advance(len(chunk))
    probs = np.concatenate(pieces) @ np.eye(len(rows.choices))[positions]
    return probs / probs.sum(1, keepdims=True)
