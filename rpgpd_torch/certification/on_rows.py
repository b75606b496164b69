"""The evidence that held-out rows give of a controller. Each counts once, with its probability of every action."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from rpgpd_torch.arrays import on_host
from rpgpd_torch.certification import assumptions
from rpgpd_torch.certification.bounds import Interval, one_more_event, rounded, samples_to_decide, seen_span
from rpgpd_torch.certification.certificate import (
    Certificate,
    Finding,
    Improvement,
    absent_finding,
    checked_range,
    finding_of,
)
from rpgpd_torch.certification.off_policy import count_use
from rpgpd_torch.certification.rates import BINOMIAL, Risks, rate_finding, share_interval
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import Part
from rpgpd_torch.data.rows import RowSet, groups_of
from rpgpd_torch.data.split import Eligible, eligible_episodes, mixed, row_hashes
from rpgpd_torch.envs.actors import Act, TimeStep
from rpgpd_torch.envs.reach import reseeded
from rpgpd_torch.errors import ControllerError, InputError
from rpgpd_torch.policy.controllers import Interface, own_controller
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

ASSUMED = "it assumes that new rows are drawn as these were, and that these had no part in choosing the controller"
COPIES = (
    "{:.0%} of the held-out rows have the very observation of a training row, so a policy may know them by heart. If "
    "they are copies, drop them, or name their original with unit=. If new rows repeat like this too, pass unit=False"
)
UNITS = "the rows of one '{}' count as one sample. There are {:,}, and it assumes that none has over {:,} rows"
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
        ends = Risks(*(risks if judged.sign > 0 else risks[::-1]))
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
    share = DECIDING if budgets else 0.0
    return (1 - confidence) * share / max(budgets, 1), (1 - confidence) * (1 - share) / max(
        budgets + 2 * has_baseline, 1
    )


def counted(constraint: Constraint, signal: np.ndarray) -> np.ndarray:
    """A budget on single rows counts those that are beyond it."""
    return signal if constraint.probability is None else constraint.beyond(signal).astype(float)


class Samples:
    """The held-out rows as independent samples, in an order that is drawn. The rows of one unit are one sample."""

    def __init__(self, rows: RowSet, part: Part) -> None:
        self.positions, self.largest = part.samples, int(np.bincount(rows.episodes.samples).max())
        self.draws = np.random.default_rng(int(mixed(part.units).sum())).random((2, self.positions.max() + 1))

    def sums(self, chosen: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        """Return each sample's sum of each column over the `chosen` rows, over the most rows; and then its draw."""
        present = np.unique(self.positions[chosen])
        present = present[self.draws[0, present].argsort()]
        sums = [np.bincount(self.positions, each * chosen)[present] / self.largest for each in columns]
        return [*sums, self.draws[1, present]]

    def interval(self, values: np.ndarray, span: tuple[float, float], risks: Risks, chosen: np.ndarray) -> Interval:
        """Bound the mean of the `chosen` rows' values."""
        low, width = span[0], span[1] - span[0]
        shares, sizes, draws = self.sums(chosen, ((values - low) / width).clip(0, 1), np.ones(len(values)))
        lower, upper, method = share_interval(shares, sizes, risks, draws)
        mean = float(values[chosen].mean())
        return Interval(min(low + width * lower, mean), max(low + width * upper, mean), method)


def rows_evidence(
    given: Any,
    rows: RowSet,
    constraints: Sequence[Constraint],
    trial: Trial,
    reward_range: tuple[float, float] | None,
) -> Evidence:
    eligible = _eligible(given, rows)
    part, doubts, notes = eligible.part, list(eligible.doubts), list(eligible.notes)
    require_held_out(rows, part)
    outcomes, samples = rows.outcomes(part.rows, constraints), Samples(rows, part)
    probs = _probabilities(given, "controller", rows, part, trial, doubts, notes)
    expected, groups = np.einsum("ra,ras->sr", probs, outcomes), [groups_of(rows.table, each) for each in constraints]
    risks = risks_of(trial.request.confidence, sum(len(each.names) for each in groups), trial.baseline is not None)
    findings = []
    for at, (constraint, (names, positions)) in enumerate(zip(constraints, groups, strict=True)):
        signal, per = counted(constraint, outcomes[..., 1 + 2 * at]), expected[2 + 2 * at].clip(min=0)
        bound = Bound.of(constraint, signal, outcomes[..., 2 + 2 * at], risks)
        signal, misses = (probs * signal).sum(1), (probs * constraint.beyond(outcomes[..., 1 + 2 * at])).sum(1)
        residuals = np.zeros(len(part))
        for position, name in enumerate(names):
            chosen, own = positions[part.rows] == position, constraint.in_group(name) if constraint.by else constraint
            finding = absent_finding(own, name)
            if count := int(chosen.sum()):
                finding = _finding(own, bound, samples, chosen, signal, per, misses)
                finding = _with_needs(finding, name, count, len(rows.episodes))
            findings.append(finding)
            residuals += chosen * (signal - np.nan_to_num(finding.mean) * per)
        used = [*rows.read, *filter(None, [constraint.by])]
        doubts += assumptions.dependence(rows, part, residuals, f"'{constraint.name}'", used)
        notes += assumptions.trend(rows, part, residuals, f"'{constraint.name}'")
    rewards, gain, gain_doubts = expected[0], None, list[str]()
    if reward_range:
        checked_range(reward_range, outcomes[..., 0].ravel())
    if trial.baseline is not None:
        if not np.isin(part.rows, (theirs := _eligible(trial.baseline, rows)).part.rows).all() or theirs.doubts:
            gain_doubts.append("the baseline was trained on some of these rows")
        others = _probabilities(trial.baseline, "baseline", rows, part, trial, gain_doubts, notes)
        gain = _gain(trial.baseline, probs, others, outcomes[..., 0], samples, reward_range, risks[1])
    if rows.names.unit:
        notes.append(UNITS.format(rows.names.unit, samples.positions.max() + 1, samples.largest))
    spread = float(np.linalg.norm(np.bincount(samples.positions, rewards - rewards.mean()))) / len(part)
    error = spread or one_more_event(rewards, reward_range, len(part))
    notes += [*gain_doubts, ASSUMED, *count_use(rows, trial.attempt)]
    figures = trial.request.confidence, len(part), float(rewards.mean()), error, tuple(findings)
    certificate = Certificate(*figures, (*doubts, *_copies(rows, part)), tuple(notes), improvement=gain)
    return Evidence(certificate, {"rows": rows.table.name}, bool(gain_doubts), rows.uses)


def require_held_out(rows: RowSet, part: Part) -> None:
    if len(part) < 2:
        raise InputError(f"a certificate needs at least 2 held-out rows, and {rows} has fewer. Raise held_out.")


def _eligible(given: Any, rows: RowSet) -> Eligible:
    origin = given.origin if isinstance(given, Policy) else None
    return eligible_episodes(origin, rows) if origin and "singles" in origin else Eligible(rows.held_out)


def _finding(
    constraint: Constraint,
    bound: Bound,
    samples: Samples,
    chosen: np.ndarray,
    signal: np.ndarray,
    per: np.ndarray,
    misses: np.ndarray,
) -> Finding:
    """Judge the `chosen` rows, from what the controller is expected to come to on each."""
    if constraint.per is not None:
        if bound.is_share and per[chosen].sum() < NEGLIGIBLE:
            signal, per = 0 * signal, 0 * per
        if span := constraint.episode_range:  # A unit with few rows has a sum near 0.
            constraint = replace(constraint, episode_range=(min(span[0], 0), max(span[1], 0)))
        signals, pers, draws = samples.sums(chosen, signal, per)
        interval = share_interval(signals, pers, bound.risks, draws) if bound.is_share else None
        return rate_finding(constraint, signals, pers, bound.risks, interval=interval)
    interval = samples.interval(signal, bound.span, bound.risks, chosen)
    interval = interval if bound.constraint.episode_range else interval._replace(method="approximate")
    mean, share = (float(each[chosen].mean()) for each in (signal, misses))
    finding, budget = finding_of(constraint, interval, mean, share), bound.constraint.budget
    if finding.verdict != "undecided":
        return finding
    residuals, sizes, _ = samples.sums(chosen, signal - mean, np.ones(len(signal)))
    radius, risk = interval.radius_toward(budget, mean), bound.risks[bound.constraint.sign < 0]
    needed = samples_to_decide(residuals / sizes.mean(), radius, abs(mean - budget), risk)
    return replace(finding, episodes_to_decide=needed)


def _with_needs(finding: Finding, group: str | None, count: int, total: int) -> Finding:
    """It rests on a `count` of held-out rows. Say how large a table would decide, where this one has a `total`."""
    needed = finding.episodes_to_decide
    cause = finding.cause or (MORE_ROWS.format(rounded(total * needed / count)) if needed else None)
    return replace(finding, cause=cause, group=group, group_episodes=None if group is None else count)


def _gain(
    baseline: Any,
    ours: np.ndarray,
    theirs: np.ndarray,
    rewards: np.ndarray,
    samples: Samples,
    reward_range: tuple[float, float] | None,
    risk: float,
) -> Improvement:
    low, high = reward_range or seen_span(rewards, float(rewards.mean()), 1)
    gains, everything = ((ours - theirs) * rewards).sum(1), np.ones(len(rewards), bool)
    lower, upper, method = samples.interval(gains, (low - high, high - low), Risks(risk, risk), everything)
    name, mean = f"the baseline {name_of(baseline)}", float((theirs * rewards).sum(1).mean())
    return Improvement(float(gains.mean()), lower, upper, method if reward_range else "approximate", name, mean)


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


def _probabilities(
    given: Any, role: str, rows: RowSet, part: Part, trial: Trial, doubts: list[str], notes: list[str]
) -> np.ndarray:
    """Return `[row, action]`, and add to the `doubts` and the `notes` what asking has raised."""
    name, choices = f"the {role} {name_of(given)}", Choices({"action": np.array(rows.choices, object)})
    choices.space = f"{rows.choices!s:.200}"
    if isinstance(given, Policy):
        return _of_policy(given, name, rows, part, trial)
    if hasattr(given, "fit") and hasattr(given, "predict"):
        chosen = _of_classifier(given, name, rows, part, choices)
    else:
        controller, acts = (
            own_controller(given, role, Interface(choices, [], lambda mask: None, None)),
            dict[Any, Act](),
        )
        timesteps = ((None, TimeStep(each, 0, None, np.empty(0))) for each in rows.observed(part.rows))
        with reseeded(controller.generators if trial.seed is not None else (), trial.seed or 0):
            chosen = controller.choose(acts, timesteps)
        doubts += filter(None, [controller.doubt()])
        notes += controller.notes
    return (chosen[:, None] == choices.logged).astype(float)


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
