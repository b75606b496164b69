"""A run on disk, opened for playing its policy."""

from pathlib import Path
from typing import Any

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.certificate.certify import CostRecord, Experience
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.file import load_policy
from rpgpd_torch.policy.policy import Policy, log_table
from rpgpd_torch.runs.directory import read_summary
from rpgpd_torch.settings import references
from rpgpd_torch.settings.objects import open_problem
from rpgpd_torch.settings.schema import Config
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.streams import Stream, stream
from rpgpd_torch.training.certification import certify_policy
from rpgpd_torch.training.problem import Problem


def open_policy(directory: Path, config: Config) -> Policy:
    """Unlike `load_policy`, this imports the features that the run's config names."""
    features = references.follow(config.features, "features", config.import_paths)
    return load_policy(directory, features if callable(features) else None)


class SavedRun:
    """The directory is only read."""

    def __init__(self, directory: Path, config: Config) -> None:
        self.summary = read_summary(directory)
        self.policy, self.config = open_policy(directory, config), config
        self.problem = Problem(*open_problem(self.config), self.config)
        trained, given = _interface(self.policy), _interface(self.problem)
        for key, value in trained.items():
            if given[key] != value:
                raise InputError(f"the policy was trained with {key} {value}, but the config gives {given[key]}.")

    def certify(self) -> Certificate:
        problem, config = self.problem, self.config
        records = [CostRecord(**self.summary["training"].get(each.name, {})) for each in problem.constraints]
        seed = stream(config.seed, Stream.EVALUATING)
        training = Experience(self.summary["episodes"], self.summary["steps"], records)
        return certify_policy(self.policy, problem, config, seed, config.certificate, training)

    def exact(self) -> dict[str, Any] | None:
        solution = self.problem.solution
        return solution.assess(log_table(self.policy, solution.model.states).exp()) if solution else None


def _interface(side: Policy | Problem) -> dict[str, Any]:
    return {
        "horizon": side.horizon,
        "observations": describe_space(side.observations.space),
        "actions": (describe_space(side.actions.space), side.actions.counts),
        "encoding": type(side.observations).__name__,
    }
