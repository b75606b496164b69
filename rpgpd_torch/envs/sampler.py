"""Drawing episodes from a simulator, and counting the steps and the failures that they take."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.actors import (
    Actor,
    Controller,
    DeterministicRule,
    EnvironmentSpec,
    Failure,
    GivenUpError,
    Request,
    Status,
)
from rpgpd_torch.envs.copies import Copies
from rpgpd_torch.envs.findings import SPACES_CHANGED
from rpgpd_torch.envs.rollout import LockstepRollout, TableRollout, is_table
from rpgpd_torch.envs.vector_rollout import VectorRollout
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import extended, require_memory

Result = TypeVar("Result")

# The most uniform numbers that are drawn at once: one for each axis at each stage of each episode.
MOST_DRAWS = 4_000_000
# The least that an episode takes while it is run and kept.
BYTES_PER_EPISODE = 200
# Where a share of the episodes may fail, those of this many resets always may: the first few say little of a share.
FEW_FAILURES = 5
# The most failures that are described, and the most of them that are warned of.
DESCRIBED = 20
WARNED = 3


class Runner(Protocol):
    """A `Pool`, here or spread over workers."""

    source: Copies
    spec: EnvironmentSpec

    def roll_out(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request
    ) -> tuple[Episodes, Status]:
        """Run one episode for each seed, and return those that did not fail."""

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        """Run a job where episodes are played: on this pool, or on a worker's."""

    def close(self) -> None: ...


@dataclass
class Pool:
    """Rolls out the copies of a source in this process."""

    source: Copies
    spec: EnvironmentSpec

    def roll_out(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request, take: Any = None
    ) -> tuple[Episodes, Status]:
        """`take` stands in for the source's own."""
        source, status = self.source, Status(request, np.zeros(len(seeds), bool), groups=self.spec.signals.groups)
        spec = replace(self.spec, horizon=request.stages) if request.stages else self.spec
        kind: Any = VectorRollout if source.kind == "vector" else LockstepRollout
        if isinstance(rule, Controller):
            spec = replace(spec, actions=rule.actions)
        elif isinstance(rule, DeterministicRule):
            spec, rule = replace(spec, actions=spec.actions.deterministic()), rule.rule
        elif source.kind == "separate" and is_table(rule, spec):
            kind = TableRollout
        try:
            rollouts = kind(source, take or source.take, spec, status).run(rule, seeds, draws)
        except GivenUpError:
            return Episodes.none(), status
        if change := source.changed_space():
            status.doubts.add(SPACES_CHANGED.format(change))
        return rollouts, status

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        return job(self)

    def close(self) -> None:
        """The source's owner releases its copies."""


class Sampler:
    """Rolls out independent episodes, and checks their totals against the constraints' ranges.

    Args:
        may_fail: The share of the episodes that may fail before their error is raised.

    Attributes:
        excused: The seeds of episodes that may fail besides.
        stride: It uses every so many of the seeds that it draws.
        warns: Whether it has yet to warn of an episode that is truncated early.
    """

    def __init__(
        self, runner: Runner, constraints: Sequence[Constraint], seed: np.random.SeedSequence, may_fail: float = 0.0
    ) -> None:
        self.runner, self.constraints, self.may_fail = runner, constraints, may_fail
        self.resets, self.choices = map(np.random.default_rng, seed.spawn(2))
        self.excused: set[int] = set()
        self.asked = self.failed = 0
        self.warns, self.stride = True, 1

    def roll_out(self, rule: Actor, episodes: int, *, keep: bool) -> Episodes:
        """Return that many episodes: another takes the place of one that fails. `keep` is as in a `Request`."""
        parts: list[Episodes] = []
        chain = keep and self.runner.source.chains and not self.runner.spec.signals.in_sequence
        while missing := episodes - sum(len(each.lengths) for each in parts):
            parts.append(self.attempt(rule, missing, Request(keep=keep, chain=chain))[0])
        return Episodes.join(parts)

    def attempt(self, rule: Actor, episodes: int, request: Request) -> tuple[Episodes, Status]:
        """Run that many episodes, and return those that did not fail."""
        spec, is_vector = self.runner.spec, self.runner.source.kind == "vector"
        shape = spec.horizon, *spec.actions.choice_shape
        require_memory(episodes * BYTES_PER_EPISODE, f"a batch of {episodes:,} episodes", "Lower episodes_per_update.")
        # A vector environment's numbers are drawn as it goes, so that all its copies can run at once.
        most = episodes if is_vector else max(MOST_DRAWS // math.prod(shape), 1)
        seeds, parts, statuses = self.resets.integers(2**31, size=episodes * self.stride)[:: self.stride], [], []
        self.asked += episodes
        allowed = max(self.may_fail * self.asked, FEW_FAILURES * self.runner.source.copies if self.may_fail else 0)
        for share in (seeds[first : first + most] for first in range(0, episodes, most)):
            request = request._replace(patience=max(allowed - self.failed, 0), excused=frozenset(self.excused))
            draws = None if is_vector else self.choices.random((len(share), *shape))
            rollouts, status = self._roll_out(rule, share, draws, request)
            self.failed += status.unexcused
            if status.unexcused > request.patience:
                raise self.error([each for each in status.failures if each.seed not in self.excused][-1])
            parts.append(rollouts)
            statuses.append(status)
        rollouts = Episodes.join(parts)
        if len(rollouts.lengths) and not request.stages:
            self._check(rollouts)
        return rollouts, Status.join(statuses)

    def _roll_out(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request
    ) -> tuple[Episodes, Status]:
        return self.runner.roll_out(rule, seeds, draws, request)

    def error(self, failure: Failure) -> Exception:
        count = f" {self.failed:,} of {self.asked:,} episodes have failed." if self.may_fail else ""
        return extended(failure.error, f"This was {failure.place}.{count}")

    def _check(self, rollouts: Episodes) -> None:
        horizon = self.runner.spec.horizon
        for constraint, totals in zip(self.constraints, rollouts.totals().T[1:], strict=True):
            constraint.check_totals(totals)
        shortest = rollouts.lengths[~rollouts.terminated].min(initial=horizon)
        if shortest < horizon and self.warns:
            self.warns = False
            warnings.warn(
                f"the environment truncated an episode after {shortest} steps, before the horizon of {horizon}. "
                "The critic treats it as cut short, not as ended; budgets apply to the steps that were played.",
                stacklevel=1,
            )


@dataclass
class Accounts:
    """They count what really happened, so a resume does not roll them back.

    Attributes:
        check_steps, check_totals: What the checks ran, and what that spent of each constraint's signal.
        idle_steps: Training's steps that it could not use: of idle copies, and of episodes that failed.
        trial_steps: What the certificates ran.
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

    def add_check(self, rollouts: Episodes, status: Status) -> None:
        self.check_steps += status.steps
        for name, total in zip(self.check_totals, rollouts.signals.sum(0)[1:].tolist(), strict=False):
            self.check_totals[name] += total
        self._describe(status, "a check")

    def add_training(self, rollouts: Episodes, status: Status) -> None:
        self.idle_steps += status.steps - len(rollouts.signals)
        if status.unexcused <= status.request.patience:
            self.skipped_episodes += int(status.lost.sum())
            self._describe(status, "training")

    def add_trial(self, rollouts: Episodes, status: Status) -> None:
        self.trial_steps += status.steps
        self._describe(status, "a trial")

    def figures(self) -> dict[str, Any]:
        """Return what a summary shows."""
        return {name: each for name, each in asdict(self).items() if name != "stopped_by"}

    def _describe(self, status: Status, part: str) -> None:
        for failure in status.failures:
            if (text := f"{part}: {failure}") not in self.failures:
                if len(self.failures) < WARNED:
                    warnings.warn(f"an episode has failed in {text}", stacklevel=1)
                self.failures = [*self.failures, text][-DESCRIBED:]
