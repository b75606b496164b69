"""What happened in play besides the episodes that came of it: failures, further steps, and causes for doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.envs.spec import Request
from rpgpd_torch.errors import portable


class Failure(NamedTuple):
    """An error, which cost that many `episodes`. `seed` is the first one's, and `place` says where to find it."""

    seed: int
    episodes: int
    place: str
    error: Exception

    def __str__(self) -> str:
        last_line = str(self.error).strip().rpartition("\n")[2]
        return f"{type(self.error).__name__} {self.place}: {last_line}"

    def __reduce__(self) -> Any:
        return Failure, (*self[:3], portable(self.error))


class GivenUpError(Exception):
    """More episodes have failed than the request's patience allows."""


@dataclass
class Log:
    """Goes with one call's episodes.

    Attributes:
        lost: `[seed]`, true for the episodes that failed, and so are not among those returned.
        steps: All that the simulator took, in idle copies and failed episodes too.
        cut: Whether the horizon stopped an episode that the environment had not ended.
    """

    request: Request
    lost: np.ndarray
    steps: int = 0
    cut: bool = False
    failures: list[Failure] = field(default_factory=list)
    doubts: set[str] = field(default_factory=set)

    def fail(self, positions: Any, seed: int, place: str, error: Exception) -> None:
        self.lost[positions] = True
        self.failures.append(Failure(int(seed), np.size(positions), place, error))
        if self.unexcused > self.request.patience:
            raise GivenUpError

    @property
    def unexcused(self) -> int:
        return sum(each.episodes for each in self.failures if each.seed not in self.request.excused)

    @classmethod
    def join(cls, logs: Sequence["Log"]) -> "Log":
        lost, failures = np.concatenate([each.lost for each in logs]), [one for each in logs for one in each.failures]
        steps, cut = sum(each.steps for each in logs), any(each.cut for each in logs)
        return cls(logs[0].request, lost, steps, cut, failures, set().union(*(each.doubts for each in logs)))
