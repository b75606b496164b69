"""Off-policy evaluation: the evidence that the held-out episodes of logs give of a controller."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from rpgpd_torch.certification import assumptions
from rpgpd_torch.certification.attempts import count_attempt
from rpgpd_torch.certification.behaviour import estimated_probabilities
from rpgpd_torch.certification.certificate import Certificate, Finding, absent_finding
from rpgpd_torch.certification.doubly_robust import MOST_FITTED, DoublyRobust, control_variates
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.certification.weighted import Baseline, Bounds, Samples, WeightedEpisodes, betting_lower
from rpgpd_torch.constraints import Constraint, Spending
from rpgpd_torch.data.choices import Choices, positions_in
from rpgpd_torch.data.earlier import earlier_eligible, is_earlier
from rpgpd_torch.data.logs import Logs, Part, SplitTable
from rpgpd_torch.data.probabilities import every_probability, unseen_error
from rpgpd_torch.data.signals import LoggedValues, known_for_choices, outcomes_of, signals_of, totals_of
from rpgpd_torch.data.spaces import by_leaf, entries_of, takes_values, values_of
from rpgpd_torch.data.split import Eligible, digest_of, eligible_episodes
from rpgpd_torch.envs.actors import Act, Controller, TimeStep
from rpgpd_torch.envs.lowering import Budget, Lowering
from rpgpd_torch.envs.reach import reseeded
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.controllers import Interface, own_controller
from rpgpd_torch.policy.episode import columns_of
from rpgpd_torch.policy.outputs import probs_of
from rpgpd_torch.policy.policy import Policy, name_of
from rpgpd_torch.spaces.columns import Labels, plain
from rpgpd_torch.spaces.leaves import leaves_of

# A larger weight is lowered to this, which can only widen a bound, so that sums of them stay finite.
LOG_OF_MOST = 200.0
# The risk that sound probabilities are called too small.
FALSE_ALARM = 1e-4
# The steps that a policy is asked about at once.
CHUNK = 10_000

Advance = Callable[[int], None]
"""Shows that a controller has been asked about that many more steps."""

ASSUMED = (
    "it assumes that nothing outside the logged probabilities drove the logger's choices, that episodes do not affect "
    "each other, that the world has not changed, and that these episodes had no part in choosing the controller"
)
ESTIMATED = "the logs have no probabilities, so the logger's were estimated from the observations"
NO_DENSITY = "the logs have no densities of their continuous actions, so no episode can be weighted"
TOO_HEAVY = "the weights have a mean of {:.3g}, and it cannot pass 1. So the logged probabilities are too small"
FOLLOWS_ACTIONS = "the weights in the group '{}' have a mean of {:.3g}. So the actions bear on who is in it"
CUT_SHORT = (
    "{:,} episodes were cut short before step {:,}. Each bound counts them as the worst, and no mean counts them. "
    "If a truncation is their true end, pass terminated=True"
)
UNSEEN = "no held-out episode is one that it could have played, so they give no means"
EVERY_PROBABILITY = (
    "the bounds must allow for actions that the logger never takes, which widens them. Log its probability of every "
    "action, and pass probability={action: column}"
)
UNITS = "the episodes of one '{}' count as one sample. There are {:,}, and it assumes that none has over {:,} episodes"


class Likelihoods(NamedTuple):
    """What a controller would have done at the steps of a `Part`.

    Attributes:
        probs: `[step]`, its probability of the logged action, or its density.
        by_choice: `[step, action]`, its probability of each of the `Choices`. Only for episodes of one step.
    """

    probs: np.ndarray
    by_choice: np.ndarray | None

    @property
    def is_listed(self) -> bool:
        """Whether no probability falls on actions that were never logged, which have no known signal."""
        return self.by_choice is not None and bool(self.by_choice.sum(1).min() > 1 - 1e-5)


def held_out_evidence(
    given: Any,
    logs: Logs,
    lowering: Lowering,
    horizon: int,
    trial: Trial,
    reward_range: tuple[float, float] | None,
) -> Evidence:
    """Weigh the held-out episodes by what the controller that is `given` would have done in them."""
    eligible, confidence = _eligible(given, logs), trial.request.confidence
    part = eligible.part.up_to(horizon)
    are_whole = require_held_out(logs, part, horizon)
    choices = _choices(given, logs)
    with trial.progress.of_held_out(len(part), len(part.rows)) as advance:
        done, doubts, notes = _likelihoods(
            given, "controller", logs, choices, part, lowering.stated, trial.seed, advance
        )
    seen = LoggedValues(logs, _spellings(given, choices))
    weights, unweighted = _weights(logs, choices, part, done.probs)
    samples = Samples(part.samples, int(np.bincount(logs.episodes.samples).max()))
    totals = totals_of(logs, part, lowering, seen)
    facts = float(part.lengths.mean()), horizon, 1 - confidence, len(lowering.constraints)
    evidence = WeightedEpisodes(weights * are_whole, are_whole, samples, *facts)
    for column, each in zip(lowering.columns, totals[are_whole].T[1:], strict=True):
        column.check_totals(each)
    returns, findings = totals[:, 0], []
    is_listed = horizon == 1 and done.is_listed
    robust, predicted = None, np.empty((len(part), 0, 1 + 2 * len(lowering.stated)))
    if is_listed and choices and done.by_choice is not None:
        robust = _doubly_robust(given, logs, choices, part, done.by_choice, samples, lowering, trial)
        predicted = _predictions(seen, choices, part, lowering) if robust else predicted
    for at, constraint in enumerate(lowering.stated):
        known = known_for_choices(seen, part, constraint, choices) if is_listed and choices else None
        # The groups are tested together, since each test has its own false alarms.
        residuals = np.zeros(len(part))
        for budget in lowering.budgets_of(constraint, totals):
            bounds = _bounds(robust, budget, predicted[..., 1 + 2 * at : 3 + 2 * at]) if robust else None
            finding, residuals[budget.inside] = _judged(budget, evidence, done.by_choice, known, bounds)
            if is_listed and not (robust or known) and finding.episodes_to_decide:
                finding = replace(finding, cause=f"{finding.cause}. Also, {EVERY_PROBABILITY}")
            findings.append(finding)
            if budget.group and _are_too_heavy(evidence.among(budget.inside)):
                doubts.append(FOLLOWS_ACTIONS.format(budget.group, weights[budget.inside].mean()))
        doubts += assumptions.dependence(logs, part, residuals, f"'{constraint.name}'")
        notes += assumptions.trend(logs, part, residuals, f"'{constraint.name}'")
    if _are_too_heavy(replace(evidence, weights=weights)):
        doubts.append(TOO_HEAVY.format(weights.mean()))
    doubts += [*eligible.doubts, *unweighted, *assumptions.unfinished_episodes(logs, part, horizon)]
    unsure_gain = list(assumptions.dependence(logs, part, evidence.residuals(returns), "their return"))[:1]
    baseline, theirs = Baseline("the logger", np.ones(len(part))), robust.behaviour if robust else None
    if trial.baseline is not None:
        baseline, theirs = _baseline(logs, part, lowering.stated, trial, unsure_gain)
    bounds = partial(robust.gain, predicted[..., 0], theirs) if robust and theirs is not None else None
    gain = evidence.improvement(returns, reward_range, baseline, bounds)
    notes += [*eligible.notes, *([] if doubts else unsure_gain)]
    notes += [*_remarks(logs, evidence), *count_use(logs, trial.attempt)]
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


def _doubly_robust(
    given: Any,
    logs: Logs,
    choices: Choices,
    part: Part,
    probs: np.ndarray,
    samples: Samples,
    lowering: Lowering,
    trial: Trial,
) -> DoublyRobust | None:
    """Return None unless the behaviour policy's probability of every action is known."""
    if (behaviour := every_probability(logs, choices)) is None:
        return None
    pilot = np.empty(0)
    if not isinstance(logs.names.probability, str | dict):
        pilot = 1 / behaviour[0]
    elif len(others := _others(logs, part)):
        done, *_ = _likelihoods(given, "controller", logs, choices, others, lowering.stated, trial.seed, lambda _: None)
        pilot = done.probs / behaviour[others.rows, choices.logged[others.rows]]
    return DoublyRobust(probs, behaviour[part.rows], choices.logged[part.rows], pilot, samples)


def _predictions(seen: LoggedValues, choices: Choices, part: Part, lowering: Lowering) -> np.ndarray:
    """Return `[episode, action, signal]`, as in `outcomes_of`. With no rows to fit, each budget is its own forecast."""
    if len(fitted := _others(seen.logs, part)):
        return control_variates(
            seen.logs, choices, fitted.rows, outcomes_of(seen.logs, fitted, lowering, seen), part.rows
        )
    pairs = [(0.0, 0.0) if each.per else (each.on_the_mean().budget, 1.0) for each in lowering.stated]
    return np.tile(np.r_[0.0, np.ravel(pairs)], (len(part), len(choices), 1))


def _others(logs: Logs, part: Part) -> Part:
    """Return the first steps of some episodes that share no unit with the `part`."""
    return logs.episodes.take(np.flatnonzero(~np.isin(logs.episodes.units, part.units))[:MOST_FITTED]).up_to(1)


def _bounds(robust: DoublyRobust, budget: Budget, predicted: np.ndarray) -> Bounds:
    """`predicted` has the budget's signal and its `per`."""
    own, predicted = robust.among(budget.inside), predicted[budget.inside]
    return partial(own.interval, predicted[..., 0]) if budget.per is None else partial(own.rate, predicted)


def _baseline(
    logs: Logs, part: Part, constraints: Sequence[Constraint], trial: Trial, doubts: list[str]
) -> tuple[Baseline, np.ndarray | None]:
    """Return it with its probability of every action, if those are all listed. Add to the `doubts` of the gain."""
    given, choices = trial.baseline, _choices(trial.baseline, logs)
    if (own := _eligible(given, logs)).doubts or not np.isin(part.rows, own.part.rows).all():
        doubts.append("the baseline was trained on some of these episodes")
    with trial.progress.of_held_out(len(part), len(part.rows)) as advance:
        done, raised, _ = _likelihoods(given, "baseline", logs, choices, part, constraints, trial.seed, advance)
    doubts += raised
    baseline = Baseline(f"the baseline {name_of(given)}", _weights(logs, choices, part, done.probs)[0])
    return baseline, done.by_choice if done.is_listed else None


def _judged(
    budget: Budget,
    evidence: WeightedEpisodes,
    probs: np.ndarray | None,
    known: list[np.ndarray] | None,
    bounds: Bounds | None,
) -> tuple[Finding, np.ndarray]:
    """Return a finding, and the residuals of its own episodes. `probs` and what is `known` are `[episode, action]`."""
    constraint, inside = budget.constraint, budget.inside
    own, totals = evidence.among(inside), budget.signal[inside]
    if not len(totals):
        return absent_finding(constraint, budget.group), totals
    if known is None or probs is None:
        finding, residuals = (
            own.finding(constraint, totals, bounds)
            if budget.per is None
            else own.finding_of_rate(constraint, totals, budget.per[inside], bounds)
        )
    elif budget.per is None:
        finding, residuals = own.finding_of_choices(constraint, probs[inside], known[0][inside])
    else:
        constraint.check_totals(known[0][probs > 0])
        constraint.check_per(known[1][probs > 0])
        signal, per = ((probs * each).sum(1)[inside] for each in known)
        finding, residuals = own.finding_of_rate(constraint, signal, per, weighted=False)
    episodes = len(evidence.weights)
    return finding.in_group(budget.group, len(totals), episodes * evidence.length), residuals * (len(totals) / episodes)


def _are_too_heavy(evidence: WeightedEpisodes) -> bool:
    return betting_lower(evidence.weights, FALSE_ALARM, evidence.samples) > 1 + 1e-4


def require_held_out(logs: Logs, part: Part, horizon: int) -> np.ndarray:
    """Return which episodes of the `part` are whole, unless they are too few for a certificate."""
    return require_whole(logs, part, horizon, 2, "a certificate needs at least {} held-out episodes", "Raise")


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


def count_use(logs: SplitTable, attempt: int) -> list[str]:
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


def _eligible(given: Any, logs: Logs) -> Eligible:
    origin = given.origin if isinstance(given, Policy) else None
    if origin and is_earlier(origin):
        return earlier_eligible(origin, logs, given.observations.space, given.actions.space)
    assumptions.require_episodes(logs)
    return eligible_episodes(origin, logs) if origin else Eligible(logs.held_out)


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
    """A policy's actions need no list, if the behaviour policy's probabilities are known."""
    if isinstance(given, Policy) and (any(logs.continuous) or (logs.probabilities is not None and logs.longest > 1)):
        return None
    if any(logs.continuous):
        raise InputError(
            f"the logged actions ({', '.join(logs.actions)}) are continuous. They can judge a Policy that samples, "
            "given the logger's density as the probability. For a rule, group the actions into a few values."
        )
    return Choices(logs.actions)


def _likelihoods(
    given: Any,
    role: str,
    logs: Logs,
    choices: Choices | None,
    part: Part,
    constraints: Sequence[Constraint],
    seed: int | None,
    advance: Advance,
) -> tuple[Likelihoods, list[str], list[str]]:
    """Return them, with the doubts and the notes that asking has raised."""
    spending, spent = Spending(constraints), np.empty((len(part.rows), 0))
    if spending:
        spent = spending.running_totals(signals_of(logs, part, constraints), part.lengths)[0]
    if isinstance(given, Policy):
        name, totals = f"the {name_of(given)}", dict(zip(spending.names, spent.T, strict=True))
        return _of_policy(given, name, logs, choices, part, totals, advance), [], []
    assert choices is not None
    controller = own_controller(given, role, Interface(choices, spending.names, lambda mask: None, None))
    with reseeded(controller.generators if seed is not None else (), seed or 0):
        done = _of_controller(controller, logs, choices, part, spent, advance)
    doubt = controller.doubt()
    return done, [doubt] if doubt else [], list(controller.notes)


def _of_controller(
    controller: Controller, logs: Logs, choices: Choices, part: Part, spent: np.ndarray, advance: Advance
) -> Likelihoods:
    """Ask at each step until it departs from the log. If it draws its actions, a draw stands for their probability."""
    chosen, acts, observation_at = np.full(len(part.rows), -1), dict[Any, Act](), LoggedValues(logs).observation
    for start, length in zip(part.starts.tolist(), part.lengths.tolist(), strict=True):
        for at in range(start, start + length):
            timestep = TimeStep(observation_at(part.rows[at]), at - start, None, spent[at])
            chosen[at] = controller.choose(acts, [(None, timestep)])[0]
            if chosen[at] != choices.logged[part.rows[at]]:
                break
        advance(length)
    by_choice = 1.0 * (chosen[:, None] == np.arange(len(choices))) if len(chosen) == len(part) else None
    return Likelihoods((chosen == choices.logged[part.rows]).astype(float), by_choice)


def _of_policy(
    policy: Policy,
    name: str,
    logs: Logs,
    choices: Choices | None,
    part: Part,
    spent: dict[str, np.ndarray],
    advance: Advance,
) -> Likelihoods:
    """`spent` has each budget's total before each step."""
    seen = _columns(logs, "observation", policy.observations.space, name)
    logged = entries_of(policy.actions.space, _columns(logs, "action", policy.actions.space, name))
    done, probs = logged[part.rows], np.zeros(len(part.rows))
    listed = choices if len(probs) == len(part) and len(logs.actions) == 1 else None
    by_choice = np.zeros((len(part), len(listed))) if listed else None
    order, extremes = np.argsort(part.stages, kind="stable"), (logged.min(0), logged.max(0))

    def observed(steps: np.ndarray) -> list[Any]:
        return values_of(policy.observations.space, (each[part.rows[steps]] for each in seen))

    def taken(entries: np.ndarray) -> list[Any]:
        """An action that the policy cannot take ends the episode's weight, so its nearest will do."""
        return policy.actions.values(policy.actions.nearest(entries))

    for stage, at_stage in enumerate(np.split(order, np.bincount(part.stages).cumsum()[:-1])):
        for steps in np.split(at_stage, range(CHUNK, len(at_stage), CHUNK)):
            totals = {key: each[steps] for key, each in spent.items()}
            earlier = [steps - age for age in range(min(stage, policy.history - 1), 0, -1)]
            pairs = [zip(observed(each), taken(done[each]), strict=True) for each in earlier]
            pasts = zip(*pairs, strict=True) if pairs else [()] * len(steps)
            named = policy.distribution(observed(steps), stage, totals=totals, history=pasts)
            probs[steps] = probs_of(policy.actions, named, done[steps], extremes)
            if listed and by_choice is not None:
                entries = entries_of(policy.actions.space, [np.array(listed.values(), object)])
                options = (np.full((len(steps), 1), each) for each in entries)
                by_choice[steps] = np.stack([probs_of(policy.actions, named, each) for each in options], axis=1)
            advance(len(steps))
    return Likelihoods(probs, by_choice)


def _columns(logs: Logs, role: str, space: Space, name: str) -> list[np.ndarray]:
    """Return them in the `space`'s order. They are matched by name or, unless it has named parts, in their own."""
    columns, leaves = logs.observations if role == "observation" else logs.actions, list(leaves_of(space))
    by_name = {_bare(key, role): key for key in columns}
    wanted, keys = [_bare(each, role) for each in columns_of(role, leaves)], list(columns)
    if sorted(wanted) == sorted(by_name):
        keys = [by_name[each] for each in wanted]
    elif len(keys) != len(wanted) or any(isinstance(key, str) for leaf in leaves for key in leaf.path):
        raise InputError(f"the {role} of {name} has the entries {wanted!s:.200}, but the logs have {keys!s:.200}.")
    found = []
    for leaf, own in by_leaf(space, keys):
        found += [columns[key] if takes_values(leaf.space) else logs.table[key].numbers for key in own]
        is_strict = role == "observation" and isinstance(leaf.space, Labels) and leaf.space.unknown is None
        if is_strict and (unseen := positions_in(leaf.space, found[-1]) < 0).any():
            raise logs.table[own[0]].fault(unseen, "is {!r}, a category that the policy has never seen")
    return found


def _bare(column: str, role: str) -> str:
    return plain(column).removeprefix(f"{role}.")
