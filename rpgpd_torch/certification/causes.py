"""The size of a trial, and what training and a known model add to its result: why a budget was missed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rpgpd_torch.certification.certificate import Certificate, Finding
from rpgpd_torch.certification.trial import FIRST_LOOK, Plan, looks_up_to
from rpgpd_torch.config.schema import CertificateConfig
from rpgpd_torch.constraints import Constraint, OutOfReach

# Training aims a few of its own standard errors inside each budget, so deciding takes about as many episodes
# as training had. An open-ended trial may take this many times more. A network aims further inside.
TABLE_TRIAL, NETWORK_TRIAL = 12, 4
# However short training was, a trial may take this many episodes, as far as they fit in this many steps.
LEAST_EPISODES, LEAST_STEPS = 4000, 400_000
# The policy's episodes may be far longer than training's were, so the steps are limited too, as a multiple of its.
MOST_STEPS = 25
# Where nothing is known of training, a trial may take this many times those steps, and its square times those episodes.
UNKNOWN_TRIAL = 4
# Where a reset is one sample, a trial may always take the first of these numbers of resets, and the second as far as
# they fit in this many calls of step(). Its first look has at least the first.
FEWEST_RESETS, LEAST_RESETS, LEAST_CALLS = 16, 256, 32_000

# A multiplier that has grown by this factor near the end of training was still moving.
MOVING = 1.1


@dataclass(frozen=True)
class CostRecord:
    """What training spent and saw of one constraint's signal.

    Attributes:
        total: The signal summed over every training episode.
        best: The best mean over a stretch of training.
        jump: The widest range of a single step's signal.
        pressed: Whether the multiplier ended at its cap.
        estimate: Training's last estimate of the episode total. None under the paper's method, which does not aim to
            keep the budget, and in format 1.
        multipliers: The multiplier a tenth to a fifth of the allowance before its end, and at its end.
    """

    total: float = 0.0
    best: float | None = None
    jump: float = 0.0
    pressed: bool = False
    estimate: float | None = None
    multipliers: Sequence[float] = (0.0, 0.0)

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


def with_training(certificate: Certificate, training: Experience) -> Certificate:
    """Add what training spent."""
    if not training.episodes:
        return certificate
    findings = (
        replace(finding, training_total=seen.total, training_mean=seen.total / training.episodes)
        for finding, seen in zip(certificate.constraints, training.records, strict=True)
    )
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
    findings = (
        replace(finding, out_of_reach=_suspect(constraint.on_the_mean(), finding, seen))
        for constraint, finding, seen in zip(constraints, certificate.constraints, training.records, strict=True)
    )
    return replace(certificate, constraints=tuple(findings))


def _suspect(constraint: Constraint, finding: Finding, seen: CostRecord) -> OutOfReach | None:
    """A budget looks out of reach if its multiplier's cap was not enough to keep it, by training's estimate too."""
    sign, budget = constraint.sign, constraint.budget
    beyond_range = constraint.episode_range and all(sign * (budget - end) > 0 for end in constraint.episode_range)
    if not (beyond_range or (finding.verdict == "violated" and seen.pressed and not seen.seems_kept(finding))):
        return None
    best = finding.mean if seen.best is None else sign * max(sign * finding.mean, sign * seen.best)
    return OutOfReach(best, proven=False, jointly=sign * (best - budget) >= 0)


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


def with_causes(certificate: Certificate, training: Experience, advice: Advice = COMMANDS) -> Certificate:
    """Explain each finding that is not met."""
    findings = (
        finding if finding.verdict == "met" else replace(finding, cause=_cause(finding, seen, training.steps, advice))
        for finding, seen in zip(certificate.constraints, training.records, strict=True)
    )
    return replace(certificate, constraints=tuple(findings))


def with_lack_of_mixing(certificate: Certificate) -> Certificate:
    """Explain each budget that a deterministic policy violates, unless no policy can keep it."""
    findings = (
        replace(each, cause=UNMIXED) if each.verdict == "violated" and not each.out_of_reach else each
        for each in certificate.constraints
    )
    return replace(certificate, constraints=tuple(findings))


def _cause(finding: Finding, seen: CostRecord, steps: int, advice: Advice) -> str | None:
    if finding.out_of_reach and finding.out_of_reach.proven:
        return None
    if finding.verdict == "undecided" and finding.room(finding.mean) >= 0:
        episodes = finding.episodes_to_decide
        return f"the trial was too short. Next: {advice.trial.format(episodes=episodes)}" if episodes else None
    if seen.estimate is None:
        return None
    longer, (earlier, last) = advice.training.format(total=2 * steps, more=steps), seen.multipliers
    if seen.seems_kept(finding):
        return (
            f"training put the total at {seen.estimate:.5g}, inside the budget, so it had too few episodes or this is "
            f"another environment. Next: {longer}, or train with a larger margin"
        )
    if last > MOVING * earlier and not seen.pressed:
        return f"the price was still moving, from {earlier:.3g} to {last:.3g} near the end. Next: {longer}"
    return (
        f"the policy did not answer to the price, which ended at {last:.3g}. Check that the observation shows what "
        f"the signal depends on, and that the budget can be kept. Next: {longer}"
    )
