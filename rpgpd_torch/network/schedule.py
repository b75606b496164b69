"""What changes over an allowance."""

from dataclasses import dataclass

from rpgpd_torch.network import constants
from rpgpd_torch.network.constants import EXPLORING, LEARNING
from rpgpd_torch.ramps import between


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
