"""Certifying a controller on the held-out episodes of logs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.certificate.weighted import betting_lower
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.generators import reseeded
from rpgpd_torch.errors import InputError
from rpgpd_torch.logs import conduct
from rpgpd_torch.logs.choices import Choices
from rpgpd_torch.logs.findings import Evidence
from rpgpd_torch.logs.logger import estimated_chances
from rpgpd_torch.logs.logs import Logs, Part
from rpgpd_torch.logs.origin import reuse_of
from rpgpd_torch.logs.signals import signal_of_choices, signals_of
from rpgpd_torch.policy.controllers import Interface, name_of, own_controller, subject_names
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.settings.schema import CertificateConfig
from rpgpd_torch.spending import Spending

# A larger weight is lowered to this, which can only widen a bound, so that sums of them stay finite.
LOG_OF_MOST = 200.0
# The chance that sound probabilities are called too small.
FALSE_ALARM = 1e-4

ASSUMED = (
    "it assumes that nothing outside the logged probabilities drove the logger's choices, that episodes do not affect "
    "each other, that the world has not changed, and that these episodes had no part in choosing the controller"
)
ESTIMATED = "the logs have no probabilities, so the logger's were estimated from the observations"
NO_DENSITY = "the logs have no densities of their continuous actions, so no episode can be weighted"
TOO_HEAVY = "the weights have a mean of {:.3g}, and it cannot pass 1. So the logged probabilities are too small"
CUT_SHORT = (
    "{:,} episodes were cut short before step {:,}. Each bound counts them as the worst, and no mean counts them"
)
ALL_WHOLE = "no column says which episodes ended, so it assumes that none was cut short"
UNSEEN = "no held-out episode is one that it could have played, so they give no means"


def certify_on_logs(
    given: Any,
    logs: Logs,
    constraints: Sequence[Constraint],
    horizon: int | None,
    request: CertificateConfig,
    seed: int | None,
    reward_range: tuple[float, float] | None,
) -> Certificate:
    """`given` has been opened. The `seed` is for a controller that draws its actions."""
    if request.episodes:
        raise InputError("logs take no episodes: nothing is played, and all held-out episodes are used.")
    (horizon, source), confidence = _horizon(given, logs, horizon), request.confidence
    part = logs.held_out.up_to(horizon)
    are_whole = part.terminated | (part.lengths == horizon)
    if are_whole.sum() < 2:
        raise InputError(
            f"a certificate needs at least 2 held-out episodes that end, or reach the horizon of {horizon:,}. {logs} "
            f"has {are_whole.sum()}. Raise held_out, or lower the horizon."
        )
    signals, choices = signals_of(logs, part, constraints), _choices(given, logs)
    done, doubts, notes = _conduct(given, logs, choices, part, Spending(constraints), signals, seed)
    doubts += reuse_of(given.origin, logs) if isinstance(given, Policy) else []
    if logs.probabilities is not None:
        theirs = logs.probabilities[part.rows]
    elif choices is not None:
        theirs, doubts = estimated_chances(logs, choices, part), [*doubts, ESTIMATED]
    else:
        theirs, doubts = np.full(len(part.rows), np.inf), [*doubts, NO_DENSITY]
    with np.errstate(divide="ignore"):
        weights = np.exp(part.totals(np.log(done.chances) - np.log(theirs)).clip(max=LOG_OF_MOST))
    if betting_lower(weights, FALSE_ALARM) > 1 + 1e-4:
        doubts.append(TOO_HEAVY.format(weights.mean()))
    length = float(part.lengths.mean())
    evidence = Evidence(weights * are_whole, are_whole, length, horizon, 1 - confidence, len(constraints))
    (returns, *totals), findings = part.totals(signals).T, []
    # Chance that falls on actions which were never logged has no known signal.
    is_listed = horizon == 1 and done.by_choice is not None and done.by_choice.sum(1).min() > 1 - 1e-5
    for constraint, each in zip(constraints, totals, strict=True):
        known = signal_of_choices(logs, part, constraint, choices.values()) if is_listed and choices else None
        if known is None or done.by_choice is None:
            findings.append(evidence.finding(constraint, each))
        else:
            findings.append(evidence.finding_of_choices(constraint, done.by_choice, known))
    gain = evidence.improvement(returns, reward_range)
    notes += [CUT_SHORT.format((~are_whole).sum(), horizon)] * (not are_whole.all())
    notes += [ALL_WHOLE] * (not logs.tells_ends and int(part.lengths.min()) < horizon)
    logs.uses += 1
    return Certificate(
        confidence,
        len(part),
        evidence.mean(returns),
        evidence.error(returns),
        tuple(findings),
        tuple(doubts),
        (*notes, *[UNSEEN] * (not evidence.effective), ASSUMED),
        logs.uses,
        _subject(given, logs, horizon, source),
        replace(gain, method="approximate") if doubts else gain,
        evidence.effective,
    )


def _horizon(given: Any, logs: Logs, horizon: int | None) -> tuple[int, str]:
    """Return it, and where it comes from. A policy knows no later stages than it was trained on."""
    if not isinstance(given, Policy):
        return (horizon, "given") if horizon else (logs.longest, "longest logged episode")
    if horizon and horizon > given.horizon and not given.stationary:
        raise InputError(f"{name_of(given)} acts for {given.horizon} steps, but the horizon is {horizon}. Lower it.")
    return (horizon, "given") if horizon else (given.horizon, "policy")


def _choices(given: Any, logs: Logs) -> Choices | None:
    """A policy's actions need no list, if the logger's chances are known."""
    if isinstance(given, Policy) and (any(logs.continuous) or (logs.probabilities is not None and logs.longest > 1)):
        return None
    if any(logs.continuous):
        raise InputError(
            f"the logged actions ({', '.join(logs.actions)}) are continuous. They can judge a Policy that samples, "
            "given the logger's density as the probability. For a rule, group the actions into a few values."
        )
    return Choices(logs)


def _conduct(
    given: Any,
    logs: Logs,
    choices: Choices | None,
    part: Part,
    spending: Spending,
    signals: np.ndarray,
    seed: int | None,
) -> tuple[conduct.Conduct, list[str], list[str]]:
    """Return it, with the doubts and the notes that asking has raised."""
    spent = spending.running_totals(signals, part.lengths)[0] if spending else signals[:, :0]
    if isinstance(given, Policy):
        name, totals = f"the {name_of(given)}", dict(zip(spending.names, spent.T, strict=True))
        if not set(given.spending.names) <= totals.keys():
            raise InputError(
                f"{name} sees the totals of {given.spending.names}. Each needs a budget on single episodes."
            )
        return conduct.of_policy(given, name, logs, choices, part, totals), [], []
    assert choices is not None
    controller = own_controller(given, "controller", Interface(choices, spending.names, lambda mask: None, None))
    with reseeded(controller.generators if seed is not None else (), seed or 0):
        done = conduct.of_controller(controller, logs, choices, part, spent)
    doubt = controller.doubt()
    return done, [doubt] if doubt else [], list(controller.notes)


def _subject(given: Any, logs: Logs, horizon: int, source: str) -> dict[str, Any]:
    return subject_names(given) | {
        "logs": logs.table.name,
        "horizon": horizon,
        "horizon_source": source,
        "env_attributes": {},
    }
