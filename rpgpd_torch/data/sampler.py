"""Drawing episodes from environments: a seed and a row of uniform numbers for each."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.pool import Player
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.errors import require_memory

# The most uniform numbers that are drawn at once: one for each axis at each stage of each episode.
MOST_DRAWS = 4_000_000
# The least that an episode takes while it is played and kept.
BYTES_PER_EPISODE = 200


class Sampler:
    """Plays independent episodes, and checks their totals against the constraints' ranges."""

    def __init__(self, player: Player, constraints: Sequence[Constraint], seed: np.random.SeedSequence) -> None:
        self.player, self.constraints = player, constraints
        self.resets, self.choices = map(np.random.default_rng, seed.spawn(2))
        self._warned = False

    def play(self, rule: Rule, episodes: int, *, keep: bool) -> Episodes:
        """`keep` says whether to return the observations, which take most of the memory."""
        horizon = self.player.spec.horizon
        shape = horizon, *self.player.spec.actions.choice_shape
        require_memory(episodes * BYTES_PER_EPISODE, f"a batch of {episodes:,} episodes", "Lower episodes_per_update.")
        seeds, most = self.resets.integers(2**31, size=episodes), max(MOST_DRAWS // math.prod(shape), 1)
        shares = [seeds[first : first + most] for first in range(0, episodes, most)]
        played = Episodes.join(
            [self._play(rule, each, self.choices.random((len(each), *shape)), keep) for each in shares]
        )
        for constraint, totals in zip(self.constraints, played.totals().T[1:], strict=True):
            constraint.check_totals(totals)
        shortest = played.lengths[~played.terminated].min(initial=horizon)
        if shortest < horizon and not self._warned:
            self._warned = True
            warnings.warn(
                f"the environment truncated an episode after {shortest} steps, before the horizon of {horizon}. "
                "The critic treats it as cut short, not as ended; budgets apply to the steps that were played.",
                stacklevel=1,
            )
        return played

    def _play(self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool) -> Episodes:
        return self.player.play(rule, seeds, draws, keep)
