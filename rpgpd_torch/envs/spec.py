"""What a player is told: how to read an environment, and how to play some episodes in it."""

from dataclasses import dataclass
from typing import NamedTuple

from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.spending import Spending


@dataclass(frozen=True)
class EnvironmentSpec:
    """`step_timeout` is the most seconds that a reset or a step may take."""

    observations: Rows
    actions: Actions
    signals: Signals
    horizon: int
    use_masks: bool
    spending: Spending
    step_timeout: float | None = None

    def at_once(self, most: int) -> int:
        """A signal whose state cannot be copied sees one episode after another, also where it cannot wait."""
        return 1 if self.spending and self.signals.shares_state else most

    def defers_signals(self, episodes: int) -> bool:
        """Whether signals that keep state wait until all these episodes are over. A policy that sees totals cannot."""
        return self.signals.in_sequence and episodes > 1 and not self.spending


class Request(NamedTuple):
    """How to play.

    Attributes:
        keep: Whether to return the observations, which take most of the memory.
        width, stages: The most ordinary environments that play at once, and the most steps, if fewer than usual.
        chain: Whether a batched simulator's copy may go on with its next episode when it resets itself.
        warm_up: Whether to pass over each such copy's first episode after a reset.
        patience: How many episodes may fail before the rest are given up, apart from those of the `excused` seeds.
    """

    keep: bool = True
    width: int | None = None
    stages: int | None = None
    chain: bool = False
    warm_up: bool = False
    patience: float = 0
    excused: frozenset[int] = frozenset()
