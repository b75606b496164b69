"""From a baseline, continuous actions stay near its own while the policy earns less.

A baseline takes one action in each state, so at first the critic's slopes are mostly error.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from rpgpd_torch.network import constants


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
