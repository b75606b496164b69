"""Off-policy evaluation: the evidence that the held-out episodes of logs give of a controller."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpgpd_torch.certification import assumptions, conduct
from rpgpd_torch.certification.attempts import count_attempt
from rpgpd_torch.certification.behaviour import estimated_probabilities
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.certification.findings import WeightedEpisodes
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.certification.weighted import Samples, betting_lower
from rpgpd_torch.constraints import Constraint, Spending
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.earlier import earlier_judges, is_earlier
from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.origin import Judges, digest_of, judges_of
from rpgpd_torch.data.probabilities import unseen_error
from rpgpd_torch.data.signals import LoggedValues, signal_of_choices, signals_of
from rpgpd_torch.envs.reach import reseeded
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.controllers import Interface, name_of, own_controller
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.spaces.columns import Labels

# A larger weight is lowered to this, which can only widen a bound, so that sums of them stay finite.
LOG_OF_MOST = 200.0
# The chance that sound probabilities are called too small.
FALSE_ALARM = 1e-4

ASSUMED = (
    "it assumes that nothing outside the logged probabilities drove the logger's choices, that episodes do not affect "
    "each other, that the world has not changed, and that these episodes had no part in choosing the controller"
)
ESTIMATED = "the logs have no probabilities, so the logger's were estimated from the observations"
NO_DENSITY = "the logs have no densities of their continuous actions, so no episode can be weighted"
TOO_HEAVY = "the weights have a mean of {:.3g}, and it cannot pass 1. So the logged probabilities are too small"
CUT_SHORT = (
    "{:,} episodes were cut short before step {:,}. Each bound counts them as the worst, and no mean counts them. "
    "If a truncation is their true end, pass terminated=True"
)
UNSEEN = "no held-out episode is one that it could have played, so they give no means"
UNITS = "the episodes of one '{}' count as one sample. There are {:,}, and it assumes that none has over {:,} episodes"
ALIKE = (
    "episodes with the same '{0}' are alike in {1}, so they may not be independent. If it names a customer or the "
    "like, pass unit='{0}'. If it is only a trait of independent episodes, pass unit=False"
)
DRIFT = (
    "the latest episodes by '{}' differ from the earlier ones in {}, so the world has changed. Certify on recent rows"
)
TREND = "{} changes {}. If that is the order of events, name their time with time=, and the certificate tests it"


def held_out_evidence(
    given: Any,
    logs: Logs,
    constraints: Sequence[Constraint],
    horizon: int,
    trial: Trial,
    reward_range: tuple[float, float] | None,
) -> Evidence:
    """Weigh the held-out episodes by what the controller that is `given` would have done in them."""
    judges, confidence = _judges(given, logs), trial.request.confidence
    part = judges.part.up_to(horizon)
    are_whole = require_whole(logs, part, horizon, 2, "a certificate needs at least {} held-out episodes", "Raise")
    choices = _choices(given, logs)
    done, doubts, notes = _conduct(given, logs, choices, part, constraints, trial.seed)
    seen = LoggedValues(logs, _spellings(given, choices))
    weights, unweighted = _weights(logs, choices, part, done.chances)
    samples = Samples(part.samples, int(np.bincount(logs.episodes.samples).max()))
    facts = float(part.lengths.mean()), horizon, 1 - confidence, len(constraints)
    evidence = WeightedEpisodes(weights * are_whole, are_whole, samples, *facts)
    (returns, *totals), findings = part.totals(signals_of(logs, part, constraints, seen)).T, []
    # Chance that falls on actions which were never logged has no known signal.
    is_listed = horizon == 1 and done.by_choice is not None and done.by_choice.sum(1).min() > 1 - 1e-5
    for constraint, each in zip(constraints, totals, strict=True):
        known = signal_of_choices(seen, part, constraint, choices) if is_listed and choices else None
        if known is None or done.by_choice is None:
            finding, residuals = evidence.finding(constraint, each)
        else:
            finding, residuals = evidence.finding_of_choices(constraint, done.by_choice, known)
        findings.append(finding)
        doubts += _dependence(logs, part, residuals, f"'{constraint.name}'")
        notes += _trend(logs, part, residuals, f"'{constraint.name}'")
    if betting_lower(weights, FALSE_ALARM, samples) > 1 + 1e-4:
        doubts.append(TOO_HEAVY.format(weights.mean()))
    doubts += [*judges.doubts, *unweighted, *assumptions.unfinished_episodes(logs, part, horizon)]
    gain = evidence.improvement(returns, reward_range)
    unsure_gain = list(_dependence(logs, part, evidence.residuals(returns), "their return"))
    notes += [*judges.notes, *unsure_gain[: not doubts], *_remarks(logs, evidence)]
    notes += _count_use(logs, trial.attempt)
    certificate = Certificate(
        confidence,
        len(part),
        evidence.mean(returns),
        evidence.error(returns, reward_range),
        tuple(findings),
        tuple(doubts),
        tuple(notes),
        improvement=gain,
        effective_episodes=evidence.effective,
    )
    return Evidence(certificate, {"logs": logs.table.name}, bool(unsure_gain), logs.uses)


def require_whole(logs: Logs, part: Part, horizon: int, fewest: int, need: str, change: str) -> np.ndarray:
    """Return which episodes of the `part` are whole, unless they are too few."""
    are_whole = part.are_whole(horizon)
    if are_whole.sum() < fewest:
        advice = "If a truncation is the true end of an episode, pass terminated=True. Or else lower the horizon"
        raise InputError(
            f"{need.format(fewest)} that end, or reach the horizon of {horizon:,}. {logs} has {are_whole.sum()}. "
            f"{f'{change} held_out' if are_whole.all() else advice}."
        )
    return are_whole


def _count_use(logs: Logs, attempt: int) -> list[str]:
    """The uses of a file are counted in the user's state directory, so that another process goes on from there."""
    logs.uses = max(logs.uses + 1, attempt)
    if logs.arguments["source"] is None:
        return []
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))
    name = digest_of([np.array([logs.arguments["source"]], object), np.sort(logs.held_out.units)])
    try:
        (folder := home / "rpgpd" / name).mkdir(parents=True, exist_ok=True)
        logs.uses = count_attempt(folder, logs.uses - 1)
    except OSError as error:
        return [f"earlier processes' certificates from this file are not counted: {error}"]
    return []


def _judges(given: Any, logs: Logs) -> Judges:
    origin = given.origin if isinstance(given, Policy) else None
    if origin and is_earlier(origin):
        return earlier_judges(origin, logs, given.observations.space, given.actions.space)
    assumptions.require_episodes(logs)
    return judges_of(origin, logs) if origin else Judges(logs.held_out)


def _weights(logs: Logs, choices: Choices | None, part: Part, ours: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return each episode's importance weight, and any doubts of them. `ours` are the controller's probabilities."""

    def against(theirs: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.exp(part.totals(np.log(ours) - np.log(theirs[part.rows])).clip(max=LOG_OF_MOST))

    if logs.probabilities is None:
        if choices is None:
            return np.zeros(len(part)), [NO_DENSITY]
        return against(estimated_probabilities(logs, choices)), [ESTIMATED]
    # As far as an error that the table cannot show would explain a mean weight above 1, it is taken to.
    weights, least = against(logs.probabilities), against(logs.probabilities + unseen_error(logs.probabilities))
    if weights.mean() > max(least.mean(), 1):
        weights += (least - weights) * min((weights.mean() - 1) / (weights - least).mean(), 1)
    if logs.refutations is None:
        logs.refutations = list(assumptions.refuted_probabilities(logs))
    return weights, logs.refutations


def _dependence(logs: Logs, part: Part, residuals: np.ndarray, subject: str) -> Iterator[str]:
    """Yield the doubts that the episodes are independent samples of one world."""
    if (column := assumptions.shared_unit(logs, part, residuals)) is not None:
        yield ALIKE.format(column.name, subject)
    time = logs.names.time
    if time and assumptions.drifts(logs.table[time].quantities[part.first_rows], residuals, part.samples):
        yield DRIFT.format(time, subject)


def _trend(logs: Logs, part: Part, residuals: np.ndarray, subject: str) -> list[str]:
    """Without `time` it is only a remark, since a table may be sorted by anything."""
    for words, times in () if logs.names.time else assumptions.clocks(logs):
        if assumptions.drifts(times[part.first_rows], residuals, part.samples):
            return [TREND.format(subject, words)]
    return []


def _remarks(logs: Logs, evidence: WeightedEpisodes) -> Iterator[str]:
    if not evidence.are_whole.all():
        yield CUT_SHORT.format((~evidence.are_whole).sum(), evidence.horizon)
    if logs.names.unit:
        yield UNITS.format(logs.names.unit, evidence.samples.positions.max() + 1, evidence.samples.largest)
    if not evidence.effective:
        yield UNSEEN
    yield ASSUMED


def _spellings(given: Any, choices: Choices | None) -> Sequence[Any]:
    """Return, for each column of the actions, how the controller spells its values."""
    if isinstance(given, Policy):
        return [leaf.space.labels if isinstance(leaf.space, Labels) else () for leaf in given.actions.leaves]
    return choices.returned if choices else ()


def _choices(given: Any, logs: Logs) -> Choices | None:
    """A policy's actions need no list, if the logger's chances are known."""
    if isinstance(given, Policy) and (any(logs.continuous) or (logs.probabilities is not None and logs.longest > 1)):
        return None
    if any(logs.continuous):
        raise InputError(
            f"the logged actions ({', '.join(logs.actions)}) are continuous. They can judge a Policy that samples, "
            "given the logger's density as the probability. For a rule, group the actions into a few values."
        )
    return Choices(logs.actions)


def _conduct(
    given: Any, logs: Logs, choices: Choices | None, part: Part, constraints: Sequence[Constraint], seed: int | None
) -> tuple[conduct.Conduct, list[str], list[str]]:
    """Return it, with the doubts and the notes that asking has raised."""
    spending, spent = Spending(constraints), np.empty((len(part.rows), 0))
    if spending:
        spent = spending.running_totals(signals_of(logs, part, constraints), part.lengths)[0]
    if isinstance(given, Policy):
        name, totals = f"the {name_of(given)}", dict(zip(spending.names, spent.T, strict=True))
        return conduct.of_policy(given, name, logs, choices, part, totals), [], []
    assert choices is not None
    controller = own_controller(given, "controller", Interface(choices, spending.names, lambda mask: None, None))
    with reseeded(controller.generators if seed is not None else (), seed or 0):
        done = conduct.of_controller(controller, logs, choices, part, spent)
    doubt = controller.doubt()
    return done, [doubt] if doubt else [], list(controller.notes)
