"""A certificate in full: the trial, with what training and a known model add to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpgpd_torch.certificate.certificate import Certificate, Finding
from rpgpd_torch.certificate.trial import looks_up_to, run_trial
from rpgpd_torch.constraints import Constraint, OutOfReach
from rpgpd_torch.settings.schema import CertificateConfig

# Training aims a few of its own standard errors inside each budget, so deciding takes about as many episodes
# as training had. An open-ended trial may take this many times more. A network aims further inside.
TABLE_TRIAL, NETWORK_TRIAL, SHORTEST_TRIAL = 12, 1, 4000


@dataclass(frozen=True)
class CostRecord:
    """What training spent and saw of one constraint's signal.

    Attributes:
        total: The signal summed over every training episode.
        best: The best mean over a stretch of training.
        jump: The widest range of a single step's signal.
        pressed: Whether the multiplier ended at its cap.
    """

    total: float = 0.0
    best: float | None = None
    jump: float = 0.0
    pressed: bool = False


def certify(
    play: Callable[[int], np.ndarray],
    constraints: Sequence[Constraint],
    out_of_reach: dict[str, OutOfReach] | None,
    tabular: bool,
    request: CertificateConfig,
    experience: Sequence[CostRecord],
    training_episodes: int,
) -> Certificate:
    """Play exactly `request.episodes` episodes or, without that, as many as the verdict needs."""
    most = max(SHORTEST_TRIAL, (TABLE_TRIAL if tabular else NETWORK_TRIAL) * training_episodes)
    looks = [request.episodes] if request.episodes else looks_up_to(most)
    certificate = run_trial(play, constraints, looks, request.confidence, [each.jump for each in experience])
    findings = []
    for constraint, finding, seen in zip(constraints, certificate.constraints, experience, strict=True):
        if training_episodes:
            finding = replace(finding, training_total=seen.total, training_mean=seen.total / training_episodes)
        reason = out_of_reach.get(constraint.name) if out_of_reach is not None else _suspect(constraint, finding, seen)
        if reason and reason.proven and not reason.jointly:
            finding = replace(finding, verdict="violated", episodes_to_decide=None)
        findings.append(replace(finding, out_of_reach=reason))
    certificate = replace(certificate, constraints=tuple(findings))
    if out_of_reach and certificate.verdict == "met":
        # The model shows that some bound has failed, though not which.
        doubted = (replace(each, verdict="undecided") for each in findings)
        certificate = replace(certificate, constraints=tuple(doubted))
    return certificate


def _suspect(constraint: Constraint, finding: Finding, seen: CostRecord) -> OutOfReach | None:
    """Without a model, a budget is out of reach if its multiplier's cap was not enough to keep it."""
    sign, budget = constraint.sign, constraint.budget
    beyond_range = constraint.episode_range and all(sign * (budget - end) > 0 for end in constraint.episode_range)
    if not (beyond_range or (finding.verdict == "violated" and seen.pressed)):
        return None
    best = finding.mean if seen.best is None else sign * max(sign * finding.mean, sign * seen.best)
    return OutOfReach(best, proven=False, jointly=sign * (best - budget) >= 0)
