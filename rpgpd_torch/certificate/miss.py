"""Why a budget was not met, and what to run next."""

from dataclasses import replace

from rpgpd_torch.certificate.certificate import Certificate, Finding
from rpgpd_torch.certificate.certify import CostRecord, Experience

# A multiplier that has grown by this factor near the end of training was still moving.
MOVING = 1.1


def with_causes(certificate: Certificate, training: Experience) -> Certificate:
    """Explain each finding that is not met."""
    findings = (
        finding if finding.verdict == "met" else replace(finding, cause=_cause(finding, seen, training.steps))
        for finding, seen in zip(certificate.constraints, training.records, strict=True)
    )
    return replace(certificate, constraints=tuple(findings))


def _cause(finding: Finding, seen: CostRecord, steps: int) -> str | None:
    if finding.out_of_reach and finding.out_of_reach.proven:
        return None
    if finding.verdict == "undecided" and finding.room(finding.mean) >= 0:
        episodes = finding.episodes_to_decide
        return (
            f"the trial was too short. Next: rpgpd evaluate RUN certificate.episodes={episodes}" if episodes else None
        )
    if seen.estimate is None:
        return None
    longer, (earlier, last) = f"rpgpd resume RUN steps={2 * steps}", seen.multipliers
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
