"""Drawing episodes from a simulator, and counting the steps and the failures that they take."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.actors import Actor, Batch, Controller, DeterministicRule, EnvironmentSpec, Failure, Request
from rpgpd_torch.envs.copies import Copies
from rpgpd_torch.envs.rollout import GivenUpError, LockstepRollout, TableRollout, is_table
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

SPACES_CHANGED = "the environment's {}, so the policy is not one for it. Give it the same spaces in every episode"


@dataclass
class Pool:
    """Rolls out the copies of an environment in this process."""

    source: Copies
    spec: EnvironmentSpec

    def roll_out(self, request: Request, take: Callable[[int], list[Any]] | None = None) -> Batch:
        """Run one episode for each seed. `take` stands in for `Copies.take`."""
        source, actor = self.source, request.actor
        spec = replace(self.spec, horizon=request.stages) if request.stages else self.spec
        kind: Any = VectorRollout if source.kind == "vector" else LockstepRollout
        if isinstance(actor, Controller):
            spec = replace(spec, actions=actor.actions)
        elif isinstance(actor, DeterministicRule):
            spec, request = replace(spec, actions=spec.actions.deterministic()), request._replace(actor=actor.rule)
        elif source.kind == "separate" and is_table(actor, spec):
            kind = TableRollout
        batch = Batch(np.zeros(len(request.seeds), bool), groups=spec.signals.groups)
        with suppress(GivenUpError):
            batch.episodes = kind(source, take or source.take, spec, request, batch).run()
            if change := source.changed_space():
                batch.doubts.add(SPACES_CHANGED.format(change))
        return batch

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        """Run a job where the episodes are rolled out."""
        return job(self)

    def release(self) -> None:
        """Close what is not kept between uses."""
        self.source.release()


class Sampler:
    """Rolls out independent episodes, and checks their totals against the constraints' ranges.

    Args:
        may_fail: The share of the episodes that may fail before their error is raised.

    Attributes:
        stride: It uses every so many of the seeds that it draws.
        warns: Whether it has yet to warn of an episode that is truncated early.
    """

    def __init__(
        self, runner: Pool, constraints: Sequence[Constraint], seed: np.random.SeedSequence, may_fail: float = 0.0
    ) -> None:
        self.runner, self.constraints, self.may_fail = runner, constraints, may_fail
        self.resets, self.choices = map(np.random.default_rng, seed.spawn(2))
        self.asked = self.failed = 0
        self.warns, self.stride = True, 1

    def roll_out(self, rule: Actor, episodes: int, *, keep: bool) -> Episodes:
        """Return that many episodes: another takes the place of one that fails. `keep` is as in a `Request`."""
        parts: list[Episodes] = []
        chain = keep and self.runner.source.chains and not self.runner.spec.signals.in_sequence
        while missing := episodes - sum(len(each.lengths) for each in parts):
            parts.append(self.attempt(Request(rule, keep=keep, chain=chain), missing).episodes)
        return Episodes.join(parts)

    def attempt(self, request: Request, episodes: int) -> Batch:
        """Run a request on that many new seeds, of which some may fail."""
        spec, source = self.runner.spec, self.runner.source
        shape = spec.horizon, *spec.actions.choice_shape
        require_memory(episodes * BYTES_PER_EPISODE, f"a batch of {episodes:,} episodes", "Lower episodes_per_update.")
        # A vector environment's numbers are drawn as it goes, so that all its copies can run at once.
        most = episodes if source.kind == "vector" else max(MOST_DRAWS // math.prod(shape), 1)
        seeds, parts = self.resets.integers(2**31, size=episodes * self.stride)[:: self.stride], []
        self.asked += episodes
        allowed = max(self.may_fail * self.asked, FEW_FAILURES * source.copies if self.may_fail else 0)
        for share in (seeds[first : first + most] for first in range(0, episodes, most)):
            draws = None if source.kind == "vector" else self.choices.random((len(share), *shape))
            request = request._replace(seeds=share, draws=draws, patience=max(allowed - self.failed, 0))
            parts.append(batch := self.run(request))
            self.failed += batch.failed
            if batch.failed > request.patience:
                raise self.error([each for each in batch.failures if each.episodes][-1])
        batch = Batch.join(parts)
        if len(batch.episodes.lengths) and not request.stages:
            self._check(batch.episodes)
        return batch

    def run(self, request: Request) -> Batch:
        return self.runner.roll_out(request)

    def error(self, failure: Failure) -> Exception:
        count = f" {self.failed:,} of {self.asked:,} episodes have failed." if self.may_fail else ""
        return extended(failure.error, f"This was {failure.place}.{count}")

    def _check(self, episodes: Episodes) -> None:
        horizon = self.runner.spec.horizon
        for constraint, totals in zip(self.constraints, episodes.totals().T[1:], strict=True):
            constraint.check_totals(totals)
        shortest = episodes.lengths[~episodes.terminated].min(initial=horizon)
        if shortest < horizon and self.warns:
            self.warns = False
            warnings.warn(
                f"the environment truncated an episode after {shortest} steps, before the horizon of {horizon}. "
                "The critic treats it as cut short, not as ended; budgets apply to the steps that were played.",
                stacklevel=1,
            )


@dataclass
class Accounts:
    """The steps that training does not learn from, and the failures. A resume does not roll them back.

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

    def add_check(self, batch: Batch) -> None:
        self.check_steps += batch.steps
        for name, total in zip(self.check_totals, batch.episodes.signals.sum(0)[1:].tolist(), strict=False):
            self.check_totals[name] += total
        self.add_failures(batch, "a check")

    def add_failures(self, batch: Batch, part: str) -> None:
        for failure in batch.failures:
            if (text := f"{part}: {failure}") not in self.failures:
                if len(self.failures) < WARNED:
                    warnings.warn(f"an episode has failed in {text}", stacklevel=1)
                self.failures = [*self.failures, text][-DESCRIBED:]

    def figures(self) -> dict[str, Any]:
        """Return what a summary shows."""
        return {name: each for name, each in asdict(self).items() if name != "stopped_by"}
