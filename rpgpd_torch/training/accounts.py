"""What a run has asked of its simulator besides the steps that it learnt from, and the episodes that failed."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.log import Log

# The most failures that are described, and the most of them that are warned of.
DESCRIBED, WARNED = 20, 3


@dataclass
class Accounts:
    """They count what really happened, so a resume does not roll them back.

    Attributes:
        check_steps, check_totals: What the checks played, and what that spent of each constraint's signal.
        idle_steps: Training's steps that it could not use: of idle copies, and of episodes that failed.
        trial_steps: What the certificates played.
        skipped_episodes: Of training, which failed and were replaced by others.
        failures: The latest ones, wherever they came, in words.
        stopped_by: The seeds of the episodes that have stopped training. They are skipped if they fail again.
    """

    check_totals: dict[str, float]
    check_steps: int = 0
    idle_steps: int = 0
    trial_steps: int = 0
    skipped_episodes: int = 0
    failures: list[str] = field(default_factory=list)
    stopped_by: list[int] = field(default_factory=list)

    def add_check(self, played: Episodes, log: Log) -> None:
        self.check_steps += log.steps
        for name, total in zip(self.check_totals, played.signals.sum(0)[1:].tolist(), strict=False):
            self.check_totals[name] += total
        self._describe(log, "a check")

    def add_training(self, played: Episodes, log: Log) -> None:
        self.idle_steps += log.steps - len(played.signals)
        if log.unexcused <= log.request.patience:
            self.skipped_episodes += int(log.lost.sum())
            self._describe(log, "training")

    def add_trial(self, played: Episodes, log: Log) -> None:
        self.trial_steps += log.steps
        self._describe(log, "a trial")

    def figures(self) -> dict[str, Any]:
        """Return what a summary shows."""
        shown = {name: each.copy() if isinstance(each, dict | list) else each for name, each in vars(self).items()}
        return {name: each for name, each in shown.items() if name != "stopped_by"}

    def _describe(self, log: Log, part: str) -> None:
        for failure in log.failures:
            if (text := f"{part}: {failure}") not in self.failures:
                if len(self.failures) < WARNED:
                    warnings.warn(f"an episode has failed in {text}", stacklevel=1)
                self.failures = [*self.failures, text][-DESCRIBED:]
