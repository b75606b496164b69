"""Keeping a run directory up to date with a learner."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from typing import Any

from rpgpd_torch.certificate.attempts import count_attempt
from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.errors import InputError
from rpgpd_torch.exact.saddle import Saddle
from rpgpd_torch.exact.solution import ExactSolution
from rpgpd_torch.policy.file import describe_policy, save_policy
from rpgpd_torch.policy.policy import policy_hash
from rpgpd_torch.runs.accounts_file import SLACK_FILE, restore_accounts, restore_slack, write_accounts, write_slack
from rpgpd_torch.runs.checkpoint import Checkpoint, write_checkpoint
from rpgpd_torch.runs.curves import Curves
from rpgpd_torch.runs.directory import SUMMARY_VERSION, RunDirectory, read_summary
from rpgpd_torch.runs.events import EventWriter
from rpgpd_torch.runs.fingerprint import Fingerprint
from rpgpd_torch.runs.interrupts import deferred_interrupts
from rpgpd_torch.runs.report import write_report
from rpgpd_torch.runs.superseded import set_aside_stale_files
from rpgpd_torch.settings.resolved import MethodSettings, PaperRates
from rpgpd_torch.settings.schema import Config
from rpgpd_torch.training.learner import Learner
from rpgpd_torch.training.metrics import Callback, Metrics


class Recorder:
    """Checkpoints are only taken between updates, so whatever goes wrong inside one leaves the last good state."""

    def __init__(self, directory: RunDirectory, learner: Learner, checkpoint: Checkpoint | None = None) -> None:
        self.directory, self.learner = directory, learner
        problem = learner.problem
        saddle = _fixed_point(problem.solution, learner.settings) if problem.solution else None
        self.bank = learner.loop.baseline.bank if learner.loop.baseline else None
        self.curves = Curves(problem.constraints, problem.solution, saddle, learner.log_table, self.bank)
        self.parts = {"learner": learner, "curves": self.curves}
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

    def record(self, updates: Iterator[Metrics], config: Config, callback: Callback) -> None:
        """Run `updates` to the end."""
        with self.directory.held():
            is_new = not self.directory.claimed
            self.write_config(config)
            self._restore_slack()
            try:
                self._record(updates, config.checkpoint_seconds, callback)
            except Exception:
                if self.learner.spent.updates or self.learner.problem.accounts.stopped_by:
                    with suppress(OSError):  # The error in hand says more.
                        write_accounts(self.directory.path, self.learner.problem.accounts)
                elif is_new:
                    (self.directory.path / SLACK_FILE).unlink(missing_ok=True)
                    self.directory.give_up()
                raise
            self.write_results()

    def write_config(self, config: Config) -> None:
        with self.directory.held():
            if self.migrated is not None:
                self.migrated.keep_copy(self.directory.path)
                self.migrated = None
            self.directory.write_config(config)

    def write_results(self) -> None:
        """Write what follows from the checkpoint, the policy and the summary, unless they are up to date."""
        path, policy, summary = self.directory.path, self.learner.policies[0], versioned_summary(self.learner)
        name, fingerprint = (
            policy_hash(policy),
            self.fingerprint and self.fingerprint.with_attributes(self.learner.problem),
        )
        certified = self.learner.certificate and self.learner.certificate.policy
        with self.directory.held():
            if fingerprint is not None and fingerprint != self.written_fingerprint:
                fingerprint.write(path)
            # The summary goes first, so that an earlier certificate never stands beside the new policy.
            if self.written_summary != summary:
                self.directory.write_summary(summary)
                write_accounts(path, self.learner.problem.accounts)
            # A file that is certified stays, although another device may round the checkpoint's table differently.
            if self.written_policy != name and not (certified and certified == self.written_policy):
                save_policy(policy, path)
                self.written_policy = name
        self.written_fingerprint, self.written_summary = fingerprint, summary

    def write_report(self) -> None:
        with self.directory.held():
            write_report(self.directory.path)

    def _record(self, updates: Iterator[Metrics], interval: float, callback: Callback) -> None:
        due = -math.inf
        events = EventWriter(self.directory.path, self.learner.spent.steps + 1)
        with closing(events), deferred_interrupts() as raise_if_asked:
            for metrics in updates:
                if point := self.curves.add(metrics):
                    events.write(point, metrics.steps)
                if saved := metrics.last or time.monotonic() >= due:
                    self._checkpoint(events)
                    due = time.monotonic() + interval
                try:
                    callback(metrics)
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
            self.fingerprint = self.written_fingerprint = Fingerprint.of(self.learner.problem)
            self.fingerprint.write(self.directory.path)
            if self.learner.trials:  # They were tried before the run had a directory to count them in.
                count_attempt(self.directory.path, self.learner.trials, more=0)
        if self.bank is not None:
            write_slack(self.directory.path, self.bank)
        policy = describe_policy(self.learner.policies[0])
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
            if summary["certificate"] and summary["updates"] == self.learner.spent.updates:
                self.learner.certificate = Certificate.from_dict(summary["certificate"])
                self.written_policy = self.learner.certificate.policy

    def _require_fit(self, checkpoint: Checkpoint) -> None:
        now = describe_policy(self.learner.policies[0])
        for key in ("horizon", "observations", "actions", "action_grid", "head"):
            if now[key] != checkpoint.policy[key]:
                raise InputError(f"the run was trained with {key} {checkpoint.policy[key]}, but now has {now[key]}.")


def versioned_summary(learner: Learner) -> dict[str, Any]:
    return {"version": SUMMARY_VERSION, **learner.summary()}


def _fixed_point(solution: ExactSolution, settings: MethodSettings) -> Saddle | None:
    """Return the point that the method heads for. With a moving anchor that is the optimum itself."""
    rates = settings.rates
    if isinstance(rates, PaperRates) and not settings.anchor_rate:
        return solution.saddle(rates.tau, rates.multiplier_cap or math.inf)
    return solution.saddle(0.0)
