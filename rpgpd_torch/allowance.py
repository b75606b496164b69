"""How much one call to `learn` may spend, and how it is shared among updates."""

import math
from dataclasses import dataclass

from rpgpd_torch.config import Amount, Settings
from rpgpd_torch.errors import InputError

# Unless the user fixes the batch, an allowance is spread over about this many updates.
OFF_POLICY_UPDATES, ON_POLICY_UPDATES = 400, 200
# The batch when the allowance is itself a number of updates.
OFF_POLICY_EPISODES, ON_POLICY_EPISODES = 32, 1000


@dataclass
class Spent:
    """Running counts of what training has used."""

    steps: int = 0
    episodes: int = 0
    updates: int = 0


@dataclass(frozen=True)
class Allowance:
    """`amount` more of `unit`, counted from `start`. Episodes are whole, and steps are never overspent."""

    unit: str
    amount: int
    start: int
    horizon: int
    episodes_per_update: int | None
    on_policy: bool

    @classmethod
    def of(cls, amount: Amount, spent: Spent, settings: Settings) -> "Allowance":
        assert settings.horizon is not None
        if not amount.given():
            raise InputError("say how much to train: give one of steps, episodes and updates.")
        ((unit, size),) = amount.given().items()
        if unit == "steps" and size < settings.horizon:
            raise InputError(f"steps is {size}, but one episode can take {settings.horizon}. Allow at least that.")
        on_policy = settings.sampling == "on_policy"
        return cls(unit, size, getattr(spent, unit), settings.horizon, settings.episodes_per_update, on_policy)

    def used(self, spent: Spent) -> int:
        return getattr(spent, self.unit) - self.start

    def progress(self, spent: Spent) -> float:
        return self.used(spent) / self.amount

    def affordable(self, spent: Spent) -> float:
        """Return how many more episodes are sure to fit."""
        left = self.amount - self.used(spent)
        if self.unit == "updates":
            return math.inf if left > 0 else 0
        return left // self.horizon if self.unit == "steps" else left

    def batch(self, spent: Spent) -> int:
        """Return the number of episodes that the next update should have."""
        if self.episodes_per_update:
            return self.episodes_per_update
        if self.unit == "updates":
            return ON_POLICY_EPISODES if self.on_policy else OFF_POLICY_EPISODES
        length = 1.0
        if self.unit == "steps":
            length = spent.steps / spent.episodes if spent.episodes else self.horizon
        wanted = self.amount / length / (ON_POLICY_UPDATES if self.on_policy else OFF_POLICY_UPDATES)
        left = (self.amount - self.used(spent)) / length
        # A sliver left over for the last update would make the last policy the noisiest.
        return math.ceil(2 * left if left < 1.5 * wanted else wanted)
