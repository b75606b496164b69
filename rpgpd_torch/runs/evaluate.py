"""Certifying the policy of a finished run."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from rpgpd_torch import assembly
from rpgpd_torch.config_file import load_config, open_problem
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.certificate import Certificate
from rpgpd_torch.evaluation.certify import certify
from rpgpd_torch.ledger import Experience
from rpgpd_torch.runs.directory import CONFIG_FILE, read_summary
from rpgpd_torch.runs.policy_file import load_policy
from rpgpd_torch.streams import Stream, stream


def evaluate_run(directory: Path, overrides: Sequence[str]) -> tuple[Certificate, dict[str, Any] | None]:
    """Return a new certificate and, with a known model, the exact figures. The directory is only read."""
    summary, policy = read_summary(directory), load_policy(directory)
    config = load_config(directory / CONFIG_FILE, ["device=auto", *overrides])
    problem = Problem(*open_problem(config), config.horizon)
    found = problem.observations, problem.actions, problem.horizon
    if found != (policy.observations, policy.actions, policy.horizon):
        raise InputError(
            f"the policy was trained for observations {policy.observations}, actions {policy.actions} and "
            f"horizon {policy.horizon}, but the config gives {found[0]}, {found[1]} and {found[2]}."
        )
    table = policy.network.get_parameter("logits").softmax(1)
    experience = [Experience(**summary["training"].get(each.name, {})) for each in problem.constraints]
    with closing(assembly.build_collector(problem, config, stream(config.seed, Stream.EVALUATING))) as collector:
        play = partial(collector.totals, table[None].to(assembly.choose_device(config.device)))
        certificate = certify(
            play, problem.constraints, config.certificate, experience, summary["episodes"], problem.truth
        )
    return certificate, problem.truth.assess(table) if problem.truth else None
