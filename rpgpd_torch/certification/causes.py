"""What training and a known model add to the result of a trial: why a budget was missed, and what to run next."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rpgpd_torch.certification.bounds import rounded
from rpgpd_torch.certification.certificate import Certificate, Finding
from rpgpd_torch.constraints import Constraint, OutOfReach

# A multiplier that has grown by this factor near the end of training was still moving.
MOVING = 1.1

LATE = (
    "this group was not seen before training began, so training did not keep its budget. Begin a new run with "
    "start_from, which budgets every group that this one has seen"
)
ESTIMATED_MEANS = "the return and the means are the run's own estimates"
OUT_OF_REACH = "the run too estimates it beyond the budget. The logs may show no way to keep it"


@dataclass(frozen=True)
class CostRecord:
    """What training spent and saw of one constraint's signal.

    Attributes:
        total: The signal summed over every training episode.
        best: The best mean over a segment of training.
        jump: The widest range of a single step's signal.
        pressed: Whether the multiplier ended at its cap.
        estimate: Training's last estimate of the episode total. None under the paper's method, which does not aim to
            keep the budget, and in format 1.
        multipliers: The multiplier a tenth to a fifth of training before its end, and at its end.
        mean: For a rate or a group, the rate or the group's mean over all of training. None if it counted nothing.
    """

    total: float = 0.0
    best: float | None = None
    jump: float = 0.0
    pressed: bool = False
    estimate: float | None = None
    multipliers: Sequence[float] = (0.0, 0.0)
    mean: float | None = None

    def seems_kept(self, finding: Finding) -> bool:
        """Return whether training's last estimate was inside the finding's budget."""
        return self.estimate is not None and finding.room(self.estimate) >= 0


@dataclass(frozen=True)
class Experience:
    """What training played, with a record for each constraint. It `is_unknown` for what was made elsewhere."""

    episodes: int
    steps: int
    records: Sequence[CostRecord]
    is_unknown: bool = False

    @classmethod
    def unknown(cls, constraints: int) -> "Experience":
        return cls(0, 0, [CostRecord()] * constraints, is_unknown=True)

    def of(self, names: Sequence[str], trained: Sequence[Constraint]) -> "Experience":
        """Return it with a record for each of the `names`. Its own records are those of the `trained` constraints."""
        records = {each.name: record for each, record in zip(trained, self.records, strict=False)}
        return replace(self, records=[records.get(name, CostRecord()) for name in names])


def with_training(certificate: Certificate, training: Experience) -> Certificate:
    """Add what training spent."""
    if not training.episodes:
        return certificate
    findings = []
    for finding, seen in zip(certificate.constraints, training.records, strict=True):
        mean = seen.mean if finding.is_rate or finding.group is not None else seen.total / training.episodes
        findings.append(finding if mean is None else replace(finding, training_total=seen.total, training_mean=mean))
    return replace(certificate, constraints=tuple(findings))


def with_model(
    certificate: Certificate, out_of_reach: Mapping[str, OutOfReach], broken: Mapping[str, float]
) -> Certificate:
    """Let a known model overrule the trial.

    Args:
        broken: The policy's exact total of each constraint that it does not keep.
    """
    findings, notes = [], list(certificate.notes)
    for finding in certificate.constraints:
        reason = out_of_reach.get(finding.name)
        if finding.name in broken and finding.verdict != "violated":
            notes.append(f"{finding.name}: the exact total, {broken[finding.name]:.6g}, overrules the trial")
            finding = replace(finding, verdict="violated", episodes_to_decide=None, steps_to_decide=None)
        findings.append(replace(finding, out_of_reach=reason))
    return replace(certificate, constraints=tuple(findings), notes=tuple(notes))


def with_suspicions(certificate: Certificate, constraints: Sequence[Constraint], training: Experience) -> Certificate:
    """Without a model, name the budgets that look out of reach."""
    ranges = {each.name: each.on_the_mean().episode_range for each in constraints if each.per is None}
    findings = (
        replace(finding, out_of_reach=_suspect(ranges.get(finding.name), finding, seen))
        for finding, seen in zip(certificate.constraints, training.records, strict=True)
    )
    return replace(certificate, constraints=tuple(findings))


def with_late_groups(certificate: Certificate, trained: Sequence[Constraint]) -> Certificate:
    """Name the groups that are beyond their budget, and had none in training."""
    names = {each.name for each in trained}
    findings = (
        replace(each, cause=LATE) if each.group and each.name not in names and each.room(each.mean) < 0 else each
        for each in certificate.constraints
    )
    return replace(certificate, constraints=tuple(findings))


def with_estimates(
    certificate: Certificate,
    names: Collection[str],
    constraints: Sequence[Constraint],
    means: np.ndarray,
    errors: np.ndarray,
    notes: Sequence[str] = (),
) -> Certificate:
    """Add a run's own estimates of the return and its `constraints`, for those of these `names`, and its `notes`."""
    (reward, error), *others = zip(means.tolist(), errors.tolist(), strict=True)
    estimates = dict(zip((each.name for each in constraints), others, strict=True))
    findings = tuple(
        _with_estimate(each, *estimates[each.name]) if each.name.removesuffix(f"[{each.group}]") in names else each
        for each in certificate.constraints
    )
    certificate = replace(
        certificate, constraints=findings, estimate=reward, estimate_error=error, notes=(*certificate.notes, *notes)
    )
    if not math.isnan(certificate.reward_error):
        return certificate
    gain = certificate.improvement
    assert gain is not None
    return replace(
        certificate,
        reward=reward,
        reward_error=error,
        constraints=tuple(_as_mean(each) for each in findings),
        improvement=replace(gain, mean=float(np.clip(reward - gain.baseline_reward, gain.lower, gain.upper))),
        notes=(*certificate.notes, ESTIMATED_MEANS),
    )


def _with_estimate(finding: Finding, mean: float, error: float) -> Finding:
    if math.isnan(mean):
        return finding
    is_beyond = finding.verdict != "met" and finding.room(mean) < -2 * error
    return replace(finding, estimate=mean, estimate_error=error, cause=OUT_OF_REACH if is_beyond else finding.cause)


def _as_mean(finding: Finding) -> Finding:
    """Weights that give no mean give no share of single episodes either."""
    if finding.estimate is None:
        return finding
    mean = float(np.clip(finding.estimate, finding.lower, finding.upper))
    return replace(finding, mean=mean, share_over_budget=mean if finding.probability else math.nan)


def _suspect(span: tuple[float, float] | None, finding: Finding, seen: CostRecord) -> OutOfReach | None:
    """A budget looks out of reach if its multiplier's cap was not enough to keep it, by training's estimate too."""
    beyond_range = span and all(finding.room(end) < 0 for end in span)
    was_pressed = finding.verdict == "violated" and seen.pressed and not seen.seems_kept(finding)
    if not (beyond_range or was_pressed) or math.isnan(finding.mean):
        return None
    best = finding.mean if seen.best is None else max(finding.mean, seen.best, key=finding.room)
    return OutOfReach(best, proven=False, jointly=finding.room(best) >= 0)


class Advice(NamedTuple):
    """How to ask for a trial of that many `episodes`, and for training to a `total` of steps, or for `more` of them."""

    trial: str
    training: str


COMMANDS = Advice("rpgpd evaluate RUN certificate.episodes={episodes}", "rpgpd resume RUN steps={total}")
# For a run that a command cannot open: it has no directory, or objects without names.
CALLS = Advice("agent.certify(episodes={episodes})", "agent.learn(steps={more})")

UNMIXED = (
    "this policy always takes its likeliest action, or the mean, but training aimed at the budget while it sampled. "
    "The best policy within a budget often has to mix actions. Deploy the one that samples, or tighten the budget"
)


def with_causes(
    certificate: Certificate, training: Experience, advice: Advice = COMMANDS, *, is_deterministic: bool = False
) -> Certificate:
    """Explain each finding that is not met, unless its source has."""
    sizes = training.steps, certificate.episodes
    findings = (
        replace(finding, cause=finding.cause or _cause(finding, seen, *sizes, advice, is_deterministic))
        for finding, seen in zip(certificate.constraints, training.records, strict=True)
    )
    return replace(certificate, constraints=tuple(findings))


def _cause(
    finding: Finding, seen: CostRecord, steps: int, played: int, advice: Advice, is_deterministic: bool
) -> str | None:
    """Training took that many `steps`, and the trial `played` that many episodes."""
    if finding.verdict == "met" or (finding.out_of_reach and finding.out_of_reach.proven):
        return None
    if is_deterministic and finding.verdict == "violated" and not finding.out_of_reach:
        return UNMIXED
    if finding.verdict == "undecided" and finding.room(finding.mean) >= 0:
        episodes = finding.episodes_to_decide
        if episodes and finding.group_episodes:
            episodes = rounded(episodes * played / finding.group_episodes)
        return f"the trial was too short. Next: {advice.trial.format(episodes=episodes)}" if episodes else None
    if seen.estimate is None:
        return None
    longer, (earlier, last) = advice.training.format(total=2 * steps, more=steps), seen.multipliers
    if seen.seems_kept(finding):
        return (
            f"training put the {'rate' if finding.is_rate else 'total'} at {seen.estimate:.5g}, inside the budget, so "
            f"it had too few episodes or this is another environment. Next: {longer}, or train with a larger margin"
        )
    if last > MOVING * earlier and not seen.pressed:
        return f"the price was still moving, from {earlier:.3g} to {last:.3g} near the end. Next: {longer}"
    return (
        f"the policy did not answer to the price, which ended at {last:.3g}. Check that the observation shows what "
        f"the signal depends on, and that the budget can be kept. Next: {longer}"
    )
