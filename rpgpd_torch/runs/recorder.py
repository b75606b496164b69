"""Keeping a run directory up to date."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rpgpd_torch.algorithms.algorithm import Metrics
from rpgpd_torch.algorithms.bank import Bank
from rpgpd_torch.certification.attempts import count_attempt
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.envs.sampler import Accounts
from rpgpd_torch.errors import InputError
from rpgpd_torch.files import DamagedFileError, read_json, write_atomically, write_json
from rpgpd_torch.policy.export import is_export
from rpgpd_torch.policy.file import save_policy
from rpgpd_torch.policy.policy import policy_hash
from rpgpd_torch.runs.checkpoint import CHECKPOINT_FILE, PREVIOUS_FILE, Checkpoint, pack_checkpoint
from rpgpd_torch.runs.curves import Curves, EventWriter
from rpgpd_torch.runs.directory import SUMMARY_FILE, RunDirectory, read_summary
from rpgpd_torch.runs.interrupts import deferred_interrupts
from rpgpd_torch.runs.report import REPORT_FILE, write_report
from rpgpd_torch.runs.restoring import restore
from rpgpd_torch.runs.run import SUMMARY_VERSION, Run
from rpgpd_torch.sources.fingerprint import Fingerprint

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
    """Writes a run. Checkpoints are taken between updates, so whatever goes wrong inside one leaves a good state.

    Args:
        checkpoint: The run is restored from it, and from the files that count what has happened since.
    """

    def __init__(self, directory: RunDirectory, run: Run, checkpoint: Checkpoint | None = None) -> None:
        self.directory, self.run, self.curves = directory, run, Curves(run)
        self.parts = {"learner": run, "curves": self.curves} | ({"rates": run.rates} if run.rates else {})
        self.current_is_whole = checkpoint is None or checkpoint.path.name == CHECKPOINT_FILE
        self.migrated = checkpoint if checkpoint and checkpoint.has_old_network else None
        self.fingerprint: Fingerprint | None = None
        self.written_policy: str | None = None
        if directory.claimed:
            self._restore_accounts()
        if checkpoint is not None:
            restore(checkpoint, self.parts)
            self._restore_certificate()
        self._restore_slack()

    @contextmanager
    def recording(self) -> Iterator[Callable[[Metrics], AbstractContextManager[None]]]:
        """Surround training. What is yielded takes each update, and surrounds the callbacks that follow it."""
        with self.directory.held():
            is_new = not self.directory.claimed
            self.write_config()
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
            write_report(self.directory.path, self.run.config)

    def write_config(self) -> None:
        with self.directory.held():
            if self.migrated is not None:
                self.migrated.keep_copy()
                self.migrated = None
            self.directory.write_config(self.run.config)

    def write_results(self) -> None:
        """Write what follows from the checkpoint: the fingerprint, the summary and the policy. Hold the lock."""
        path, run = self.directory.path, self.run
        if self.fingerprint is not None:
            self.fingerprint.with_attributes(run.source).write(path)
        # The summary goes first, so that an earlier certificate never stands beside the new policy.
        write_json(path / SUMMARY_FILE, SUMMARY_VERSION, run.summary(), indent=2)
        self._write_accounts()
        # A file that is certified stays, although another device may round the checkpoint's table differently.
        is_certified = self.written_policy and run.certificate and run.certificate.policy == self.written_policy
        if not is_certified and self.written_policy != (name := policy_hash(run.policies[0])):
            save_policy(run.policies[0], path)
            self.written_policy = name

    def write_certificate(self) -> None:
        with self.directory.held():
            self.write_config()
            self.write_results()
            write_report(self.directory.path, self.run.config)

    @contextmanager
    def _update(self, events: EventWriter, raise_if_asked: Callable[[], None], metrics: Metrics) -> Iterator[None]:
        if point := self.curves.add(metrics):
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
        path, run = self.directory.path, self.run
        # The curves go first, so that they never end before the state that a resume starts from.
        events.flush()
        _set_aside_stale_files(path)
        if self.fingerprint is None:
            self.fingerprint = run.source.fingerprint().with_attributes(run.source)
            self.fingerprint.write(path)
            if run.trials:  # They were tried before the run had a directory to count them in.
                count_attempt(path, run.trials, more=0)
        if run.bank is not None:
            self._write_slack(run.bank)
        content, borrows = pack_checkpoint(run.policies[0], self.parts)
        if borrows and self.written_policy is None:
            self.write_results()  # Every later policy has the same frozen weights.
        write_atomically(path / CHECKPOINT_FILE, content, path / PREVIOUS_FILE if self.current_is_whole else None)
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
        if (bank := self.run.bank) is None or not self.directory.claimed:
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


def _set_aside_stale_files(directory: Path) -> None:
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
