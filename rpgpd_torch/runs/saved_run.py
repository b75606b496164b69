"""A run on disk, opened to resume it, or to certify its policy again, perhaps against other budgets."""

import secrets
import shlex
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rpgpd_torch.algorithms.settings import choose_device
from rpgpd_torch.certification.attempts import count_attempt, tried
from rpgpd_torch.certification.causes import COMMANDS, CostRecord, Experience
from rpgpd_torch.certification.certificate import Certificate, Finding
from rpgpd_torch.certification.trial import Trial
from rpgpd_torch.config.constraints import open_constraints
from rpgpd_torch.config.files import load_config, require_run
from rpgpd_torch.config.references import UNNAMED
from rpgpd_torch.config.schema import Config, ConstraintConfig
from rpgpd_torch.constraints import Constraint, distinct
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.policy import describe_policy, policy_hash
from rpgpd_torch.progress import Progress
from rpgpd_torch.runs import changes
from rpgpd_torch.runs.beginning import begin
from rpgpd_torch.runs.checkpoint import Checkpoint, read_checkpoint
from rpgpd_torch.runs.directory import RunDirectory, read_summary
from rpgpd_torch.runs.opening import Objects, names_of, open_controller, open_given, open_policy, source_type
from rpgpd_torch.runs.recorder import Recorder
from rpgpd_torch.runs.run import Run
from rpgpd_torch.sources.fingerprint import Fingerprint, from_literals
from rpgpd_torch.sources.source import Source, Stored
from rpgpd_torch.streams import trial_stream


def reopen(
    path: Path,
    saved: Config,
    config: Config,
    env: Any,
    constraints: Sequence[Constraint] | None,
    objects: Objects,
    code_moved: bool,
) -> tuple[Run, Recorder | None]:
    """Open a run at its checkpoint. `env`, `constraints` and `objects` replace what it names, if they are given.

    Args:
        saved, config: Its config as it is stored, and with any overrides.
        code_moved: The user's word that the run's code does the same as before.
    """
    directory = RunDirectory(path, existing=True)
    with directory.held():
        checkpoint, before = read_checkpoint(path), Fingerprint.read(path)
    given = open_given(config) if env is None else env
    kind, budgets = source_type(given), distinct(open_constraints(config) if constraints is None else constraints)
    if getattr(saved, kind.key) is None:
        raise InputError(
            f"the run {path} learnt from {'an environment' if saved.env else saved.source_key}. Give it that."
        )
    config = config.model_copy(update=names_of(env, constraints, objects, config.import_paths))
    changes.require_same_run(saved, config, code_moved)
    if checkpoint is None:
        return begin(given, budgets, config, objects, directory)
    kind.require_supported(config, 1)
    source = kind.reopened(given, budgets, config, Stored(before, checkpoint.policy))
    recorder = _restored(directory, source, config, objects, checkpoint)
    recorder.fingerprint = after = source.fingerprint_like(before)
    if not code_moved:
        changes.require_same_code(saved, config, before, after, [each.name for each in source.lowering.columns])
        recorder.run.config = changes.with_names_of(saved, recorder.run.config)
    _set_attributes(source, before)
    if code_moved:
        with directory.held():
            after.with_attributes(source).write(path)
            recorder.write_config()
    return recorder.run, recorder


def _restored(
    directory: RunDirectory, source: Source, config: Config, objects: Objects, checkpoint: Checkpoint
) -> Recorder:
    source.prepare_learning()
    return Recorder(directory, Run(source, config, objects, checkpoint.policy), checkpoint)


def _set_attributes(source: Source, stored: Fingerprint | None) -> None:
    """Repeat what `set_attr` had changed."""
    for name, value in from_literals(stored.attributes if stored else {}).items():
        source.set_attr(name, value)


class SavedRun:
    """A run that is opened to be evaluated. Nothing is written to the directory but the count of certificates.

    Args:
        config: The run's own, with any overrides.

    Attributes:
        source: The source that the `config` names.
        trained_on: Where its data is fixed, the source as training had it: it is shown to be the same data.
    """

    def __init__(self, directory: Path, config: Config) -> None:
        self.directory, self.config, self.saved = directory, config, load_config(require_run(directory))
        changes.require_read(self.saved, config, changes.EVALUATED, "evaluate")
        self.summary, self.policy = read_summary(directory), open_policy(directory, config)
        given, stored = open_given(config), Stored(Fingerprint.read(directory), describe_policy(self.policy))
        kind = source_type(given)
        self._as_saved = config.model_copy(update={key: getattr(self.saved, key) for key in ("constraints", "horizon")})
        self.trained_on: Source | None = None
        if not kind.plays:
            changes.require_read(self.saved, config, changes.EVALUATED_ON_DATA, f"evaluate on {kind.key}")
            self.trained_on = kind.reopened(given, open_constraints(self.saved), self._as_saved, stored)
            stored = stored._replace(fingerprint=None)  # It is of the saved constraints' signals.
        self.source = kind.reopened(given, open_constraints(config), config, stored)
        _set_attributes(self.source, stored.fingerprint)
        self.source.require_fit(self.policy)  # Before it is drawn.

    def certify(self, seed: int | None, progress: Progress, overrides: Sequence[str] = ()) -> Certificate:
        """Without a `seed`, each call plays new episodes. A further trial is advised with the same `overrides`."""
        source, config, summary = self.source, self.config, self.summary
        source.require_request(self.policy, config.certificate, seed)
        attempt, is_counted = self._count_attempt()
        records = [CostRecord(**summary["training"].get(each.name, {})) for each in source.constraints]
        kept = [each for each in overrides if not each.startswith(("seed=", "certificate.episodes="))]
        again = "".join(f" {shlex.quote(each)}" for each in kept).replace("{", "{{").replace("}", "}}")
        # One that has no name cannot be opened here, and the budgets need none.
        baseline = None if config.baseline == UNNAMED else config.baseline
        trial = Trial(
            request=config.certificate,
            draws=trial_stream(config.seed, attempt, seed if is_counted or seed is not None else secrets.randbits(63)),
            seed=seed,
            training=Experience(summary["episodes"], summary["steps"], records),
            device=choose_device(config.device, source.table_size),
            progress=progress,
            advice=COMMANDS._replace(trial=COMMANDS.trial + again),
            baseline=open_controller(baseline, "baseline", config.import_paths),
            cached=config.pretrained is not None,
            attempt=attempt,
        )
        certificate = source.certify(self.policy, trial)
        if self.trained_on:
            return self._with_estimates(certificate, self.trained_on)
        return replace(certificate, constraints=tuple(map(self._as_trained, certificate.constraints)))

    def _count_attempt(self) -> tuple[int, bool]:
        """Return this certificate's number, and whether the directory has taken note of it."""
        known = self.summary["certificate"].get("attempt", 1) if self.summary["certificate"] else 0
        try:
            return count_attempt(self.directory, known), True
        except OSError as error:
            warnings.warn(f"this certificate cannot be counted in the run: {error}", stacklevel=1)
            return max(tried(self.directory), known) + 1, False

    def _as_trained(self, finding: Finding) -> Finding:
        """What training saw of a mean says nothing of a budget on single episodes that was added since."""
        if finding.probability is None or self.policy.spending:
            return finding
        return replace(finding, training_total=None, training_mean=None, cause=None)

    def _with_estimates(self, certificate: Certificate, source: Source) -> Certificate:
        """Add the algorithm's own, if the checkpoint has this policy, wherever they are of the same quantity."""
        if (checkpoint := read_checkpoint(self.directory)) is None or self.config.horizon != self.saved.horizon:
            return certificate
        run = _restored(RunDirectory(self.directory, existing=True), source, self._as_saved, {}, checkpoint).run
        if policy_hash(run.policies[0]) != certificate.policy:
            return certificate
        estimated = list(map(_estimand, self.saved.constraints))
        same = [each.name for each in self.config.constraints if _estimand(each) in estimated]
        return run.algorithm.annotated(certificate, same)


def _estimand(constraint: ConstraintConfig) -> tuple[Any, ...]:
    """Return what a run's estimate for it is of: a signal's mean, or the share of episodes beyond a bound."""
    bound = (constraint.at_most, constraint.at_least) if constraint.probability else None
    return constraint.name, constraint.signal, constraint.per, constraint.by, bound
