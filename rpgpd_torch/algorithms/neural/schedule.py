"""The course of a run: its schedules, how far it may stray from a baseline, and which policy it ends with."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.constants import EXPLORING, LEARNING
from rpgpd_torch.algorithms.rollouts import between


@dataclass(frozen=True)
class Schedule:
    """The values at `time`, which runs from 0 to 1.

    Attributes:
        effective_horizons: How many steps ahead values look, at first and once exploring has ended.
        first_bonus: The `bonus` at time 0.
        caps: The `cap` at the start, when exploring ends, and when learning ends.
        noise_scale: The share of the usual `std` that is used.
        stds: A Gaussian's standard deviations, at the same three times as the `caps`.
        fading: The last share of exploring, over which the bonus fades out.
    """

    time: float
    effective_horizons: tuple[float, float]
    first_bonus: float
    caps: tuple[float, float, float] = constants.CAP
    noise_scale: float = 1.0
    stds: tuple[float, float, float] = constants.STDS
    fading: float = 1.0

    @property
    def exploring(self) -> bool:
        return self.time < EXPLORING

    @property
    def learning(self) -> bool:
        return self.time < LEARNING

    @property
    def bonus(self) -> float:
        """The size of the bonus's advantages, against the reward's."""
        return self.first_bonus * min(max((1 - self.time / EXPLORING) / self.fading, 0), 1)

    @property
    def discount(self) -> float:
        return 1 - 1 / between(self.effective_horizons, self.time / EXPLORING)

    @property
    def entropy(self) -> float:
        return between(constants.ENTROPY, self.time / LEARNING)

    @property
    def deepest(self) -> float:
        return between(constants.DEEPEST, self._settling)

    @property
    def std(self) -> float:
        return max(self.noise_scale * self._through(*self.stds), constants.LAST_STD)

    @property
    def cap(self) -> float:
        return self._through(*self.caps)

    @property
    def lr_factor(self) -> float:
        """The share of the learning rates that is used."""
        return between((1.0, constants.LAST_LR_FACTOR), self._settling)

    def _through(self, first: float, middle: float, last: float) -> float:
        if self.exploring:
            return between((first, middle), self.time / EXPLORING)
        return between((middle, last), self._settling)

    @property
    def _settling(self) -> float:
        return (self.time - EXPLORING) / (LEARNING - EXPLORING)


@dataclass
class Caution:
    """How near a baseline's imitation the policy is kept. In a run from nothing, `trust` and `calm` stay 1.

    A baseline takes one action in each state, so at first the critic's slopes are mostly error.

    Attributes:
        imitated: The steps that the baseline took first. For as many again, the actor is held as it is.
        level, spread: The mean and the standard deviation of the baseline's returns.
        held_sum, held_episodes: Of the policy's returns while it is held.
        trust: Grows while the policy earns more than at first. The behaviour-cloning weight is 1 − this.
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
        """The baseline has had episodes with these `returns`, and has been imitated."""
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
    def noise_scale(self) -> float:
        """The share of a Gaussian's usual standard deviation that is used."""
        return max(self.trust * self.calm, constants.LEAST_TRUST)

    def _to_beat(self) -> float:
        """An imitation that is clearly worse than its baseline need only beat itself."""
        if not self.held_episodes:
            return self.level
        return min(self.level, (self.held_sum + 2 * self.spread * math.sqrt(self.held_episodes)) / self.held_episodes)


def _stepped(share: float, news: float) -> float:
    """`news` is from −1 to 1."""
    return min(max(share * math.exp(constants.TRUST_STEP * news), constants.LEAST_TRUST), 1.0)


@dataclass
class Progress:
    """When the Lagrangian last set a record, so that the bonus can wait while a policy gains without it.

    Attributes:
        record: `[signal]`, the mean totals of that batch. They are priced anew, since the multipliers move.
        low, high: The extremes of the batches' mean returns. A record must be more than a tie on that scale.
    """

    record: Tensor
    time: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    def see(self, means: Tensor, lagrangian: Callable[[Tensor], Tensor], time: float, *, explores: bool) -> None:
        """Take in a batch's `means`."""
        self.low, self.high = min(self.low, float(means[0])), max(self.high, float(means[0]))
        tie = constants.TIE * (self.high - self.low)
        if not explores and (not self.time or lagrangian(means - self.record) > tie):
            self.record, self.time = means, time

    def stalled(self, time: float) -> float:
        """Return a share that is 0 in the opening and at a record, and 1 once the run is twice as old."""
        return min(max(time / max(self.time, constants.OPENING) - 1, 0), 1)


@dataclass
class Returns:
    count: int = 0
    total: float = 0.0
    squares: float = 0.0

    def add(self, returns: Tensor) -> None:
        self.count += len(returns)
        self.total += float(returns.sum())
        self.squares += float(returns.square().sum())

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def luck(self) -> float:
        """How far chance may have moved the mean."""
        variance = max(self.squares / self.count - self.mean**2, 0.0)
        return constants.CLEARLY * math.sqrt(variance / max(self.count - 1, 1))


class Champion:
    """The best policy so far within the budgets, so that a run which decays does not deliver what it ends with.

    The best of many scores is partly luck. So a champion only earns a trial, on fresh episodes of the frozen phase.
    The last policy has the first quarter of that phase. If it falls clearly short, the champion has the second, and
    stays if it is clearly ahead again, and within the budgets. The multipliers settle in the rest.

    Args:
        parts: Returns the tensors that make up the learner's policy, its multipliers, and what is known of them.

    Attributes:
        kept: Copies of those. During a trial they are the last policy's.
        score: The return to beat, or None if the kept policy is of no use.
        returns: Those of the present `quarter`. The frozen phase begins with quarter 0.
        phase: "scoring", "last" while the last policy is measured, or "trial".
    """

    def __init__(self, parts: Callable[[], dict[str, Tensor]]) -> None:
        self.parts, self.kept = parts, {name: each.detach().clone() for name, each in parts().items()}
        self.score: float | None = None
        self.returns, self.quarter, self.phase = Returns(), 0, "scoring"

    def see(self, returns: Tensor, time: float, *, is_within: bool, is_stuck: bool) -> bool:
        """Take in the policy's latest `returns`. Return whether it has been exchanged for the kept one.

        Args:
            is_within: Whether it keeps the budgets, by the present estimates.
            is_stuck: Whether it clearly misses one at every shift of the multipliers.
        """
        before, quarter = self.quarter, math.floor(4 * (time - LEARNING) / (1 - LEARNING))
        if (quarter < 0) != (before < 0):
            self.returns, self.quarter, self.phase = Returns(), quarter, "scoring" if quarter < 0 else "last"
        self.returns.add(returns)
        if quarter == self.quarter or self.returns.count < constants.FEWEST_SCORED:
            return False
        seen, phase, best = self.returns, self.phase, -math.inf if self.score is None else self.score
        self.returns, self.quarter, self.phase = Returns(), quarter, "scoring"
        is_ahead = seen.mean - seen.luck > best
        if phase == "last":
            is_behind = is_stuck or seen.mean + seen.luck < best - constants.TIE * abs(best)
            # A trial and the settling after it need half of the phase.
            if self.score is not None and is_behind and quarter <= 2:
                self.phase, self.score = "trial", None if is_stuck else seen.mean
                return self._exchange()
        elif phase == "trial":
            has_lost, self.score = self.score is not None and not (is_within and is_ahead), None
            return has_lost and self._exchange()
        elif is_within and is_ahead:
            self.score = seen.mean - seen.luck
            for name, each in self.parts().items():
                self.kept[name].copy_(each)
        return False

    def _exchange(self) -> bool:
        for name, each in self.parts().items():
            kept, self.kept[name] = self.kept[name], each.detach().clone()
            each.copy_(kept)
        return True
