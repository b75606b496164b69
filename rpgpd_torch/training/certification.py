"""Certifying a policy in a problem."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial

import numpy as np

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.certificate.certify import CostRecord, certify
from rpgpd_torch.data.simulator import Simulator
from rpgpd_torch.policy.policy import Policy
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
    records: Sequence[CostRecord],
    training_episodes: int,
) -> Certificate:
    device, out_of_reach = choose_device(settings.device), problem.solution.out_of_reach if problem.solution else None
    given = problem.constraints, out_of_reach, problem.tabular, request, records, training_episodes
    if problem.make is None:
        simulator = Simulator(problem.require_model().to(device), seed)
        return certify(partial(simulator.totals, table_probs(policy)[None].to(device)), *given)
    rule = rule_of(policy, device, cached=settings.pretrained is not None)
    with closing(build_sampler(problem, settings, seed)) as sampler:
        return certify(lambda episodes: sampler.play(rule, episodes, keep=False).totals(), *given)
