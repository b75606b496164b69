"""Off-policy evaluation: the evidence that the held-out episodes of logs give of a controller."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rpgpd_torch.certification import assumptions
from rpgpd_torch.certification.behaviour import estimated_probabilities
from rpgpd_torch.certification.bounds import Interval, bounded_interval, rounded, seen_span
from rpgpd_torch.certification.certificate import (
    Certificate,
    Finding,
    Improvement,
    absent_finding,
    checked_range,
    counted,
    finding_of,
)
from rpgpd_torch.certification.doubly_robust import MOST_FITTED, DoublyRobust, control_variates
from rpgpd_torch.certification.held_out import HeldOut
from rpgpd_torch.certification.likelihoods import Advance, Likelihoods, of_controller, of_policy
from rpgpd_torch.certification.rates import Risks, rate_finding
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.certification.weighted import FEWEST, Weighted, deciding_risk
from rpgpd_torch.constraints import Constraint, Spending
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.earlier import earlier_eligible, is_earlier
from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.probabilities import every_probability, unseen_error
from rpgpd_torch.data.signals import LoggedValues, known_for_choices, outcomes_of, signals_of, totals_of
from rpgpd_torch.data.split import Eligible, eligible_episodes
from rpgpd_torch.envs.lowering import Budget, Lowering
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.policy import Policy, name_of
from rpgpd_torch.spaces.columns import Labels

# A larger weight is lowered to this, which can only widen a bound, so that sums of them stay finite.
LOG_OF_MOST = 200.0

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
SAME_LOGGER = "that counts held-out episodes of the same logger"
SELDOM = (
    "the logs show too little of what it does ({:.0%} of its episodes, by the mean weight). Try it on a simulator, or "
    "log with a policy that takes its actions more often"
)


class HeldOutLogs(HeldOut):
    """Weighs the held-out episodes by what the controller that is `given` would have done in them.

    Attributes:
        weighted: Its weights are 0 for the episodes that were cut short.
        robust: The narrower bounds of one step, if the behaviour policy's probability of every action is known.
        probs: The controller's `by_choice`, as in `Likelihoods`.
        other_risk: Of each end that shows no budget to be kept: one of each budget's, and two of the gain's. Those have
            half of all the risk.
    """

    key, noun = "logs", "episodes"
    assumed = (
        "it assumes that nothing outside the logged probabilities drove the logger's choices, that episodes do not "
        "affect each other, that the world has not changed, and that these episodes had no part in choosing the "
        "controller"
    )

    def __init__(self, given: Any, logs: Logs, lowering: Lowering, horizon: int, trial: Trial) -> None:
        eligible = _eligible(given, logs)
        super().__init__(logs, eligible._replace(part=eligible.part.up_to(horizon)), trial)
        self.logs, self.lowering, self.horizon = logs, lowering, horizon
        self.are_whole, self.choices = require_held_out(logs, self.part, horizon), _choices(given, logs)
        self.risk, self.budgets = 1 - self.confidence, len(lowering.constraints)
        self.other_risk = self.risk / (2 if self.budgets else 1) / (self.budgets + 2)

        with trial.progress.of_held_out(len(self.part), len(self.part.rows)) as advance:
            done = self._ask(given, "controller", self.choices, self.part, advance, self.doubts)
        weights, doubts = _weights(logs, self.choices, self.part, done.probs)
        if Weighted(weights, self.samples).are_too_heavy:
            self.doubts.append(TOO_HEAVY.format(weights.mean()))
        self.doubts += [*doubts, *assumptions.unfinished_episodes(logs, self.part, horizon)]
        self.seen = LoggedValues(logs, _spellings(given, self.choices))
        self.weighted = Weighted(weights * self.are_whole, self.samples)
        self.probs = done.by_choice if horizon == 1 else None
        self.robust = self._doubly_robust(given)

    def evidence(self, reward_range: tuple[float, float] | None) -> Evidence:
        weighted, totals = self.weighted, totals_of(self.logs, self.part, self.lowering, self.seen)
        for column, each in zip(self.lowering.columns, totals[self.are_whole].T[1:], strict=True):
            column.check_totals(each)
        findings = tuple(each for at in range(len(self.lowering.stated)) for each in self._findings(at, totals))
        returns = totals[:, 0]
        gain = self._improvement(returns, reward_range)
        if not self.are_whole.all():
            self.notes.append(CUT_SHORT.format((~self.are_whole).sum(), self.horizon))
        if not weighted.effective:
            self.notes.append(UNSEEN)
        figures = self.confidence, len(returns), weighted.mean(returns), weighted.error(returns, reward_range), findings
        return self.with_remarks(Certificate(*figures, improvement=gain, effective_episodes=weighted.effective))

    def _ask(
        self, given: Any, role: str, choices: Choices | None, part: Part, advance: Advance, doubts: list[str]
    ) -> Likelihoods:
        logs, spending, spent = self.logs, Spending(self.lowering.stated), np.empty((len(part.rows), 0))
        if spending:
            spent = spending.running_totals(signals_of(logs, part, self.lowering.stated), part.lengths)[0]
        if isinstance(given, Policy):
            return of_policy(given, logs, choices, part, dict(zip(spending.names, spent.T, strict=True)), advance)
        assert choices is not None
        with self.asking(given, role, choices, spending.names, doubts) as controller:
            return of_controller(controller, logs, choices, part, spent, advance)

    def _doubly_robust(self, given: Any) -> DoublyRobust | None:
        """Its critic and its pilot come from the first steps of other units' episodes."""
        logs, choices, rows = self.logs, self.choices, self.part.rows
        if self.probs is None or choices is None or (behaviour := every_probability(logs, choices)) is None:
            return None
        apart = np.flatnonzero(~np.isin(logs.episodes.units, self.part.units))
        others, pilot = logs.episodes.take(apart[:MOST_FITTED]).up_to(1), np.empty(0)
        if not isinstance(logs.names.probability, str | dict):
            pilot = 1 / behaviour[0]
        elif len(others):
            done = self._ask(given, "controller", choices, others, lambda steps: None, [])
            pilot = done.probs / behaviour[others.rows, choices.logged[others.rows]]
        if len(others):
            outcomes = outcomes_of(logs, others, self.lowering, self.seen)
            predicted = control_variates(logs, choices, others.rows, outcomes, rows)
        else:  # Each budget is its own forecast.
            pairs = [(0.0, 0.0) if each.per else (each.on_the_mean().budget, 1.0) for each in self.lowering.stated]
            predicted = np.tile(np.r_[0.0, np.ravel(pairs)], (len(rows), len(choices), 1))
        logged = behaviour[rows], choices.logged[rows]
        return DoublyRobust(self.weighted.weights, self.samples, self.probs, *logged, pilot, predicted)

    def _findings(self, at: int, totals: np.ndarray) -> Iterator[Finding]:
        """Judge the stated constraint at that position, in each of its groups."""
        constraint, known, residuals = self.lowering.stated[at], None, np.zeros(len(totals))
        bounds = self.robust.of_signals(slice(1 + 2 * at, 3 + 2 * at)) if self.robust else self.weighted
        if self.probs is not None and self.choices:
            known = known_for_choices(self.seen, self.part, constraint, self.choices)
        for budget in self.lowering.budgets_of(constraint, totals):
            own = bounds.among(budget.inside)
            if not (count := len(own.weights)):
                yield absent_finding(budget.constraint, budget.group)
                continue
            if budget.group and own.are_too_heavy:
                self.doubts.append(FOLLOWS_ACTIONS.format(budget.group, own.weights.mean()))
            finding, found = self._of_choices(budget, own, known) if known else self._of_weights(budget, own)
            residuals[budget.inside] = found * (count / len(totals))
            yield finding.in_group(budget.group, count, len(self.part.rows))
        self.test_residuals(constraint.name, residuals)

    def _of_weights(self, budget: Budget, own: Weighted) -> tuple[Finding, np.ndarray]:
        """Return a finding, and what each of its episodes adds to the error of its mean."""
        constraint, totals = budget.constraint, budget.signal[budget.inside]
        if budget.per is None:
            values = counted(constraint, totals)
            interval = own.interval(values, self._span(constraint, values), self._risks(constraint))
            finding = _of_mean(constraint, interval, own.mean(values), own.mean(constraint.beyond(totals)), len(totals))
            residuals = own.residuals(values)
        else:
            finding, residuals = self._of_rate(constraint, own, totals, budget.per[budget.inside])
        # Where the logs show too little of the controller, more would not decide. A group may just be small.
        is_small = constraint.by is not None and own.effective < FEWEST and finding.episodes_to_decide
        if finding.verdict == "undecided" and own.are_too_light and not is_small:
            finding = replace(finding, episodes_to_decide=None, cause=SELDOM.format(min(own.weights.mean(), 1.0)))
        if self.probs is not None and not self.robust and finding.episodes_to_decide:
            finding = replace(finding, cause=f"{finding.cause}. Also, {EVERY_PROBABILITY}")
        return finding, residuals

    def _of_choices(self, budget: Budget, own: Weighted, known: list[np.ndarray]) -> tuple[Finding, np.ndarray]:
        """Likewise where a signal and any `per` are `known` for every action, `[episode, action]`: without weights."""
        assert self.probs is not None
        constraint, probs, signals = budget.constraint, self.probs[budget.inside], known[0][budget.inside]
        constraint.check_totals(signals[probs > 0])
        values, even = (probs * counted(constraint, signals)).sum(1), Weighted(np.ones(len(probs)), own.samples)
        if budget.per is not None:
            constraint.check_per((pers := known[1][budget.inside])[probs > 0])
            return self._of_rate(constraint, even, values, (probs * pers).sum(1))
        span, risks = self._span(constraint, signals), self._risks(constraint)
        if self.samples.largest > 1:
            interval = even.interval(values, span, risks)
        else:
            shuffled = np.random.default_rng(0).permutation(values)
            below, above = (bounded_interval(shuffled, span, each) for each in risks)
            interval = below._replace(upper=above.upper)
        misses = float((probs * constraint.beyond(signals)).sum(1).mean())
        return _of_mean(constraint, interval, float(values.mean()), misses, len(values)), even.residuals(values)

    def _of_rate(
        self, constraint: Constraint, own: Weighted, totals: np.ndarray, per: np.ndarray
    ) -> tuple[Finding, np.ndarray]:
        finding = rate_finding(constraint, totals, per, self._risks(constraint), self.horizon, own.rate, own.weights)
        finding = replace(finding, cause=finding.cause or (SAME_LOGGER if finding.episodes_to_decide else None))
        return finding, np.nan_to_num(own.weights * (totals - finding.mean * per) / (own.weights @ per or 1.0))

    def _span(self, constraint: Constraint, values: np.ndarray) -> tuple[float, float]:
        judged = constraint.on_the_mean()
        return judged.episode_range or seen_span(values, judged.budget, self.horizon)

    def _risks(self, constraint: Constraint) -> Risks:
        return Risks.of(constraint, deciding_risk(self.risk, self.budgets), self.other_risk)

    def _improvement(self, returns: np.ndarray, reward_range: tuple[float, float] | None) -> Improvement:
        """It is over the baseline, or else over the behaviour policy, whose weights are all 1."""
        logs, part, given, ours = self.logs, self.part, self.trial.baseline, self.weighted
        self.gain_doubts += list(assumptions.dependence(logs, part, ours.residuals(returns), "their return"))[:1]
        name, weights, probs = "the logger", np.ones(len(part)), self.robust.behaviour if self.robust else None
        if given is not None:
            name, choices = f"the baseline {name_of(given)}", _choices(given, logs)
            self.test_baseline(_eligible(given, logs))
            with self.trial.progress.of_held_out(len(part), len(part.rows)) as advance:
                done = self._ask(given, "baseline", choices, part, advance, self.gain_doubts)
            weights, probs = _weights(logs, choices, part, done.probs)[0], done.by_choice
        theirs, whole = Weighted(weights * self.are_whole, self.samples), returns[self.are_whole]
        span = checked_range(reward_range, whole) if reward_range else seen_span(whole, whole[0], self.horizon)
        if self.robust and probs is not None:
            lower, upper, method = self.robust.robust_gain(probs, returns, span, self.other_risk)
        else:
            lower, upper, method = ours.gain(theirs.weights, returns, span, self.other_risk)
        gain = float(np.clip(ours.mean(returns) - theirs.mean(returns), lower, upper))
        method = method if reward_range else "approximate"
        return Improvement(gain, float(lower), float(upper), method, name, theirs.mean(returns))


def _of_mean(constraint: Constraint, interval: Interval, mean: float, misses: float, count: int) -> Finding:
    """The whole width of a bound from logs is taken to shrink with the root of the `count` of episodes."""
    budget, mean = constraint.on_the_mean().budget, float(np.clip(mean, *interval[:2]))
    finding = finding_of(constraint, interval, mean, misses)
    if finding.verdict != "undecided" or mean == budget or math.isnan(mean):
        return finding
    needed = rounded(1.2 * count * (interval.radius_toward(budget, mean) / (mean - budget)) ** 2)
    return replace(finding, episodes_to_decide=needed, cause=SAME_LOGGER if needed else None)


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
