"""Certifying a policy in a problem."""

from contextlib import closing
from functools import partial

import numpy as np
from torch import Tensor

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.certificate.certify import Experience, plan_trial, with_model, with_suspicions, with_training
from rpgpd_torch.certificate.trial import Outcomes, run_trial
from rpgpd_torch.data.simulator import Simulator
from rpgpd_torch.policy.policy import Policy, log_table
from rpgpd_torch.policy.rules import rule_of, table_probs
from rpgpd_torch.settings.schema import CertificateConfig, Settings
from rpgpd_torch.training.collection import build_sampler
from rpgpd_torch.training.device import choose_device
from rpgpd_torch.training.problem import Problem


def certify_policy(
    policy: Policy,
    problem: Problem,
    settings: Settings,
    seed: np.random.SeedSequence,
    request: CertificateConfig,
    training: Experience,
) -> Certificate:
    device, plan = choose_device(settings.device), plan_trial(request, training, problem.horizon, problem.tabular)
    jumps = [each.jump for each in training.records]
    if problem.make is None:
        simulator = Simulator(problem.require_model().to(device), seed)
        play = partial(_simulate, simulator, table_probs(policy)[None].to(device))
        certificate = run_trial(play, problem.constraints, plan, jumps)
    else:
        rule = rule_of(policy, device, cached=settings.pretrained is not None)
        with closing(build_sampler(problem, settings, seed)) as sampler:

            def sample(episodes: int) -> Outcomes:
                played = sampler.play(rule, episodes, keep=False)
                return Outcomes(played.totals(), played.signals.min(0), played.signals.max(0), len(played.actions))

            certificate = run_trial(sample, problem.constraints, plan, jumps)
    certificate, solution = with_training(certificate, training), problem.solution
    if solution is None:
        return with_suspicions(certificate, problem.constraints, training)
    broken = solution.broken(log_table(policy, solution.model.states).exp())
    return with_model(certificate, solution.out_of_reach, broken)


def _simulate(simulator: Simulator, probs: Tensor, episodes: int) -> Outcomes:
    signals, steps = simulator.play(probs, episodes)
    return Outcomes(signals.sum(0), signals.min((0, 1)), signals.max((0, 1)), steps)
