"""Certifying a policy in a problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.certificate.certify import Experience, plan_trial, with_model, with_suspicions, with_training
from rpgpd_torch.certificate.miss import with_causes
from rpgpd_torch.certificate.order import depends_on_order
from rpgpd_torch.certificate.trial import Outcomes, run_trial
from rpgpd_torch.data.sampler import Sampler
from rpgpd_torch.data.simulator import Simulator
from rpgpd_torch.envs.checks.audit import Played
from rpgpd_torch.envs.checks.findings import ORDERED
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.features.encoder import Custom
from rpgpd_torch.features.hugging_face import HuggingFace
from rpgpd_torch.features.repeatable import require_repeatable
from rpgpd_torch.policy.policy import Policy, log_table
from rpgpd_torch.policy.rules import rule_of, table_probs
from rpgpd_torch.settings.schema import CertificateConfig
from rpgpd_torch.training.device import choose_device
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.progress import Progress

Trial = Callable[[Callable[[int], Outcomes]], Certificate]
"""Judges the episodes that its argument plays."""


def certify_policy(
    policy: Policy,
    problem: Problem,
    seed: np.random.SeedSequence,
    request: CertificateConfig,
    training: Experience,
    progress: Progress,
    *,
    cached: bool,
) -> Certificate:
    """Play a trial with a policy. If `cached`, its encoder is costly, and sees each distinct observation once."""
    device = choose_device(problem.settings.device)
    plan = plan_trial(request, training, problem.horizon, problem.tabular)

    def trial(play: Callable[[int], Outcomes]) -> Certificate:
        with progress.of_trial(plan.looks[-1]) as advance:

            def shown(episodes: int) -> Outcomes:
                outcomes = play(episodes)
                advance(episodes)
                return outcomes

            return run_trial(shown, problem.constraints, plan, [each.jump for each in training.records])

    if problem.source is None:
        simulator = Simulator(problem.require_model().to(device), seed)
        certificate = trial(partial(_simulate, simulator, table_probs(policy)[None].to(device)))
    else:
        rule = rule_of(policy, device, cached=cached)
        with problem.in_use():
            check_features(policy, problem)
            certificate = _checked_trial(trial, rule, problem, seed)
        findings = problem.audit.findings
        certificate = replace(certificate, doubts=tuple(findings.doubts), notes=tuple(findings.notes))
    certificate, solution = with_training(certificate, training), problem.solution
    if solution is None:
        certificate = with_suspicions(certificate, problem.constraints, training)
    else:
        certificate = with_model(certificate, solution.out_of_reach, solution.broken(exact_probs(policy, problem)))
    return with_causes(certificate, training)


def check_features(policy: Policy, problem: Problem) -> None:
    """Refuse features that would make the certified policy another than the saved one."""
    encoder = getattr(policy.network, "encoder", None)
    if isinstance(encoder, Custom | HuggingFace):
        require_repeatable(encoder, problem.audit.report.observations, next(policy.parameters()).device)


def exact_probs(policy: Policy, problem: Problem) -> Tensor:
    """Return `[stage, action, state]`: how a policy plays in a problem whose model is known."""
    model = problem.require_solution().model
    return model.as_played(log_table(policy, model))


def _simulate(simulator: Simulator, probs: Tensor, episodes: int) -> Outcomes:
    signals, steps = simulator.play(probs, episodes)
    return Outcomes(signals.sum(0), signals.min((0, 1)), signals.max((0, 1)), steps)


def _checked_trial(trial: Trial, rule: Rule, problem: Problem, seed: np.random.SeedSequence) -> Certificate:
    """Play the trial in a way that suits the environment, and again if its episodes show that another way does."""
    audit, findings = problem.audit, problem.audit.findings
    while True:
        sampler = _TrialSampler(problem, seed)
        certificate = trial(partial(_play, sampler, rule))
        confirmed = audit.confirms(sampler.ends)
        if audit.is_vector or not findings.seeded:
            _check_order(np.concatenate(sampler.totals), problem)
        if confirmed or findings.doubts:
            return certificate


def _play(sampler: Sampler, rule: Rule, episodes: int) -> Outcomes:
    played = sampler.play(rule, episodes, keep=False)
    return Outcomes(played.totals(), played.signals.min(0), played.signals.max(0), len(played.actions))


def _check_order(totals: np.ndarray, problem: Problem) -> None:
    audit, names = problem.audit, ["the reward", *(f"'{each.name}'" for each in problem.constraints)]
    for name, column in zip(names, totals.T, strict=True):
        if not audit.findings.doubts and depends_on_order(column, may_alternate=audit.is_vector):
            audit.findings.doubt(ORDERED.format(name))


class _TrialSampler(Sampler):
    """Keeps the `totals` of every episode, and in `ends` the first and the latest episodes in full.

    One copy plays where that is safer: copies that ignore the seed cannot be shown to leave each other alone, and a
    number that builds up would be spread thinly over many.
    """

    def __init__(self, problem: Problem, seed: np.random.SeedSequence) -> None:
        findings = problem.audit.findings
        super().__init__(problem.player if findings.seeded else problem.pool, problem.constraints, seed)
        self.in_sequence = bool(findings.counters) or not findings.seeded
        self.totals: list[np.ndarray] = []
        self.ends: list[Played] = []

    def _play(self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool) -> Episodes:
        play = partial(self.player.play, rule, seeds, draws, keep, self.in_sequence)
        episodes = play()
        self.totals.append(episodes.totals())
        self.ends[1:] = [Played(seeds, episodes, play)]
        return episodes
