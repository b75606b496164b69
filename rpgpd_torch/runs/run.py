"""A run: a learner with its config and, if it has one, its directory. The command, sweeps and `RPGPD` all use it."""

import os
import secrets
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Self

from rpgpd_torch.certificate.attempts import count_attempt
from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.certificate.miss import CALLS, COMMANDS
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.source import EnvSource
from rpgpd_torch.errors import InputError
from rpgpd_torch.logs.logs import Logs
from rpgpd_torch.offline import constants
from rpgpd_torch.runs.changes import require_same_code, require_same_run
from rpgpd_torch.runs.checkpoint import Checkpoint, read_checkpoint
from rpgpd_torch.runs.directory import RunDirectory
from rpgpd_torch.runs.earlier_run import EarlierRun
from rpgpd_torch.runs.fingerprint import Fingerprint, as_literals, from_literals, recorded_horizon
from rpgpd_torch.runs.logged import describe_logs, open_logs, same_logs
from rpgpd_torch.runs.own_code import own_code
from rpgpd_torch.runs.recorder import Recorder, versioned_summary
from rpgpd_torch.runs.take_over import take_over
from rpgpd_torch.settings import references
from rpgpd_torch.settings.files import load_config, require_run
from rpgpd_torch.settings.objects import open_constraints, open_env, with_names_of, with_objects
from rpgpd_torch.settings.schema import Amount, CertificateConfig, Config
from rpgpd_torch.training.learner import Learner
from rpgpd_torch.training.logged_problem import LoggedProblem
from rpgpd_torch.training.logs_learner import LogsLearner
from rpgpd_torch.training.metrics import Callback, Metrics
from rpgpd_torch.training.problem import Problem, distinct
from rpgpd_torch.training.progress import Progress


class Run:
    """Trains and certifies, and keeps the directory up to date.

    Args:
        objects: The user's objects by config key. The others are imported by the names in `config`.
        runs: Independent runs to train in one batch.
        checkpoint, earlier: This run's own state if it is resumed, or else the run that it starts from.

    Attributes:
        config: With its defaults filled in, and the amount that the run will have spent in all.
        progress: How training and trials show their progress.
        process: The id of the one that made it; None in a copy.
    """

    def __init__(
        self,
        problem: Problem,
        config: Config,
        objects: Mapping[str, object],
        directory: RunDirectory | None,
        runs: int = 1,
        checkpoint: Checkpoint | None = None,
        earlier: EarlierRun | None = None,
    ) -> None:
        stored = earlier.checkpoint if earlier else checkpoint
        encoder = stored.policy["encoder"] if stored else None
        own = own_code(problem, config, objects, stored.policy if stored else None)
        kind = LogsLearner if isinstance(problem, LoggedProblem) else Learner
        self.problem, self.learner = problem, kind(problem, config, runs, own, encoder)
        if earlier:
            take_over(self.learner, earlier, config)
        self.config = config.model_copy(update=self.learner.settings.as_keys())
        if config.logs and not config.given():
            self.config = self.config.model_copy(update={"updates": constants.ROUNDS})
        self.progress, self.has_warned, self.process = Progress(), False, os.getpid()
        self.recorder = None if directory is None else Recorder(directory, self.learner, checkpoint)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, process=None)

    @classmethod
    def start(cls, config: Config, out: Path | None = None, runs: int = 1) -> Self:
        directory = None if out is None else RunDirectory(out)
        return cls.of(_open(config), open_constraints(config), config, {}, directory, runs)

    @classmethod
    def of(
        cls,
        env: EnvSource | Logs,
        constraints: Sequence[Constraint],
        config: Config,
        objects: Mapping[str, object],
        directory: RunDirectory | None,
        runs: int = 1,
    ) -> Self:
        """Begin a run: from nothing, or from the earlier run that the config names."""
        if isinstance(env, Logs):
            if runs > 1:
                raise InputError("logs train one policy at a time, so runs must be 1.")
            return cls(LoggedProblem(env, constraints, config), config, objects, directory)
        if config.start_from is None:
            return cls(Problem(env, constraints, config), config, objects, directory, runs)
        if runs > 1:
            raise InputError("start_from continues one policy, so runs must be 1.")
        earlier = EarlierRun.open(Path(config.start_from), directory.path if directory else None)
        config = earlier.shaped_alike(config)
        problem = Problem(env, constraints, config, partial(earlier.horizon_for, config.horizon))
        return cls(problem, config, objects, directory, earlier=earlier.fitted_to(problem))

    @classmethod
    def resume(
        cls,
        path: Path,
        config: Config,
        env: EnvSource | Logs | None = None,
        constraints: Sequence[Constraint] | None = None,
        objects: Mapping[str, object] | None = None,
        code_moved: bool = False,
    ) -> Self:
        """Open a run at its checkpoint. `config` is its own, with any overrides; the others replace what it names.

        Args:
            code_moved: The user's word that the run's code does the same as before.
        """
        directory, saved = RunDirectory(path, existing=True), load_config(require_run(path))
        with directory.held():
            checkpoint, before = read_checkpoint(path), Fingerprint.read(path)
        source, objects = _open(config) if env is None else env, objects or {}
        budgets = distinct(open_constraints(config) if constraints is None else constraints)
        if isinstance(source, Logs) != bool(saved.logs):
            raise InputError(f"the run {path} learnt from {'logs' if saved.logs else 'an environment'}. Give it that.")
        config = with_objects(config, None if isinstance(env, Logs) else env, constraints, objects)
        if isinstance(env, Logs) and (env.arguments["source"] or checkpoint is None):
            config = config.model_copy(update={"logs": describe_logs(env)})
        require_same_run(saved, config, code_moved)
        if checkpoint is None:
            return cls.of(source, budgets, config, objects, directory)
        if isinstance(source, Logs):
            logged = same_logs(source, budgets, config, before, checkpoint.policy)
            return cls(logged, with_names_of(saved, config), objects, directory, 1, checkpoint)
        problem = Problem(source, budgets, config, partial(recorded_horizon, config.horizon, before))
        run = cls(problem, config, objects, directory, 1, checkpoint)
        assert run.recorder is not None
        if before is not None and problem.source is not None:
            problem.audit.earlier.append(before.origin)
            for name, value in from_literals(before.probed_with).items():
                problem.source.change(name, value)
        with problem.in_use(before.stages if before else problem.stages_to_check(0)):
            after = Fingerprint.of(problem)
        if not code_moved:
            require_same_code(saved, config, before, after)
            run.config = with_names_of(saved, run.config)
        run.recorder.fingerprint = after
        for name, value in from_literals(before.attributes if before else {}).items():
            run.set_attr(name, value)
        if code_moved:
            with directory.held():
                after.with_attributes(problem).write(path)
                run.recorder.write_config(run.config)
        return run

    def learn(self, more: Amount | None = None, callback: Callback | None = None) -> Self:
        """Train for that much `more`. Without an amount, train up to the config's."""
        self._train(more, callback)
        if self.recorder is not None:
            self.recorder.write_report()
        return self

    def set_attr(self, path: str, value: Any) -> None:
        if not isinstance(path, str):
            raise InputError(f"set_attr takes the name of an attribute, found {path!r}.")
        if self.recorder is not None and not as_literals({path: value}):
            raise InputError(
                f"the value of '{path}' must be a number, text, or a list, tuple or dict of those, so that the run can "
                f"store it for a resume; found {value!r}."
            )
        self.problem.set_attr(path, value)
        if self.recorder is not None:
            self.recorder.curves.solution = None

    def certify(self, request: CertificateConfig, run: int = 0, seed: int | None = None) -> Certificate:
        learner, recorder = self.learner, self.recorder
        if recorder is None or not recorder.directory.claimed:
            if seed is None and self.process != os.getpid():
                seed = secrets.randbits(63)  # A copy would repeat the episodes of the original's certificates.
            return learner.certify(request, run, seed, self.progress, CALLS)
        known = max(learner.trials, learner.certificate.attempt if learner.certificate else 0)
        known = max(known, self.problem.logs.uses) if isinstance(self.problem, LoggedProblem) else known
        learner.trials = count_attempt(recorder.directory.path, known) - 1
        config = self.config
        names = (
            config.env_name,
            config.features,
            config.function_class,
            config.action_map,
            config.baseline,
            *(each.signal for each in config.constraints),
        )
        certificate = learner.certify(
            request, run, seed, self.progress, CALLS if references.UNNAMED in names else COMMANDS
        )
        recorder.write_config(config)
        recorder.write_results()
        recorder.write_report()
        return certificate

    def finish(self) -> Certificate:
        """Do what the config says: train, then certify."""
        with self.recorder.directory.held() if self.recorder else nullcontext():
            self._train(None, None)
            return self.certify(self.config.certificate)

    def summary(self) -> dict[str, Any]:
        return versioned_summary(self.learner)

    def _train(self, more: Amount | None, callback: Callback | None) -> None:
        learner = self.learner
        allowance = learner.allow_more(more) if more and more.given() else learner.allow_up_to(self.config)
        self.config = self.config.model_copy(update=dict(allowance.total))
        names = [each.name for each in self.problem.constraints]
        with closing(learner.train(allowance)) as updates, self.progress.of_training(names) as show:

            def after_update(metrics: Metrics) -> None:
                show(metrics)
                if callback is not None:
                    self._check_answer(callback(metrics))

            if self.recorder is not None:
                self.recorder.record(updates, self.config, after_update)
            else:
                for metrics in updates:
                    after_update(metrics)

    def _check_answer(self, answer: object) -> None:
        """Other libraries stop when a callback returns False."""
        is_flag = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
        if is_flag and not self.has_warned and getattr(answer, "ndim", 0) == 0 and not answer:
            self.has_warned = True
            warnings.warn(
                "the callback returned False, but its return value is ignored. To end training early and keep the "
                "result, call metrics.stop() in it.",
                stacklevel=1,
            )


def _open(config: Config) -> EnvSource | Logs:
    return open_logs(config.logs) if config.logs else open_env(config)
