"""Keeping a run directory up to date."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from rpgpd_torch.algorithms.metrics import Metrics
from rpgpd_torch.algorithms.settings import MethodSettings, PaperRates
from rpgpd_torch.certification.attempts import count_attempt
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.config.schema import Config
from rpgpd_torch.errors import InputError
from rpgpd_torch.finite.solution import ExactSolution, Saddle
from rpgpd_torch.policy.export import is_export
from rpgpd_torch.policy.file import describe_policy, save_policy
from rpgpd_torch.policy.policy import policy_hash
from rpgpd_torch.runs.accounts_file import SLACK_FILE, restore_accounts, restore_slack, write_accounts, write_slack
from rpgpd_torch.runs.checkpoint import Checkpoint, write_checkpoint
from rpgpd_torch.runs.curves import Curves, EventWriter
from rpgpd_torch.runs.directory import SUMMARY_VERSION, RunDirectory, read_summary
from rpgpd_torch.runs.fingerprint import Fingerprint, as_literals
from rpgpd_torch.runs.interrupts import deferred_interrupts
from rpgpd_torch.runs.report import REPORT_FILE, write_report
from rpgpd_torch.runs.run import Run

ANIMATION_FILE, SUPERSEDED_FOLDER = "episode.gif", "superseded"


def set_aside_stale_files(directory: Path) -> None:
    """Move them to a numbered folder, so that no export or verdict stands beside a policy that it is not about."""
    stale = [path for path in sorted(directory.iterdir()) if path.name == ANIMATION_FILE or is_export(path)]
    report = directory / REPORT_FILE
    # A report without a verdict claims nothing, and is soon written again.
    has_verdict = report.is_file() and b"Verdict: not certified" not in report.read_bytes()
    if not (stale or has_verdict):
        return
    number = 1
    while (folder := directory / SUPERSEDED_FOLDER / str(number)).exists():
        number += 1
    folder.mkdir(parents=True)
    for path in [*stale, *[report] * has_verdict]:
        path.replace(folder / path.name)
    if names := ", ".join(path.name for path in stale):
        warnings.warn(f"training has changed the policy, so {names} moved to {folder}. Export it again.", stacklevel=1)


class Recorder:
    """Checkpoints are only taken between updates, so whatever goes wrong inside one leaves the last good state."""

    def __init__(self, directory: RunDirectory, run: Run, checkpoint: Checkpoint | None = None) -> None:
        self.directory, self.run = directory, run
        problem = run.problem
        saddle = _fixed_point(problem.solution, run.settings) if problem.solution else None
        self.bank = run.algorithm.baseline.bank if run.algorithm.baseline else None
        self.curves = Curves(problem.constraints, problem.solution, saddle, run.log_table, self.bank)
        self.parts = {"learner": run, "curves": self.curves}
        self.current_is_whole = not (checkpoint and checkpoint.damaged)
        self.migrated = checkpoint if checkpoint and checkpoint.has_old_network else None
        self.fingerprint: Fingerprint | None = None
        self.written_fingerprint: Fingerprint | None = None
        self.written_policy: str | None = None
        self.written_summary: dict[str, Any] | None = None
        if directory.claimed:
            restore_accounts(directory.path, problem.accounts)
        if checkpoint is not None:
            self._require_fit(checkpoint)
            checkpoint.restore(self.parts)
            self._restore_certificate()
        self._restore_slack()

    @contextmanager
    def recording(self) -> Iterator[Callable[[Metrics], AbstractContextManager[None]]]:
        """Surround training. What is yielded takes each update, and surrounds the callbacks that follow it."""
        with self.directory.held():
            is_new = not self.directory.claimed
            self.write_config(self.run.config)
            self._restore_slack()
            try:
                events, self.due = EventWriter(self.directory.path, self.run.spent.steps + 1), -math.inf
                with closing(events), deferred_interrupts() as raise_if_asked:
                    yield partial(self._update, events, raise_if_asked)
            except Exception:
                if self.run.spent.updates or self.run.problem.accounts.stopped_by:
                    with suppress(OSError):  # The error in hand says more.
                        write_accounts(self.directory.path, self.run.problem.accounts)
                elif is_new:
                    (self.directory.path / SLACK_FILE).unlink(missing_ok=True)
                    self.directory.give_up()
                raise
            self.write_results()
            self.write_report()

    def set_attr(self, path: str, value: Any) -> None:
        if not as_literals({path: value}):
            raise InputError(
                f"the value of '{path}' must be a number, text, or a list, tuple or dict of those, so that the run can "
                f"store it for a resume; found {value!r}."
            )
        self.run.problem.set_attr(path, value)
        self.curves.solution = None

    def write_config(self, config: Config) -> None:
        with self.directory.held():
            if self.migrated is not None:
                self.migrated.keep_copy(self.directory.path)
                self.migrated = None
            self.directory.write_config(config)

    def write_results(self) -> None:
        """Write what follows from the checkpoint, the policy and the summary, unless they are up to date."""
        path, policy, summary = self.directory.path, self.run.policies[0], versioned_summary(self.run)
        name, fingerprint = (
            policy_hash(policy),
            self.fingerprint and self.fingerprint.with_attributes(self.run.problem),
        )
        certified = self.run.certificate and self.run.certificate.policy
        with self.directory.held():
            if fingerprint is not None and fingerprint != self.written_fingerprint:
                fingerprint.write(path)
            # The summary goes first, so that an earlier certificate never stands beside the new policy.
            if self.written_summary != summary:
                self.directory.write_summary(summary)
                write_accounts(path, self.run.problem.accounts)
            # A file that is certified stays, although another device may round the checkpoint's table differently.
            if self.written_policy != name and not (certified and certified == self.written_policy):
                save_policy(policy, path)
                self.written_policy = name
        self.written_fingerprint, self.written_summary = fingerprint, summary

    def write_report(self) -> None:
        with self.directory.held():
            write_report(self.directory.path)

    @contextmanager
    def _update(self, events: EventWriter, raise_if_asked: Callable[[], None], metrics: Metrics) -> Iterator[None]:
        if point := self.curves.add(metrics):
            events.write(point, metrics.steps)
        if saved := metrics.last or time.monotonic() >= self.due:
            self._checkpoint(events)
            self.due = time.monotonic() + self.run.config.checkpoint_seconds
        try:
            yield
            raise_if_asked()
        except BaseException:
            if not saved:
                self._checkpoint(events)
            raise
        if metrics.stopped and not saved:
            self._checkpoint(events)

    def _checkpoint(self, events: EventWriter) -> None:
        # The curves go first, so that they never end before the state that a resume starts from.
        events.flush()
        set_aside_stale_files(self.directory.path)
        if self.fingerprint is None:
            self.fingerprint = self.written_fingerprint = Fingerprint.of(self.run.problem)
            self.fingerprint.write(self.directory.path)
            if self.run.trials:  # They were tried before the run had a directory to count them in.
                count_attempt(self.directory.path, self.run.trials, more=0)
        if self.bank is not None:
            write_slack(self.directory.path, self.bank)
        policy = describe_policy(self.run.policies[0])
        write_checkpoint(self.directory.path, policy, self.parts, keep_current=self.current_is_whole)
        self.current_is_whole = True
        self.write_results()

    def _restore_slack(self) -> None:
        if self.bank is not None and self.directory.claimed:
            restore_slack(self.directory.path, self.bank)
            self.bank.record = partial(write_slack, self.directory.path)

    def _restore_certificate(self) -> None:
        """A summary that is missing or damaged is simply written again."""
        with suppress(InputError):
            summary = read_summary(self.directory.path)
            if summary["certificate"] and summary["updates"] == self.run.spent.updates:
                self.run.certificate = Certificate.from_dict(summary["certificate"])
                self.written_policy = self.run.certificate.policy

    def _require_fit(self, checkpoint: Checkpoint) -> None:
        now = describe_policy(self.run.policies[0])
        for key in ("horizon", "observations", "actions", "action_grid", "head"):
            if now[key] != checkpoint.policy[key]:
                raise InputError(f"the run was trained with {key} {checkpoint.policy[key]}, but now has {now[key]}.")


def versioned_summary(run: Run) -> dict[str, Any]:
    return {"version": SUMMARY_VERSION, **run.summary()}


def _fixed_point(solution: ExactSolution, settings: MethodSettings) -> Saddle | None:
    """Return the point that the method heads for. With a moving anchor that is the optimum itself."""
    rates = settings.rates
    if isinstance(rates, PaperRates) and not settings.anchor_rate:
        return solution.saddle(rates.tau, rates.multiplier_cap or math.inf)
    return solution.saddle(0.0)
