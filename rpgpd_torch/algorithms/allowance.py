"""How much one call to `learn` may spend, and how it is shared among updates."""

import math
from dataclasses import dataclass

from rpgpd_torch.algorithms.settings import MethodSettings, NetworkSettings
from rpgpd_torch.config.schema import Amount
from rpgpd_torch.errors import InputError

# The number of updates that an allowance is spread over, unless the user fixes the batch.
OFF_POLICY_UPDATES, ON_POLICY_UPDATES = 400, 200
# The batch when the allowance is itself a number of updates.
OFF_POLICY_EPISODES, ON_POLICY_EPISODES = 32, 1000
# The most steps in a network's batch. A long allowance gets more updates, not larger ones.
NEURAL_STEPS = 4000
# A vector environment steps all its copies anyway. So a network's batch has an episode for each, as long as that leaves
# this many updates, and is within this many steps, since it is held in memory.
FEWEST_UPDATES, MOST_STEPS = 100, 256_000
# A run that starts from another, or from a baseline, skips this much of its schedules, which would explore away
# what it was given.
HEAD_START = 0.4
# The share of an allowance that a baseline plays first, to be imitated, and the most steps that this takes.
IMITATED, IMITATED_STEPS = 0.1, 20_000


@dataclass
class Spent:
    """Running counts of what training has used, and the mean length of the latest episodes."""

    steps: int = 0
    episodes: int = 0
    updates: int = 0
    latest_length: float = 0.0

    def counts(self) -> dict[str, int]:
        return {"steps": self.steps, "episodes": self.episodes, "updates": self.updates}


@dataclass(frozen=True)
class Allowance:
    """`amount` more of `unit`, counted from `start`. Episodes are whole, and steps are never overspent.

    Attributes:
        head_start: The time in the schedules at which it begins. They end at 1.
        copies: Of a vector environment that is stepped as a whole; else 0.
    """

    unit: str
    amount: int
    start: int
    horizon: int
    episodes_per_update: int | None
    on_policy: bool
    neural: bool
    head_start: float
    copies: int

    @classmethod
    def of(
        cls, amount: Amount, spent: Spent, settings: MethodSettings, copies: int = 0, head_start: bool = False
    ) -> "Allowance":
        if not amount.given():
            raise InputError("say how much to train: give one of steps, episodes and updates.")
        ((unit, size),) = amount.given().items()
        if unit == "steps" and size < settings.horizon:
            raise InputError(f"steps is {size}, but one episode can take {settings.horizon}. Allow at least that.")
        start, neural = getattr(spent, unit), isinstance(settings, NetworkSettings)
        batches = settings.episodes_per_update, settings.on_policy, neural
        return cls(unit, size, start, settings.horizon, *batches, HEAD_START * head_start, copies)

    @property
    def total(self) -> Amount:
        """What the run will have spent in all."""
        return Amount(**{self.unit: self.start + self.amount})

    @property
    def most_steps(self) -> int:
        episodes = {"episodes": 1, "updates": self.episodes_per_update or OFF_POLICY_EPISODES}
        return self.amount if self.unit == "steps" else self.amount * episodes[self.unit] * self.horizon

    def used(self, spent: Spent) -> int:
        return getattr(spent, self.unit) - self.start

    def progress(self, spent: Spent) -> float:
        return self.used(spent) / self.amount

    def time(self, spent: Spent) -> float:
        """Return where the schedules stand."""
        return self.head_start + (1 - self.head_start) * self.progress(spent)

    def affordable(self, spent: Spent) -> float:
        """Return how many more episodes are sure to fit."""
        left = self.amount - self.used(spent)
        if self.unit == "updates":
            return math.inf if left > 0 else 0
        return left // self.horizon if self.unit == "steps" else left

    def first_batch(self, spent: Spent) -> int:
        """Return the number of episodes that a baseline should have played for imitation, by their length so far."""
        length = spent.steps / spent.episodes if spent.episodes else self.horizon
        in_all = (
            self.amount
            * {"steps": 1 / length, "episodes": 1, "updates": self.episodes_per_update or OFF_POLICY_EPISODES}[
                self.unit
            ]
        )
        return math.ceil(min(IMITATED * in_all, IMITATED_STEPS / length))

    def batch(self, spent: Spent) -> int:
        """Return the number of episodes that the next update should have."""
        if self.episodes_per_update:
            return self.episodes_per_update
        if self.unit == "updates":
            return ON_POLICY_EPISODES if self.on_policy and not self.neural else OFF_POLICY_EPISODES
        length = spent.steps / spent.episodes if spent.episodes else self.horizon
        if self.neural and spent.episodes:
            length = spent.latest_length
        per_episode = length if self.unit == "steps" else 1.0
        updates = ON_POLICY_UPDATES if self.on_policy or self.neural else OFF_POLICY_UPDATES
        wanted, left = self.amount / per_episode / updates, (self.amount - self.used(spent)) / per_episode
        if self.neural:
            wanted = max(min(wanted, NEURAL_STEPS / length), 1)
            most = min(self.amount / per_episode / FEWEST_UPDATES, MOST_STEPS / length)
            wanted = max(wanted, min(math.ceil(wanted / self.copies) * self.copies, most)) if self.copies else wanted
        # A sliver left over for the last update would make the last policy the noisiest.
        return math.ceil(2 * left if left < 1.5 * wanted else wanted)


def between(ends: tuple[float, float], share: float) -> float:
    """Run geometrically from the first end to the last, as `share` goes from 0 to 1."""
    first, last = ends
    return first * (last / first) ** min(max(share, 0.0), 1.0)
