"""A run on disk, opened for playing its policy."""

import secrets
import shlex
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rpgpd_torch.algorithms.settings import choose_device
from rpgpd_torch.certification.attempts import count_attempt, tried
from rpgpd_torch.certification.causes import COMMANDS, Advice, CostRecord, Experience
from rpgpd_torch.certification.certificate import Certificate, Finding
from rpgpd_torch.certification.logged import certify_on_logs
from rpgpd_torch.certification.route import Certifier, Trial, exact_probs
from rpgpd_torch.config import references
from rpgpd_torch.config.files import load_config, require_run
from rpgpd_torch.config.schema import Config, ConstraintConfig
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.file import describe_policy
from rpgpd_torch.policy.policy import Policy, policy_hash
from rpgpd_torch.progress import Progress
from rpgpd_torch.runs.changes import JUDGING, require_read
from rpgpd_torch.runs.checkpoint import read_checkpoint
from rpgpd_torch.runs.controllers import open_controller, open_policy
from rpgpd_torch.runs.directory import RunDirectory, read_summary
from rpgpd_torch.runs.fingerprint import Fingerprint, from_literals, recorded_horizon
from rpgpd_torch.runs.objects import open_constraints, open_logs, open_problem, own_code, same_logs
from rpgpd_torch.runs.recorder import Recorder
from rpgpd_torch.runs.run import Run
from rpgpd_torch.sources.simulator import Problem, distinct
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.streams import trial_stream


class SavedRun:
    """Nothing is written to the directory but the count of certificates."""

    def __init__(self, directory: Path, config: Config) -> None:
        self.directory, self.summary = directory, read_summary(directory)
        self.policy, self.config = open_policy(directory, config), config
        recorded = Fingerprint.read(directory)
        self.problem = Problem(*open_problem(config), config, partial(recorded_horizon, config.horizon, recorded))
        if recorded is not None and self.problem.source is not None:
            self.problem.audit.earlier.append(recorded.origin)
        for name, value in from_literals(recorded.attributes if recorded else {}).items():
            self.problem.set_attr(name, value)
        trained, given = _interface(self.policy), _interface(self.problem)
        for key, value in trained.items():
            if given[key] != value:
                raise InputError(f"the policy was trained with {key} {value}, but the config gives {given[key]}.")
        needed, tracked = self.policy.spending.names, self.problem.spending.names
        if needed and needed != tracked:
            raise InputError(f"the policy sees the totals of {needed}, but the config has a probability for {tracked}.")

    def certify(self, seed: int | None, progress: Progress, overrides: Sequence[str] = ()) -> Certificate:
        """Without a `seed`, each call plays new episodes. A further trial is advised with the same `overrides`."""
        problem, config, summary = self.problem, self.config, self.summary
        records = [CostRecord(**summary["training"].get(each.name, {})) for each in problem.constraints]
        training = Experience(summary["episodes"], summary["steps"], records)
        known = summary["certificate"].get("attempt", 1) if summary["certificate"] else 0
        try:
            attempt = count_attempt(self.directory, known)
        except OSError as error:
            warnings.warn(f"this certificate cannot be counted in the run: {error}", stacklevel=1)
            attempt = max(tried(self.directory), known) + 1
            seed = secrets.randbits(63) if seed is None else seed
        draws = trial_stream(config.seed, attempt, seed)
        kept = [each for each in overrides if not each.startswith(("seed=", "certificate.episodes="))]
        again = "".join(f" {shlex.quote(each)}" for each in kept).replace("{", "{{").replace("}", "}}")
        advice, certifier = (
            Advice(COMMANDS.trial + again, COMMANDS.training),
            Certifier(problem, choose_device(config.device, problem.table_size)),
        )
        # One that has no name cannot be opened here, and the budgets need none.
        baseline = (
            None
            if config.baseline == references.UNNAMED
            else open_controller(config.baseline, "baseline", config.import_paths)
        )
        trial = Trial(draws, config.certificate, training, progress, advice, baseline, config.pretrained is not None)
        certificate = certifier.certify(self.policy, trial)
        return replace(certificate, attempt=attempt, constraints=tuple(map(self._as_trained, certificate.constraints)))

    def _as_trained(self, finding: Finding) -> Finding:
        """What training saw of a mean says nothing of a budget on single episodes that was added since."""
        if finding.probability is None or self.policy.spending:
            return finding
        return replace(finding, training_total=None, training_mean=None, cause=None)

    def exact(self) -> dict[str, Any] | None:
        solution = self.problem.solution
        return solution.assess(exact_probs(self.policy, self.problem)) if solution else None


def certify_on_its_logs(directory: Path, config: Config) -> Certificate:
    """Judge a run's policy on its held-out episodes once more, perhaps against other budgets."""
    assert config.logs is not None
    summary, policy, saved = (
        read_summary(directory),
        open_policy(directory, config),
        load_config(require_run(directory)),
    )
    require_read(saved, config, ("logs", "constraints", "horizon", *JUDGING), "evaluate on logs")
    trained = config.model_copy(update={"constraints": saved.constraints, "horizon": saved.horizon})
    stored = Fingerprint.read(directory), describe_policy(policy)
    problem = same_logs(open_logs(config.logs), open_constraints(saved), trained, *stored)
    problem.logs.uses = count_attempt(directory, summary["certificate"]["attempt"] if summary["certificate"] else 0) - 1
    options = config.horizon, config.certificate, None, config.reward_range
    certificate = certify_on_logs(policy, problem.logs, distinct(open_constraints(config)), *options)
    if (checkpoint := read_checkpoint(directory)) is None or config.horizon != saved.horizon:
        return certificate
    run = Run(problem, trained, 1, own_code(problem, trained, {}, checkpoint.policy), checkpoint.policy["encoder"])
    Recorder(RunDirectory(directory, existing=True), run, checkpoint)
    if policy_hash(run.policies[0]) != certificate.policy:
        return certificate
    same = [each.name for each in config.constraints if _estimand(each) in map(_estimand, saved.constraints)]
    return run.algorithm.annotated(certificate, same)


def _estimand(constraint: ConstraintConfig) -> tuple[Any, ...]:
    """Return what a run's estimate for it is of: a signal's mean, or the share of episodes beyond a bound."""
    bound = (constraint.at_most, constraint.at_least) if constraint.probability else None
    return constraint.name, constraint.signal, bound


def _interface(side: Policy | Problem) -> dict[str, Any]:
    return {
        "horizon": side.horizon,
        "observations": describe_space(side.observations.space),
        "actions": (describe_space(side.actions.space), side.actions.counts),
        "history": side.history,
        "encoding": type(side.observations).__name__,
    }
