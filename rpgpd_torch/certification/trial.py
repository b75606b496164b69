"""A trial: its request, its plan, and rolling out fresh episodes until every budget is decided."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from rpgpd_torch.certification import bounds
from rpgpd_torch.certification.causes import Advice, Experience
from rpgpd_torch.certification.certificate import (
    Certificate,
    Comparison,
    Finding,
    Improvement,
    absent_finding,
    checked_range,
    finding_of,
)
from rpgpd_torch.certification.rates import Risks, rate_finding, rate_interval
from rpgpd_torch.certification.weighted import Samples, Weighted
from rpgpd_torch.config.schema import CertificateConfig
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.envs.lowering import Budget, Lowering
from rpgpd_torch.progress import Progress
from rpgpd_torch.spaces.observations import Indexer

MOST_LOOKS = 7
FIRST_LOOK = 1000
# Training aims a few of its own standard errors inside each budget, so deciding takes about as many episodes
# as training had. An open-ended trial may take this many times more. A network aims further inside.
TABLE_TRIAL = 12
NETWORK_TRIAL = 4
# However short training was, a trial may take this many episodes, as far as they fit in this many steps.
LEAST_EPISODES = 4000
LEAST_STEPS = 400_000
# The policy's episodes may be far longer than training's were, so the steps are limited too, as a multiple of its.
MOST_STEPS = 25
# Where nothing is known of training, a trial may take this many times those steps, and its square times those episodes.
UNKNOWN_TRIAL = 4
# Where a reset is one sample, a trial may always take the first of these numbers of resets, and the second as far as
# they fit in this many calls of step(). Its first look has at least the first.
FEWEST_RESETS = 16
LEAST_RESETS = 256
LEAST_CALLS = 32_000
# The most samples, and steps at full length, that are held in memory at once.
CHUNK = 2000
CHUNK_STEPS = 4_000_000
# About how many bins a finding's histogram has.
BINS = 40

UNBOUNDED_FAILURE = "episodes failed, and without an episode_range for '{}' there is no worst total to count them as"


class Outcomes(NamedTuple):
    """What a trial keeps of some episodes.

    Attributes:
        totals: `[episode, signal]`. Signal 0 is the reward. They are NaN for an episode that failed.
        lowest, highest: `[signal]`, over the single steps.
    """

    totals: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    steps: int

    def then(self, later: "Outcomes") -> "Outcomes":
        lowest, highest = np.minimum(self.lowest, later.lowest), np.maximum(self.highest, later.highest)
        return Outcomes(np.concatenate([self.totals, later.totals]), lowest, highest, self.steps + later.steps)


Play = Callable[[int], Outcomes]


class PairedBaseline(NamedTuple):
    """A baseline, whose episodes have the same seeds, in the same order, as those that it is compared with."""

    roll_out: Play
    compare: Comparison


class Evidence(NamedTuple):
    """What a source's episodes say of a controller.

    Attributes:
        certificate: Its bounds, doubts and notes.
        subject: What the source adds to the certificate's `subject`.
        is_gain_in_doubt: Whether something that does not void the budgets' bounds voids those of the gain.
        uses: How many certificates these same episodes have given, with this one.
    """

    certificate: Certificate
    subject: dict[str, Any]
    is_gain_in_doubt: bool = False
    uses: int = 1


@dataclass(frozen=True)
class Trial:
    """One request for a certificate.

    Attributes:
        draws: What fresh episodes follow from.
        seed: The one that the user gave, if any.
        baseline: A controller to compare with, as the user gave it.
        cached: Whether a policy's encoder is costly, and should see each distinct observation once.
    """

    request: CertificateConfig
    draws: np.random.SeedSequence
    seed: int | None
    training: Experience
    device: torch.device
    progress: Progress
    advice: Advice
    baseline: Any = None
    cached: bool = False
    attempt: int = 1

    def run(
        self,
        roll_out: Play,
        spec: EnvironmentSpec,
        reward_range: tuple[float, float] | None,
        per_sample: int = 1,
        paired: PairedBaseline | None = None,
    ) -> Certificate:
        """Plan it and play it, showing its progress."""
        plan = plan_trial(self.request, self.training, spec.horizon, isinstance(spec.observations, Indexer), per_sample)
        with self.progress.of_trial(plan.looks[-1]) as advance:

            def shown(episodes: int) -> Outcomes:
                outcomes = roll_out(episodes)
                advance(episodes)
                return outcomes

            jumps = [each.jump for each in self.training.records]
            return run_trial(shown, spec.lowering, plan, jumps, paired, reward_range)


@dataclass(frozen=True)
class Plan:
    """When a trial looks at its results. This is fixed before any episode is played.

    Attributes:
        looks: Numbers of episodes, rising.
        most_steps: The trial does not go on to a look that would take more steps than this.
        per_sample: How many consecutive episodes may depend on each other, and so count as one sample.
    """

    looks: Sequence[int]
    confidence: float
    horizon: int
    most_steps: float = math.inf
    per_sample: int = 1


def plan_trial(
    request: CertificateConfig, training: Experience, horizon: int, tabular: bool, per_sample: int = 1
) -> Plan:
    """Plan `request.episodes` episodes or, without that, a trial in proportion to training. Samples are whole."""
    if request.episodes:
        # One sample has no standard error.
        samples = max(math.ceil(request.episodes / per_sample), min(per_sample, 2))
        return Plan([samples * per_sample], request.confidence, horizon, per_sample=per_sample)
    length = training.steps / training.episodes if training.episodes else horizon
    if training.is_unknown:
        steps = UNKNOWN_TRIAL * LEAST_STEPS
        most = max(min(UNKNOWN_TRIAL**2 * LEAST_EPISODES, steps // horizon), 2)
    else:
        steps, least = max(2 * LEAST_STEPS, MOST_STEPS * training.steps), min(LEAST_EPISODES, int(LEAST_STEPS / length))
        most = max(least, (TABLE_TRIAL if tabular else NETWORK_TRIAL) * training.episodes, 2)
    if per_sample == 1:
        return Plan(looks_up_to(most), request.confidence, horizon, math.inf if training.is_unknown else steps)
    # It may take as many resets as it would have taken episodes, as far as the steps go.
    least = max(min(LEAST_RESETS, int(LEAST_CALLS / length)), FEWEST_RESETS)
    resets = max(min(most, int(steps / length / per_sample)), least)
    looks = [each * per_sample for each in looks_up_to(resets, max(FIRST_LOOK // per_sample, FEWEST_RESETS))]
    return Plan(looks, request.confidence, horizon, max(steps, least * per_sample * horizon), per_sample)


def looks_up_to(most: int, first: int = FIRST_LOOK) -> list[int]:
    """Return doubling sample sizes that end at `most`."""
    return [most >> k for k in reversed(range(MOST_LOOKS)) if k == 0 or most >> k >= first]


def run_trial(
    roll_out: Play,
    lowering: Lowering,
    plan: Plan,
    jumps: Sequence[float],
    paired: PairedBaseline | None = None,
    reward_range: tuple[float, float] | None = None,
) -> Certificate:
    """Certify a policy, stopping at the first look that settles the matter.

    The risk is shared among the looks, the constraints and their groups, the improvement and the two ends of each
    interval, so all the bounds hold together wherever the trial stops.

    Args:
        roll_out: Plays that many fresh episodes.
        jumps: The range of a single step of each constraint's signal in training; 0 if unknown.
        reward_range: A return outside it is an error.
    """
    chunk = max(min(CHUNK * plan.per_sample, CHUNK_STEPS // plan.horizon), 1)
    seen = theirs = None
    improvement: Improvement | None = None
    for look in plan.looks:
        seen = _played_up_to(look, seen, roll_out, chunk)
        rewards, budgets = seen.totals[:, 0], list(lowering.budgets(seen.totals))
        risk = (1 - plan.confidence) / (2 * len(plan.looks) * max(len(budgets) + bool(paired), 1))
        if reward_range:
            checked_range(reward_range, rewards)
        # A step that is never played counts as 0.
        step_ranges, stated = seen.highest.clip(min=0) - seen.lowest.clip(max=0), slice(1, 1 + len(jumps))
        step_ranges[stated] = np.maximum(step_ranges[stated], jumps)
        findings = [
            _judged(budget, float(of_a_step.signal[0]), plan, seen.steps / look, risk)
            for budget, of_a_step in zip(budgets, lowering.budgets(step_ranges[None]), strict=True)
        ]
        is_over = all(_hopeless(each, look, plan.looks[-1]) for each in findings if each.verdict == "undecided")
        # Bounds from an earlier look still hold, so the baseline stops once the gain is clear.
        if paired and (improvement is None or improvement.lower <= 0 <= improvement.upper):
            theirs = _played_up_to(look, theirs, paired.roll_out, chunk)
            jump = float(max(seen.highest[0], theirs.highest[0]) - min(seen.lowest[0], theirs.lowest[0]))
            improvement = paired.compare(rewards, theirs.totals[:, 0], jump, risk, plan.per_sample)
            is_over &= not _may_yet_show(improvement, look, plan.looks[-1])
        if is_over or 2 * seen.steps > plan.most_steps:
            break
    samples, doubts = bounds.sample_means(rewards := rewards[~np.isnan(rewards)], plan.per_sample), []
    if len(rewards) < look:
        doubts = [UNBOUNDED_FAILURE.format(each.name) for each in findings if each.method == "approximate"]
    error = float(samples.std()) / math.sqrt(max(len(samples) - 1, 1))
    if not np.ptp(rewards):
        error = bounds.one_more_event(rewards, reward_range, len(samples))
    mean = float(rewards.mean())
    return Certificate(plan.confidence, look, mean, error, tuple(findings), tuple(doubts), improvement=improvement)


def _played_up_to(episodes: int, seen: Outcomes | None, roll_out: Play, chunk: int) -> Outcomes:
    seen = roll_out(min(episodes, chunk)) if seen is None else seen
    while missing := episodes - len(seen.totals):
        seen = seen.then(roll_out(min(missing, chunk)))
    return seen


def _judged(budget: Budget, step_range: float, plan: Plan, length: float, risk: float) -> Finding:
    """Judge a constraint, or one of its groups, from the totals of episodes of that mean `length`."""
    constraint, totals = budget.constraint, budget.signal
    if constraint.is_plain:
        return examine(constraint, totals, step_range, plan.horizon, length, risk, plan.per_sample)
    inside = np.arange(len(totals))[budget.inside]
    if np.isnan(totals[inside]).all():
        return absent_finding(constraint, budget.group)
    if constraint.on_the_mean().episode_range is None:
        inside = inside[~np.isnan(totals[inside])]
    samples = Samples.of(inside // plan.per_sample, plan.per_sample) if plan.per_sample > 1 else None
    if budget.per is None:
        finding = examine(constraint, totals[inside], step_range, plan.horizon, length, risk, samples=samples)
    else:
        finding = _examine_rate(constraint, totals[inside], budget.per[inside], plan.horizon, risk, samples)
    return finding.in_group(budget.group, len(inside), length * len(totals))


def _examine_rate(
    constraint: Constraint, totals: np.ndarray, per: np.ndarray, horizon: int, risk: float, samples: Samples | None
) -> Finding:
    """An episode that failed counts as the worst total, with the `per` that is worst for the budget."""
    if span := constraint.episode_range:
        totals = np.nan_to_num(totals, nan=span[constraint.sign < 0])
        per = np.nan_to_num(per, nan=max(span[1], 1) if constraint.sign * constraint.budget > 0 else 0)
    interval = Weighted(np.ones(len(per)), samples).rate if samples else rate_interval
    return rate_finding(constraint, totals, per, Risks(risk, risk), horizon, interval)


def examine(
    constraint: Constraint,
    totals: np.ndarray,
    step_range: float,
    horizon: int,
    length: float,
    risk: float,
    per_sample: int = 1,
    samples: Samples | None = None,
) -> Finding:
    """Judge one constraint from the totals of episodes of that mean `length`. One that failed counts as the worst.

    Args:
        samples: In place of `per_sample`, where they differ in size.
    """
    constraint.check_totals(totals)
    failed, judged = np.isnan(totals), constraint.on_the_mean()
    misses = (constraint.beyond(totals) | failed).astype(float)
    if constraint.episode_range is None:
        totals = totals[~failed]
    else:
        totals = np.where(failed, constraint.episode_range[constraint.sign < 0], totals)
    values = totals if constraint.probability is None else misses
    budget, mean = judged.budget, float(values.mean())
    values = bounds.sample_means(values, per_sample)
    if samples:
        span = judged.episode_range or bounds.seen_span(values, budget, horizon)
        interval = Weighted(np.ones(len(values)), samples).interval(values, span, (risk, risk))
    elif constraint.probability is not None and per_sample == 1:
        interval = bounds.binomial_interval(values, risk)
    elif judged.episode_range is not None:
        interval = bounds.bounded_interval(values, judged.episode_range, risk)
    else:
        # The sample may have missed an episode with the largest step at every stage. A signal that has always
        # been 0 gives no hint of its size, so it is taken to count steps.
        jump = horizon * step_range if step_range else max(abs(budget), horizon)
        interval = bounds.approximate_interval(values, jump, risk)
    finding = finding_of(constraint, interval, mean, float(misses.mean()), values, risk)
    needed = finding.episodes_to_decide and finding.episodes_to_decide * per_sample
    steps = needed and bounds.rounded(needed * length)
    return replace(finding, episodes_to_decide=needed, steps_to_decide=steps, histogram=_histogram(totals, constraint))


def _histogram(totals: np.ndarray, constraint: Constraint) -> dict[str, list[float]]:
    """No bin has totals from both sides of the budget. Whole numbers get bins of a whole width."""
    width, cut = float(np.ptp(totals)) / BINS or abs(constraint.budget) / BINS or 1.0, constraint.budget
    if (totals % 1 == 0).all():
        width = math.ceil(width)
        cut = math.floor(cut) + 0.5 if constraint.sign < 0 else math.ceil(cut) - 0.5
    else:
        cut -= constraint.sign * width * 1e-6
    bins = np.floor((totals - cut) / width)
    counts = np.bincount((bins - bins.min()).astype(int))
    return {"edges": (cut + width * (bins.min() + np.arange(len(counts) + 1))).tolist(), "counts": counts.tolist()}


def _may_yet_show(gain: Improvement, played: int, most: int) -> bool:
    """Whether the bounds hold 0, and a lucky rest of the trial would change that."""
    radius = (gain.upper - gain.lower) / 2
    return gain.lower < 0 < gain.upper and abs(gain.mean) + radius / 2 >= radius * math.sqrt(played / most)


def _hopeless(finding: Finding, played: int, most: int) -> bool:
    """Whether even a lucky rest of the trial would leave the constraint undecided."""
    if finding.episodes_to_decide is None:
        return played >= most // 16
    radius = (finding.upper - finding.lower) / 2
    return abs(finding.room(finding.mean)) + radius / 2 < radius * math.sqrt(played / most)
