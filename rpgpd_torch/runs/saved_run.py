"""A run on disk, opened for playing its policy."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from rpgpd_torch import references
from rpgpd_torch.actor.network import Network, NetworkRule
from rpgpd_torch.assembly.shared import build_collector, choose_device
from rpgpd_torch.config import Config
from rpgpd_torch.config_file import load_config, open_problem
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.certificate import Certificate
from rpgpd_torch.evaluation.certify import certify
from rpgpd_torch.features.feature_map import CodeCache, FeatureMap
from rpgpd_torch.ledger import Experience
from rpgpd_torch.policy import Policy
from rpgpd_torch.runs.directory import read_summary, require_run
from rpgpd_torch.runs.policy_file import load_policy
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.streams import Stream, stream


def open_policy(directory: Path, overrides: Sequence[str]) -> tuple[Policy, Config]:
    """Unlike `load_policy`, this imports the features that the run's config names."""
    config = load_config(require_run(directory), ["device=auto", *overrides])
    features = references.follow(config.features, "features", config.import_paths)
    return load_policy(directory, features if callable(features) else None), config


class SavedRun:
    """The directory is only read."""

    def __init__(self, directory: Path, overrides: Sequence[str]) -> None:
        self.summary = read_summary(directory)
        self.policy, self.config = open_policy(directory, overrides)
        self.problem = Problem(*open_problem(self.config), self.config)
        trained, given = _interface(self.policy), _interface(self.problem)
        for key, value in trained.items():
            if given[key] != value:
                raise InputError(f"the policy was trained with {key} {value}, but the config gives {given[key]}.")

    def rule(self) -> Tensor | NetworkRule:
        device = choose_device(self.config.device)
        network = self.policy.network.to(device)
        if not isinstance(network, Network):
            return network.get_parameter("logits").softmax(1)[None]
        features = FeatureMap(network.encoder, [], frozen=self.config.pretrained is not None)
        return NetworkRule(features, network.head, CodeCache(features, device))

    def certify(self) -> Certificate:
        problem, config = self.problem, self.config
        experience = [Experience(**self.summary["training"].get(each.name, {})) for each in problem.constraints]
        with closing(build_collector(problem, config, stream(config.seed, Stream.EVALUATING))) as collector:
            play = partial(collector.totals, self.rule())
            return certify(play, problem, config.certificate, experience, self.summary["episodes"])

    def exact(self) -> dict[str, Any] | None:
        truth = self.problem.truth
        return truth.assess(self.policy._log_table(truth.model.states).exp()) if truth else None


def _interface(side: Policy | Problem) -> dict[str, Any]:
    return {
        "horizon": side.horizon,
        "observations": describe_space(side.observations.space),
        "actions": (describe_space(side.actions.space), side.actions.counts),
        "encoding": type(side.observations).__name__,
    }
