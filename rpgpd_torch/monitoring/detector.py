"""A change detector for one budget: a mixture of CUSUM bets, after the e-detectors of Shin, Ramdas and Rinaldo.

Each bet stakes a share λ of its capital C on the next episode's being beyond the budget, and is topped up to 1 when
it has less. While the budget is kept it gains nothing on average but its top-ups, each of which is at most λ. So its
surplus (C − 1) / λ starts at 0, is never negative, and gains at most 1 an episode on average. The same holds of the
bets' mean surplus, which therefore reaches a threshold T at most once in T episodes, however often it is looked at.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rpgpd_torch.constraints import ROUNDING_OF_ZERO, Constraint
from rpgpd_torch.errors import InputError

BETS = 8
MOST_STAKE = 0.75
# The least stake suits rare events of the largest size that pass the budget by this share of its slack.
LEAST_CHANGE = 0.1
# That size, in units of the slack, if no range states it.
LARGEST_EVENT = 1000.0
# Far beyond any threshold, and safe to exponentiate.
MOST_LOG_CAPITAL = 500.0
# The recent mean forgets an episode after about this many more.
RECENT = 500


class Game:
    """The bets on one constraint, which its groups share.

    Only the good end of `episode_range` matters: it limits what a bet can lose. For `at_most`, it is 0 by default.

    Attributes:
        slack: The furthest that one episode can be within the budget.
        largest: The furthest that it can be beyond, in units of the slack.
    """

    def __init__(self, constraint: Constraint, threshold: float) -> None:
        self.constraint, self.mean, self.threshold = constraint, constraint.on_the_mean(), threshold
        span, sign, budget = self.mean.episode_range, self.mean.sign, self.mean.budget
        if span is None and (sign > 0 or budget < 0):
            raise InputError(
                f"constraint '{constraint.name}': a monitor needs to know the {'most' if sign > 0 else 'least'} that "
                "an episode can total, or a rare good one could make up for all the others. Give an episode_range."
            )
        self.span = span or (0.0, math.inf)
        pers = (1.0,) if constraint.per is None else (0.0, max(span[1], 1.0) if span else 1.0)
        excesses = [sign * (budget * per - total) for total in self.span for per in pers]
        self.slack = max(-min(excesses), ROUNDING_OF_ZERO)
        self.largest = max(max(excesses) / self.slack, 1.0) if span else LARGEST_EVENT
        self.stakes = np.geomspace(MOST_STAKE, LEAST_CHANGE / self.largest, BETS)

    def excesses(self, totals: np.ndarray, per: np.ndarray) -> np.ndarray:
        """Return how far each episode is beyond the budget, in units of the slack, so at least −1."""
        excesses = self.mean.sign * (self.mean.budget * per - totals) / self.slack
        for at in np.flatnonzero(excesses < -1 - 1e-6 * self.largest)[:1]:
            rate = f", with a per of {per[at]:g}" if self.constraint.per else ""
            raise InputError(
                f"constraint '{self.constraint.name}': an episode's total was {totals[at]:g}{rate}. The monitor took "
                f"totals to be from {self.span[0]:g} to {self.span[1]:g}. Give an episode_range that holds "
                f"{'both' if rate else 'it'}."
            )
        return excesses.clip(min=-1)


class Mark(NamedTuple):
    """An episode, by its number and in words, with the sums of the signal and of `per` before it."""

    episode: int
    when: str
    total: float
    per: float


@dataclass(frozen=True)
class Alarm:
    """The episodes, counted from 1, at which a change seems to have `began` and its alarm was `raised`.

    Attributes:
        mean: From the one to the other. None for a rate whose `per` was 0 throughout.
    """

    began: int
    began_at: str
    raised: int
    raised_at: str
    mean: float | None


@dataclass
class Detector:
    """The state of the bets on one budget, or on one of its groups.

    Attributes:
        sums, recent: Of the signal and of `per`: over all episodes, and with weights that decay.
        log_capitals, starts: For each bet. It starts anew with each top-up.
    """

    name: str
    episodes: int = 0
    sums: tuple[float, float] = 0.0, 0.0
    recent: tuple[float, float] = 0.0, 0.0
    log_capitals: list[float] = field(default_factory=lambda: [0.0] * BETS)
    starts: list[Mark | None] = field(default_factory=lambda: [None] * BETS)
    alarm: Alarm | None = None

    def evidence(self, game: Game) -> float:
        """Return how far the leading bet is on the way to raising an alarm alone, on a logarithmic scale."""
        return 1.0 if self.alarm else float(max(self.log_capitals / np.log1p(game.threshold * BETS * game.stakes)))

    def add(self, game: Game, values: np.ndarray, numbers: np.ndarray, when: Callable[[int], str]) -> None:
        """Take in episodes. The bets stop at an alarm.

        Args:
            values: `[episode, 2]`, the totals of the signal and of `per`.
            numbers: The episodes' own, of which `when` makes words.
        """
        sums = np.vstack([self.sums, values]).cumsum(0)
        decay = (1 - 1 / RECENT) ** np.arange(len(values), -1, -1)
        self.recent = tuple((decay @ np.vstack([self.recent, values])).tolist())
        self.episodes, self.sums = self.episodes + len(values), tuple(sums[-1].tolist())
        if self.alarm:
            return
        # `[episode + 1, bet]`. A walk is never topped up, so the top-ups so far are its lowest point below 0.
        gains = np.log1p(np.outer(game.excesses(*values.T), game.stakes))
        walks = np.vstack([self.log_capitals, gains]).cumsum(0)
        log_capitals = walks - np.minimum.accumulate(walks.clip(max=0))
        surpluses = np.expm1(log_capitals[1:].clip(max=MOST_LOG_CAPITAL)) / game.stakes
        crossings = np.flatnonzero(surpluses.mean(1) >= game.threshold)
        last = crossings[0] if len(crossings) else len(values) - 1
        for bet, before in enumerate(log_capitals[: last + 1].T):
            for at in np.flatnonzero(before == 0)[-1:]:
                self.starts[bet] = Mark(int(numbers[at]), when(numbers[at]), *sums[at].tolist())
        self.log_capitals = log_capitals[last + 1].tolist()
        if len(crossings) and (start := self.starts[np.argmax(self.log_capitals)]):
            mean = ratio(*(sums[last + 1] - (start.total, start.per)))
            self.alarm = Alarm(start.episode, start.when, int(numbers[last]), when(numbers[last]), mean)


def ratio(total: float, per: float) -> float | None:
    return float(total / per) if per else None
