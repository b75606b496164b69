"""The certificate: what episodes that had no part in training say about each budget."""

import math
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from rpgpd_torch.certification.bounds import (
    Interval,
    approximate_interval,
    bounded_interval,
    rounded,
    sample_means,
    samples_to_decide,
)
from rpgpd_torch.constraints import Constraint, OutOfReach
from rpgpd_torch.errors import InputError
from rpgpd_torch.migrations.certificates import migrated_certificate

Verdict = Literal["met", "violated", "undecided"]
ESTIMATE = "the run estimates {} at {:.5g} (standard error {:.2g}), with no guarantee"


@dataclass(frozen=True)
class Improvement:
    """Its bounds hold together with those of the budgets.

    Attributes:
        method: As in a `Finding`. It is also "approximate" where either side's episodes are in doubt.
        baseline, baseline_reward: Its name, and its mean return.
    """

    mean: float
    lower: float
    upper: float
    method: str
    baseline: str
    baseline_reward: float

    @property
    def verdict(self) -> str:
        return "better" if self.lower > 0 else "worse" if self.upper < 0 else "not shown to be better"

    def __str__(self) -> str:
        return (
            f"{self.verdict} than {self.baseline}, whose return is {self.baseline_reward:.5g}: "
            f"a gain of {self.mean:.5g}, between {self.lower:.5g} and {self.upper:.5g} ({self.method} bounds)"
        )


@dataclass(frozen=True)
class Comparison:
    """`reward_range` holds every episode's return, of either side."""

    baseline: str
    reward_range: tuple[float, float] | None

    def __call__(self, ours: np.ndarray, theirs: np.ndarray, jump: float, risk: float, per_sample: int) -> Improvement:
        """Compare the returns of paired episodes, which are NaN where one failed. `jump` is one step's widest range."""
        both, whole = np.concatenate([ours, theirs]), ~np.isnan(ours - theirs)
        gains = (ours - theirs)[whole]
        if self.reward_range is None:
            # Pairs that have always tied may yet differ by as much as returns do.
            jump = max(jump, float(np.nanmax(both) - np.nanmin(both)))
            lower, upper, method = approximate_interval(sample_means(gains, per_sample), jump, risk)
        else:
            low, high = checked_range(self.reward_range, both)
            # Each bound counts a failed episode against itself.
            least = np.nan_to_num(ours, nan=low) - np.nan_to_num(theirs, nan=high)
            most = np.nan_to_num(ours, nan=high) - np.nan_to_num(theirs, nan=low)
            span = low - high, high - low
            lower, _, method = bounded_interval(sample_means(least, per_sample), span, risk)
            upper = bounded_interval(sample_means(most, per_sample), span, risk).upper
        return Improvement(float(gains.mean()), lower, upper, method, self.baseline, float(theirs[whole].mean()))


def checked_range(reward_range: tuple[float, float], returns: np.ndarray) -> tuple[float, float]:
    """Return the range, unless one of the `returns` is outside it."""
    low, high = reward_range
    rounding = 1e-6 * (high - low)
    if len(outside := returns[(returns < low - rounding) | (returns > high + rounding)]):
        raise InputError(
            f"an episode's return was {outside[0]:g}, outside the reward_range ({low:g}, {high:g}). Widen it."
        )
    return low, high


@dataclass(frozen=True)
class Finding:
    """One constraint's part of a certificate.

    With a `probability`, the figures from `mean` to `training_mean` are of misses: episodes beyond the budget.

    Attributes:
        lower, upper: Bounds on the expected total. Those of all constraints hold together.
        method: "binomial" and "betting" hold at any sample size; "approximate" has no such guarantee.
        share_over_budget: The share of single episodes on the wrong side of the budget.
        episodes_to_decide, steps_to_decide: If undecided, roughly what a trial that decides would play; None if no
            trial would.
        training_total, training_mean: The signal summed over all training episodes, and per episode.
        cause: If not met, why, and what to run next.
        probability: The least share of episodes that must be within the budget; None if it is on the mean.
        histogram: The episode totals of the signal, as `edges` of bins and their `counts`. None in format 1.
        estimate, estimate_error: For a run on logs, its own estimate of the mean, and the standard error.
        is_rate: Whether the constraint has `per`. The `mean` and the bounds are then of the rate.
        group, group_episodes: If the constraint has `by`: the group, as text, and how many episodes were in it.
    """

    name: str
    side: Literal["at_most", "at_least"]
    budget: float
    verdict: Verdict
    mean: float
    lower: float
    upper: float
    method: str
    share_over_budget: float
    episodes_to_decide: int | None = None
    training_total: float | None = None
    training_mean: float | None = None
    out_of_reach: OutOfReach | None = None
    steps_to_decide: int | None = None
    cause: str | None = field(default=None, compare=False)
    probability: float | None = None
    histogram: dict[str, list[float]] | None = None
    estimate: float | None = None
    estimate_error: float | None = None
    is_rate: bool = False
    group: str | None = None
    group_episodes: int | None = None

    def __str__(self) -> str:
        lines = [f"{self.name} {self.demand()}: {self.verdict}"]
        if self.group_episodes == 0:
            return f"{lines[0]}\n    {self.cause}"
        if self.probability is None:
            word = "rate" if self.is_rate else "mean"
            lines.append(
                f"{word} {self.mean:.5g}, between {self.lower:.5g} and {self.upper:.5g} ({self.method} bounds)"
            )
            if not math.isnan(share := self.share_over_budget):
                lines.append(f"{share:.1%} of single episodes were beyond the budget, which is on the mean")
            if self.training_total is not None:
                mean = ("a rate of {:.4g}" if self.is_rate else "{:.4g} an episode").format(self.training_mean)
                lines.append(f"training spent {self.training_total:,.6g} in all, {mean}")
        else:
            shares = (f"{100 * each:.4g}%" for each in (self.mean, self.lower, self.upper))
            lines.append("{} of episodes were beyond it, between {} and {} ({} bounds)".format(*shares, self.method))
            if self.training_total is not None:
                lines.append(f"in training {self.training_total:,.0f} were, or {self.training_mean:.1%}")
        return "\n    ".join([*lines, *self.remarks()])

    def in_group(self, group: str | None, episodes: int, steps: float) -> "Finding":
        """Say that it rests on that many `episodes` of a `group`, or of all, among so many `steps` of all groups."""
        needed = self.episodes_to_decide and rounded(self.episodes_to_decide * steps / episodes)
        return replace(self, group=group, group_episodes=None if group is None else episodes, steps_to_decide=needed)

    def demand(self) -> str:
        bound = f"{'<=' if self.side == 'at_most' else '>='} {self.budget:g}"
        return bound if self.probability is None else f"{bound} in {100 * self.probability:g}% of episodes"

    def room(self, mean: float) -> float:
        """Return how far such a `mean` is inside what is allowed; negative if it is outside."""
        if self.probability is not None:
            return 1 - self.probability - mean
        return self.budget - mean if self.side == "at_most" else mean - self.budget

    def remarks(self) -> list[str]:
        """Return what the reader can do about the verdict."""
        lines = [] if self.estimate is None else [ESTIMATE.format("it", self.estimate, self.estimate_error)]
        if self.out_of_reach:
            lines.append(str(self.out_of_reach))
        elif self.episodes_to_decide and self.group_episodes is not None:
            lines.append(
                f"the group '{self.group}' is too small to decide: it has {self.group_episodes:,} episodes or rows "
                f"here, and needs about {self.episodes_to_decide:,}"
            )
        elif self.episodes_to_decide:
            cost = f", which is about {self.steps_to_decide:,} steps" if self.steps_to_decide else ""
            lines.append(f"about {self.episodes_to_decide:,} episodes would decide{cost}")
        elif self.verdict == "undecided" and abs(self.room(self.mean)) < 1e-12:
            lines.append("the mean is exactly on the budget, so no number of episodes can show it is inside")
        if self.cause:
            lines.append(self.cause)
        if self.method == "approximate":
            lines.append("these bounds rest on the largest step seen: give an episode_range for a guarantee")
        return lines


def counted(constraint: Constraint, totals: np.ndarray) -> np.ndarray:
    """Return what a budget is on the mean of. One on single episodes counts those that are beyond it."""
    return totals if constraint.probability is None else constraint.beyond(totals).astype(float)


def finding_of(
    constraint: Constraint,
    interval: Interval,
    mean: float,
    share_over_budget: float,
    samples: np.ndarray | None = None,
    risk: float = 0.05,
) -> Finding:
    """Give the verdict that these bounds support. Every finding is made here.

    Args:
        samples, risk: Independent values whose spread is the mean's, and the risk of the end that can show the budget
            to be kept. With them, an undecided finding says how many would decide.
    """
    judged, needed = constraint.on_the_mean(), None
    worst, best = sorted(judged.sign * (end - judged.budget) for end in interval[:2])
    verdict: Verdict = "met" if worst >= 0 else "violated" if best < 0 else "undecided"
    if verdict == "undecided" and samples is not None:
        radius = interval.radius_toward(judged.budget, mean)
        needed = samples_to_decide(samples, radius, abs(mean - judged.budget), risk)
    return Finding(
        name=constraint.name,
        side="at_least" if constraint.sign > 0 else "at_most",
        budget=constraint.budget,
        verdict=verdict,
        mean=mean,
        lower=float(interval.lower),
        upper=float(interval.upper),
        method=interval.method if judged.episode_range else "approximate",
        share_over_budget=share_over_budget,
        episodes_to_decide=needed,
        probability=constraint.probability,
        is_rate=constraint.per is not None,
    )


def absent_finding(constraint: Constraint, group: str | None) -> Finding:
    """Return that of a group which is known to exist, but has no episode to be judged on."""
    interval = Interval(-math.inf, math.inf, "betting")
    cause = f"the group '{group}' has been seen, but none of these episodes was in it"
    return replace(finding_of(constraint, interval, math.nan, math.nan), group=group, group_episodes=0, cause=cause)


@dataclass(frozen=True)
class Certificate:
    """Evidence from `episodes` fresh episodes of a frozen policy or a controller, or from held-out ones of logs.

    Attributes:
        reward, reward_error: The mean return and its standard error. The confidence does not cover them.
        doubts: Each assumption of the bounds that was found to fail.
        notes: What else a reader should know of how the episodes were played.
        attempt: Which of the run's certificates this is, counted from 1. The confidence covers a single one.
        subject: What was certified: the policy's hash, the spaces, the horizon and its source. None before format 3.
        improvement: The gain in return over a baseline or the behaviour policy of logs, if there was one.
        effective_episodes: On logs, about how many of the controller's own episodes would say as much.
        estimate, estimate_error: For a run on logs, its own estimate of the return, and the standard error.
    """

    confidence: float
    episodes: int
    reward: float
    reward_error: float
    constraints: tuple[Finding, ...]
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    attempt: int = 1
    subject: dict[str, Any] | None = field(default=None, hash=False)
    improvement: Improvement | None = None
    effective_episodes: float | None = None
    estimate: float | None = None
    estimate_error: float | None = None

    @property
    def verdict(self) -> Verdict:
        """Met if every constraint is, violated if any is, otherwise undecided."""
        verdicts = {each.verdict for each in self.constraints}
        if "violated" in verdicts:
            return "violated"
        return "undecided" if "undecided" in verdicts else "met"

    @property
    def guaranteed(self) -> bool:
        """False if any budget's bound rests on an assumption that was not given, or that failed its check."""
        return not self.doubts and all(each.method != "approximate" for each in self.constraints)

    @property
    def policy(self) -> str | None:
        """The hash of the policy that was certified; None for a user's own controller."""
        return self.subject["policy"] if self.subject else None

    @property
    def evidence(self) -> str:
        """What `episodes` counts."""
        if "rows" in (self.subject or {}):
            return "held-out rows"
        return "fresh episodes" if self.effective_episodes is None else "held-out episodes"

    def headline(self) -> str:
        return f"Verdict: {self.verdict}" if self.guaranteed else f"Verdict: {self.verdict}, not guaranteed"

    def remarks(self) -> list[str]:
        """Return what qualifies the certificate as a whole."""
        lines = [*(f"no guarantee: {each}" for each in self.doubts), *self.notes]
        if self.estimate is not None:
            lines.append(ESTIMATE.format("the return", self.estimate, self.estimate_error))
        if self.attempt > 1:
            source = "the run" if self.evidence == "fresh episodes" else f"these {self.evidence}"
            lines.append(f"this is certificate {self.attempt} of {source}, and each has its own chance of being wrong")
        return lines

    def scope(self) -> list[str]:
        """Return a line on what was certified, if that is known."""
        if self.subject is None:
            return []
        if "sampling" in self.subject:
            sampling = ", ".join(f"{name}={value}" for name, value in self.subject["sampling"].items())
            return [f"for {self.subject['model']} at step {self.subject['step']:,}, sampled with {sampling}"]
        policy, horizon, source, limit = map(self.subject.get, ("policy", "horizon", "horizon_source", "time_limit"))
        name = self.subject.get("controller") or f"policy {str(policy)[:12]}"
        if "rows" in self.subject:
            return [f"for {name}, on new rows like those of {self.subject['rows']}"]
        origin = "as given" if source == "given" else f"from the {source}"
        origin += f"; the time limit is {limit}" if limit not in (None, horizon) else ""
        changes = "".join(f", with {path} = {value}" for path, value in self.subject["env_attributes"].items())
        return [f"for {name}, on episodes of at most {horizon} steps ({origin}){changes}"]

    def to_dict(self) -> dict[str, Any]:
        """Return the certificate as plain values, ready for JSON. An unknown mean or an infinite bound is None."""
        values = asdict(self, dict_factory=lambda pairs: {name: _as_json(each) for name, each in pairs})
        return {"verdict": self.verdict, "guaranteed": self.guaranteed, **values}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Certificate":
        """Read what `to_dict` returned, in this release or an earlier one."""
        values, gain = _with_nans(migrated_certificate(values)), values.get("improvement")
        findings = tuple(
            Finding(**{**_with_nans(each), "out_of_reach": each["out_of_reach"] and OutOfReach(**each["out_of_reach"])})
            for each in values["constraints"]
        )
        known = {each.name: values[each.name] for each in fields(cls) if each.name in values}
        known |= {"doubts": tuple(values["doubts"]), "notes": tuple(values["notes"])}
        known |= {"constraints": findings, "improvement": Improvement(**_with_nans(gain)) if gain else None}
        return cls(**known)

    def __str__(self) -> str:
        evidence = f"{self.episodes:,} {self.evidence}"
        if self.effective_episodes is not None:
            evidence += f", worth {self.effective_episodes:,.0f} of its own"
        if self.guaranteed:
            evidence = f"{self.confidence * 100:g}% confidence, {evidence}"
        return "\n  ".join(
            [
                f"{self.headline()} ({evidence})",
                *self.scope(),
                *self.remarks(),
                f"return {self.reward:.5g} (standard error {self.reward_error:.2g})",
                *([str(self.improvement)] if self.improvement else []),
                *map(str, self.constraints),
            ]
        )


def _as_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _with_nans(values: dict[str, Any]) -> dict[str, Any]:
    absent = dict.fromkeys(("mean", "share_over_budget", "reward", "reward_error", "baseline_reward"), math.nan)
    absent |= {"lower": -math.inf, "upper": math.inf}
    return {name: absent.get(name) if each is None else each for name, each in values.items()}
