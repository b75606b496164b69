"""Playing fresh episodes until every budget is decided."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rpgpd_torch.certificate.bounds import approximate_interval, bounded_interval
from rpgpd_torch.certificate.certificate import Certificate, Finding, Verdict
from rpgpd_torch.constraints import Constraint

MOST_LOOKS, FIRST_LOOK = 7, 1000
# Episodes held in memory at once, step by step.
CHUNK = 2000


def looks_up_to(most: int) -> list[int]:
    """Return doubling sample sizes that end at `most`. They are fixed before any episode is played."""
    return [most >> k for k in reversed(range(MOST_LOOKS)) if k == 0 or most >> k >= FIRST_LOOK]


def run_trial(
    play: Callable[[int], np.ndarray],
    constraints: Sequence[Constraint],
    looks: Sequence[int],
    confidence: float,
    jumps: Sequence[float],
) -> Certificate:
    """Certify a policy, stopping at the first of `looks` that settles the matter.

    The risk is shared among the looks, the constraints and the two ends of each interval, so all the bounds
    hold together wherever the trial stops.

    Args:
        play: Plays that many episodes and returns their totals, `[episode, signal]`.
        jumps: The largest step of each constraint's signal seen in training; 0 if unknown.
    """
    risk = (1 - confidence) / (2 * len(looks) * max(len(constraints), 1))
    chunks: list[np.ndarray] = []
    for look in looks:
        while missing := look - sum(map(len, chunks)):
            chunks.append(play(min(missing, CHUNK)))
        rewards, *columns = np.concatenate(chunks).T
        findings = [examine(*each, risk) for each in zip(constraints, columns, jumps, strict=True)]
        open_cases = [each for each in findings if each.verdict == "undecided"]
        if all(_hopeless(each, look, looks[-1]) for each in open_cases):
            break
    error = float(rewards.std()) / math.sqrt(max(look - 1, 1))
    return Certificate(confidence, look, float(rewards.mean()), error, tuple(findings))


def examine(constraint: Constraint, totals: np.ndarray, jump: float, risk: float) -> Finding:
    """RunningTotals one constraint from its episode totals."""
    budget, mean = constraint.budget, float(totals.mean())
    if constraint.episode_range is not None:
        constraint.check_totals(totals)
        interval = bounded_interval(totals, constraint.episode_range, risk)
    else:
        # A signal that has never moved, in training or here, gives no hint of how far it could.
        interval = approximate_interval(totals, jump or float(np.ptp(totals)) or max(abs(budget), 1.0), risk)
    worst, best = sorted(constraint.sign * (end - budget) for end in interval[:2])
    verdict: Verdict = "met" if worst >= 0 else "violated" if best < 0 else "undecided"
    needed = None
    if verdict == "undecided" and mean != budget:
        radius = interval.upper - mean if budget > mean else mean - interval.lower
        # Bounds shrink like 1/√n, and like 1/n while every episode has been alike.
        factor = (radius / abs(budget - mean)) ** (2 if np.ptp(totals) else 1)
        needed = int(float(f"{1.2 * len(totals) * factor + 1:.2g}"))
    elif verdict == "undecided" and np.ptp(totals):
        needed = 100 * len(totals)  # A tie by chance: the true distance is a fraction of the radius.
    return Finding(
        name=constraint.name,
        side="at_least" if constraint.sign > 0 else "at_most",
        budget=budget,
        verdict=verdict,
        mean=mean,
        lower=interval.lower,
        upper=interval.upper,
        method=interval.method,
        share_over_budget=float((constraint.sign * (budget - totals) > 1e-9 * abs(budget)).mean()),
        episodes_to_decide=needed,
    )


def _hopeless(finding: Finding, played: int, most: int) -> bool:
    """Whether even a lucky rest of the trial would leave the constraint undecided."""
    if finding.episodes_to_decide is None:
        return played >= most // 16
    radius = (finding.upper - finding.lower) / 2
    return abs(finding.mean - finding.budget) + radius / 2 < radius * math.sqrt(played / most)
