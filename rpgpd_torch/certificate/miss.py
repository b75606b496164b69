"""Why a budget was not met, and what to run next."""

from dataclasses import replace
from typing import NamedTuple

from rpgpd_torch.certificate.certificate import Certificate, Finding
from rpgpd_torch.certificate.certify import CostRecord, Experience

# A multiplier that has grown by this factor near the end of training was still moving.
MOVING = 1.1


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
