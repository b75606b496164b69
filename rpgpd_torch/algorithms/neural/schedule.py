"""What changes over an allowance.

A baseline takes one action in each state, so at first the critic's slopes are mostly error.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from rpgpd_torch.algorithms.allowance import between
from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.constants import EXPLORING, LEARNING


@dataclass(frozen=True)
class Schedule:
    """The values at `time`, which runs from 0 to 1.

    Attributes:
        foresight: How many steps ahead values look, at first and once exploring has ended.
        first_bonus: The `bonus` at time 0.
        caps: The `cap` at the start, when exploring ends, and when learning ends.
        boldness: The share of the usual `deviation` that is used.
        slowing: Likewise of the `pace`.
    """

    time: float
    foresight: tuple[float, float]
    first_bonus: float
    caps: tuple[float, float, float] = constants.CAP
    boldness: float = 1.0
    slowing: float = 1.0
    deviations: tuple[float, float, float] = constants.DEVIATIONS

    @property
    def exploring(self) -> bool:
        return self.time < EXPLORING

    @property
    def learning(self) -> bool:
        return self.time < LEARNING

    @property
    def bonus(self) -> float:
        """The size of the bonus's advantages, against the reward's."""
        return self.first_bonus * max(1 - self.time / EXPLORING, 0)

    @property
    def discount(self) -> float:
        return 1 - 1 / between(self.foresight, self.time / EXPLORING)

    @property
    def entropy(self) -> float:
        return between(constants.ENTROPY, self.time / LEARNING)

    @property
    def deepest(self) -> float:
        return between(constants.DEEPEST, self._settling)

    @property
    def deviation(self) -> float:
        return max(self.boldness * self._through(*self.deviations), constants.LAST_DEVIATION)

    @property
    def cap(self) -> float:
        return self._through(*self.caps)

    @property
    def pace(self) -> float:
        """The share of the learning rates that is used."""
        return self.slowing * between((1.0, constants.LAST_PACE), self._settling)

    def _through(self, first: float, middle: float, last: float) -> float:
        if self.exploring:
            return between((first, middle), self.time / EXPLORING)
        return between((middle, last), self._settling)

    @property
    def _settling(self) -> float:
        return (self.time - EXPLORING) / (LEARNING - EXPLORING)


@dataclass
class Caution:
    """A run from nothing has none: `trust` and `calm` stay 1.

    Attributes:
        imitated: The steps that the baseline played first. For as many again, the actor is held as it is.
        level, spread: The mean and the deviation of the baseline's returns.
        held_sum, held_episodes: Of the policy's returns while it is held.
        trust: Grows while the policy earns more than at first. It is how far a mean's aim is from the imitation.
        calm: Grows while exploring keeps the budgets.
    """

    imitated: int = 0
    level: float = 0.0
    spread: float = 0.0
    held_sum: float = 0.0
    held_episodes: int = 0
    trust: float = 1.0
    calm: float = 1.0

    def begin(self, returns: Tensor, steps: int) -> None:
        """The baseline has played episodes with these `returns`, and has been imitated."""
        self.level, self.spread = float(returns.mean()), float(returns.std(correction=0))
        self.imitated, self.trust = steps, constants.FIRST_TRUST

    def see_returns(self, mean: float, episodes: int, time: float, *, is_held: bool) -> None:
        if is_held:
            self.held_sum, self.held_episodes = self.held_sum + mean * episodes, self.held_episodes + episodes
        elif self.imitated:
            # At first a tie is good news, since a small step shows a small gain. In the end the gain must show.
            credit = 0.5 if time < constants.HOPEFUL else -0.5
            lead = (mean - self._to_beat()) * math.sqrt(episodes) + credit * self.spread
            self.trust = _stepped(self.trust, lead and lead / max(self.spread, abs(lead)))

    def see_exploring(self, keeps_budgets: bool) -> None:
        self.calm = _stepped(self.calm, 0.5 if keeps_budgets else -1.0)

    @property
    def boldness(self) -> float:
        """The share of a Gaussian's usual deviation that is used."""
        return max(self.trust * self.calm, constants.LEAST_TRUST)

    def _to_beat(self) -> float:
        """An imitation that is clearly worse than its baseline need only beat itself."""
        if not self.held_episodes:
            return self.level
        return min(self.level, (self.held_sum + 2 * self.spread * math.sqrt(self.held_episodes)) / self.held_episodes)


def _stepped(share: float, news: float) -> float:
    """`news` is from −1 to 1."""
    return min(max(share * math.exp(constants.TRUST_STEP * news), constants.LEAST_TRUST), 1.0)
