"""Keeping a run directory up to date with a learner."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

from rpgpd_torch.config import Config
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.certificate import Certificate
from rpgpd_torch.learner import Learner
from rpgpd_torch.metrics import Callback, Metrics
from rpgpd_torch.runs.board import Board
from rpgpd_torch.runs.checkpoint import Checkpoint, write_checkpoint
from rpgpd_torch.runs.curves import Curves
from rpgpd_torch.runs.directory import SUMMARY_VERSION, RunDirectory, read_summary
from rpgpd_torch.runs.interrupts import deferred_interrupts
from rpgpd_torch.runs.policy_file import describe_policy, save_policy
from rpgpd_torch.runs.report import write_report


class Recorder:
    """Checkpoints are only taken between updates, so whatever goes wrong inside one leaves the last good state."""

    def __init__(self, directory: RunDirectory, learner: Learner, checkpoint: Checkpoint | None = None) -> None:
        self.directory, self.learner = directory, learner
        settings, problem = learner.settings, learner.problem
        # A moving anchor takes the regulariser's bias away, which leaves the optimum itself as the target.
        tau = settings.tau if settings.method == "paper" and not settings.anchor_rate else 0.0
        saddle = problem.truth.saddle(tau or 0.0, settings.multiplier_cap or math.inf) if problem.truth else None
        self.curves = Curves(problem.constraints, problem.truth, saddle, learner.log_table)
        self.parts = {"learner": learner, "curves": self.curves}
        self.current_is_whole = not (checkpoint and checkpoint.damaged)
        if checkpoint is not None:
            self._require_fit(checkpoint)
            checkpoint.restore(self.parts, learner.device)
            self._restore_certificate()

    def record(self, updates: Iterator[Metrics], config: Config, callback: Callback | None) -> None:
        """Run `updates` to the end."""
        with self.directory.held():
            is_new = not self.directory.claimed
            self.directory.write_config(config)
            try:
                self._record(updates, config.checkpoint_seconds, callback)
            except Exception:
                if is_new and not self.learner.loop.spent.updates:
                    self.directory.give_up()
                raise
            self.write_results()

    def write_results(self, *, report: bool = False) -> None:
        """Write what follows from the checkpoint: the policy, the summary and perhaps the report."""
        with self.directory.held():
            save_policy(self.learner.policies[0], self.directory.path)
            self.directory.write_summary(self.summary())
            if report:
                write_report(self.directory.path)

    def summary(self) -> dict[str, Any]:
        return {"version": SUMMARY_VERSION, **self.learner.summary()}

    def _record(self, updates: Iterator[Metrics], interval: float, callback: Callback | None) -> None:
        due = -math.inf
        board = Board(self.directory.path, self.learner.loop.spent.steps + 1)
        with closing(board), deferred_interrupts() as raise_if_asked:
            for metrics in updates:
                if point := self.curves.add(metrics):
                    board.write(point, metrics.steps)
                if saved := metrics.last or time.monotonic() >= due:
                    self._checkpoint(board)
                    due = time.monotonic() + interval
                try:
                    if callback is not None:
                        callback(metrics)
                    raise_if_asked()
                except BaseException:
                    if not saved:
                        self._checkpoint(board)
                    raise

    def _checkpoint(self, board: Board) -> None:
        # The curves go first, so that they never end before the state that a resume starts from.
        board.flush()
        policy = describe_policy(self.learner.policies[0])
        write_checkpoint(self.directory.path, policy, self.parts, keep_current=self.current_is_whole)
        self.current_is_whole = True
        self.write_results()

    def _restore_certificate(self) -> None:
        """A summary that is missing or damaged is simply written again."""
        with suppress(InputError):
            summary = read_summary(self.directory.path)
            if summary["certificate"] and summary["updates"] == self.learner.loop.spent.updates:
                self.learner.certificate = Certificate.from_dict(summary["certificate"])

    def _require_fit(self, checkpoint: Checkpoint) -> None:
        now = describe_policy(self.learner.policies[0])
        for key in ("horizon", "observations", "actions", "action_grid", "head"):
            if now[key] != checkpoint.policy[key]:
                raise InputError(f"the run was trained with {key} {checkpoint.policy[key]}, but now has {now[key]}.")
