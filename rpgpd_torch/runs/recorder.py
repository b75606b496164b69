"""Keeping a run directory up to date."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rpgpd_torch.algorithms.algorithm import Metrics
from rpgpd_torch.algorithms.bank import Bank
from rpgpd_torch.algorithms.settings import MethodSettings, PaperRates
from rpgpd_torch.certification.attempts import count_attempt
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.config.schema import Config
from rpgpd_torch.envs.sampler import Accounts
from rpgpd_torch.errors import InputError
from rpgpd_torch.files import DamagedFileError, read_json, write_json
from rpgpd_torch.finite.solution import ExactSolution, Saddle
from rpgpd_torch.policy.export import is_export
from rpgpd_torch.policy.file import save_policy
from rpgpd_torch.policy.policy import describe_policy, policy_hash
from rpgpd_torch.runs.checkpoint import Checkpoint, pack_checkpoint, write_checkpoint
from rpgpd_torch.runs.curves import Curves, EventWriter
from rpgpd_torch.runs.directory import SUMMARY_FILE, SUMMARY_VERSION, RunDirectory, read_summary
from rpgpd_torch.runs.interrupts import deferred_interrupts
from rpgpd_torch.runs.report import REPORT_FILE, write_report
from rpgpd_torch.runs.run import Run
from rpgpd_torch.sources.fingerprint import Fingerprint, as_literals

ANIMATION_FILE = "episode.gif"
SUPERSEDED_FOLDER = "superseded"
# These count what has really happened. They are apart from the checkpoint, so that a resume does not roll them back.
ACCOUNTS_FILE, ACCOUNTS_VERSION = "accounts.json", 1
SLACK_FILE, SLACK_VERSION = "overspend.json", 1


@dataclass
class _Slack:
    """Of a `Bank`. What it knows of the baseline stays as in the checkpoint, since a resume repeats those seeds."""

    episodes: int
    balance: list[float]
    lowest: list[float]
    largest: list[float]


class Recorder:
    """Checkpoints are only taken between updates, so whatever goes wrong inside one leaves the last good state."""

    def __init__(self, directory: RunDirectory, run: Run, checkpoint: Checkpoint | None = None) -> None:
        self.directory, self.run = directory, run
        problem = run.source
        saddle = _fixed_point(problem.solution, run.settings) if problem.solution else None
        self.bank = run.algorithm.baseline.bank if run.algorithm.baseline else None
        self.curves = Curves(problem.constraints, problem.solution, saddle, run.log_table, self.bank)
        self.parts = {"learner": run, "curves": self.curves} | ({"rates": run.rates} if run.rates else {})
        self.current_is_whole = not (checkpoint and checkpoint.damaged)
        self.migrated = checkpoint if checkpoint and checkpoint.has_old_network else None
        self.fingerprint: Fingerprint | None = None
        self.written_fingerprint: Fingerprint | None = None
        self.written_policy: str | None = None
        self.written_summary: dict[str, Any] | None = None
        if directory.claimed:
            self._restore_accounts()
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
                if self.run.spent.updates or self.run.source.accounts.stopped_by:
                    with suppress(OSError):  # The error in hand says more.
                        self._write_accounts()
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
        self.run.source.set_attr(path, value)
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
        name = policy_hash(policy)
        fingerprint = self.fingerprint and self.fingerprint.with_attributes(self.run.source)
        certified = self.run.certificate and self.run.certificate.policy
        with self.directory.held():
            if fingerprint is not None and fingerprint != self.written_fingerprint:
                fingerprint.write(path)
            # The summary goes first, so that an earlier certificate never stands beside the new policy.
            if self.written_summary != summary:
                write_json(path / SUMMARY_FILE, SUMMARY_VERSION, summary, indent=2)
                self._write_accounts()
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
        if point := self.curves.add(metrics, self.run.own_curves):
            events.write(point, metrics.steps)
        if saved := metrics.last or time.monotonic() >= self.due:
            # A large replay is saved less often, or the run would do little else.
            gigabytes = self._checkpoint(events) / 1e9
            self.due = time.monotonic() + self.run.config.checkpoint_seconds * max(gigabytes, 1)
        try:
            yield
            raise_if_asked()
        except BaseException:
            if not saved:
                self._checkpoint(events)
            raise
        if metrics.stopped and not saved:
            self._checkpoint(events)

    def _checkpoint(self, events: EventWriter) -> int:
        """Return its bytes."""
        # The curves go first, so that they never end before the state that a resume starts from.
        events.flush()
        set_aside_stale_files(self.directory.path)
        if self.fingerprint is None:
            self.fingerprint = self.written_fingerprint = self.run.source.fingerprint().with_attributes(self.run.source)
            self.fingerprint.write(self.directory.path)
            if self.run.trials:  # They were tried before the run had a directory to count them in.
                count_attempt(self.directory.path, self.run.trials, more=0)
        if self.bank is not None:
            self._write_slack(self.bank)
        content, borrows = pack_checkpoint(self.run.policies[0], self.parts)
        if borrows and self.written_policy is None:
            self.write_results()  # Every later policy has the same frozen weights.
        write_checkpoint(self.directory.path, content, keep_current=self.current_is_whole)
        self.current_is_whole = True
        self.write_results()
        return len(content)

    def _write_accounts(self) -> None:
        write_json(self.directory.path / ACCOUNTS_FILE, ACCOUNTS_VERSION, self.run.source.accounts)

    def _restore_accounts(self) -> None:
        """A run of format 1 or 2 has none, and so counts from here on."""
        path = self.directory.path / ACCOUNTS_FILE
        if stored := read_json(path, ACCOUNTS_VERSION, Accounts, "Remove it to count from here on."):
            vars(self.run.source.accounts).update(vars(stored))

    def _write_slack(self, bank: Bank) -> None:
        slack = _Slack(bank.episodes, bank.balance.tolist(), bank.lowest.tolist(), bank.largest.tolist())
        write_json(self.directory.path / SLACK_FILE, SLACK_VERSION, slack)

    def _restore_slack(self) -> None:
        """Charge the bank with the episodes since its checkpoint."""
        if (bank := self.bank) is None or not self.directory.claimed:
            return
        path, advice = self.directory.path / SLACK_FILE, "Remove it to count only what the checkpoint holds."
        if slack := read_json(path, SLACK_VERSION, _Slack, advice):
            columns = slack.balance, slack.lowest, slack.largest
            if any(len(each) != len(bank.balance) for each in columns):
                raise DamagedFileError(path, f"it is for another number of constraints. {advice}")
            if slack.episodes > bank.episodes:
                bank.episodes = slack.episodes
                bank.balance, bank.lowest, bank.largest = np.array(columns)
        bank.record = self._write_slack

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
    for path in [*stale, report] if has_verdict else stale:
        path.replace(folder / path.name)
    if names := ", ".join(path.name for path in stale):
        warnings.warn(f"training has changed the policy, so {names} moved to {folder}. Export it again.", stacklevel=1)
