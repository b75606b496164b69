"""Drawing episodes from environments: a seed and a row of uniform numbers for each."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.log import Failure, Log
from rpgpd_torch.envs.pool import Player
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.envs.spec import Request
from rpgpd_torch.errors import extended, require_memory

# The most uniform numbers that are drawn at once: one for each axis at each stage of each episode.
MOST_DRAWS = 4_000_000
# The least that an episode takes while it is played and kept.
BYTES_PER_EPISODE = 200
# Where a share of the episodes may fail, those of this many resets always may: the first few say little of a share.
FEW_FAILURES = 5


class Sampler:
    """Plays independent episodes, and checks their totals against the constraints' ranges.

    Args:
        may_fail: The share of the episodes that may fail before their error is raised.

    Attributes:
        excused: The seeds of episodes that may fail besides.
        stride: It plays every so many of the seeds that it draws.
        warns: Whether it has yet to warn of an episode that is truncated early.
    """

    def __init__(
        self, player: Player, constraints: Sequence[Constraint], seed: np.random.SeedSequence, may_fail: float = 0.0
    ) -> None:
        self.player, self.constraints, self.may_fail = player, constraints, may_fail
        self.resets, self.choices = map(np.random.default_rng, seed.spawn(2))
        self.excused: set[int] = set()
        self.asked = self.failed = 0
        self.warns, self.stride = True, 1

    def play(self, rule: Actor, episodes: int, *, keep: bool) -> Episodes:
        """Return that many episodes: another takes the place of one that fails. `keep` is as in a `Request`."""
        parts: list[Episodes] = []
        chain = keep and self.player.source.chains and not self.player.spec.signals.in_sequence
        while missing := episodes - sum(len(each.lengths) for each in parts):
            parts.append(self.attempt(rule, missing, Request(keep=keep, chain=chain))[0])
        return Episodes.join(parts)

    def attempt(self, rule: Actor, episodes: int, request: Request) -> tuple[Episodes, Log]:
        """Play that many episodes, and return those that did not fail."""
        spec, is_vector = self.player.spec, self.player.source.kind == "vector"
        shape = spec.horizon, *spec.actions.choice_shape
        require_memory(episodes * BYTES_PER_EPISODE, f"a batch of {episodes:,} episodes", "Lower episodes_per_update.")
        # A vector environment's numbers are drawn as it goes, so that all its copies can play at once.
        most = episodes if is_vector else max(MOST_DRAWS // math.prod(shape), 1)
        seeds, parts, logs = self.resets.integers(2**31, size=episodes * self.stride)[:: self.stride], [], []
        self.asked += episodes
        allowed = max(self.may_fail * self.asked, FEW_FAILURES * self.player.source.copies if self.may_fail else 0)
        for share in (seeds[first : first + most] for first in range(0, episodes, most)):
            request = request._replace(patience=max(allowed - self.failed, 0), excused=frozenset(self.excused))
            played, log = self._play(
                rule, share, None if is_vector else self.choices.random((len(share), *shape)), request
            )
            self.failed += log.unexcused
            if log.unexcused > request.patience:
                raise self.error([each for each in log.failures if each.seed not in self.excused][-1])
            parts.append(played)
            logs.append(log)
        played = Episodes.join(parts)
        if len(played.lengths) and not request.stages:
            self._check(played)
        return played, Log.join(logs)

    def _play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request) -> tuple[Episodes, Log]:
        return self.player.play(rule, seeds, draws, request)

    def error(self, failure: Failure) -> Exception:
        count = f" {self.failed:,} of {self.asked:,} episodes have failed." if self.may_fail else ""
        return extended(failure.error, f"This was {failure.place}.{count}")

    def _check(self, played: Episodes) -> None:
        horizon = self.player.spec.horizon
        for constraint, totals in zip(self.constraints, played.totals().T[1:], strict=True):
            constraint.check_totals(totals)
        shortest = played.lengths[~played.terminated].min(initial=horizon)
        if shortest < horizon and self.warns:
            self.warns = False
            warnings.warn(
                f"the environment truncated an episode after {shortest} steps, before the horizon of {horizon}. "
                "The critic treats it as cut short, not as ended; budgets apply to the steps that were played.",
                stacklevel=1,
            )
