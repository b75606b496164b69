"""Damped dual ascent for a policy gradient, which has no critic to forecast how the policy will answer.

A multiplier is a centre, which integrates the gap to its aim, plus a term in the present gap, which damps the cycles of
plain ascent. Gaps are in standard deviations of the signal, multipliers in those of the reward, and time is the share
of the run. So the same constants serve signals of any unit, and runs of any length.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from rpgpd_torch.certification.bounds import MOST_STAKE
from rpgpd_torch.language.scores import Spend

# The multiplier that a gap of one standard deviation adds at once.
DAMPING = 2.0
# What that gap would add to the centre over a whole run.
ASCENT = 12.0
# The widest gap that the centre follows. A policy needs time to close a wider one, and would then overshoot.
WIDEST_GAP = 0.2
# The present gap is a mean over about this many completions.
RECENT = 32
# Adam's momentum makes the policy answer about this many steps late, so damping acts on the gap as it will then be.
LAG = 10
# A gap counts as this many standard deviations at most, since a signal may not vary at all.
FAR = 3.0
# Standard deviations are over about this share of the run.
MEMORY = 0.1
# The last policy is about as near to its aim as a mean over this share of the run's completions would be.
LANDING = 0.1
# The standard errors of bad luck, in landing and in the held-out prompts, that the margin allows for.
LUCK = 1.3
# The certificate that the margin is planned for may be wrong with this probability.
RISK = 0.05


@dataclass
class Average:
    """A weighted mean that forgets."""

    mean: float = 0.0
    weight: float = 0.0

    def add(self, values: np.ndarray, decay: float) -> None:
        self.weight = self.weight * math.exp(-decay) + len(values)
        self.mean += float((values - self.mean).sum()) / self.weight


@dataclass
class Multiplier:
    """One budget's multiplier, in reward for each unit of its `Spend.excess`.

    Attributes:
        low, high: The range of the signal: the stated one, or else as far as it has been seen to go.
        margin: How far below 0 the mean excess is aimed.
        completions, step: How many it has seen, and the trainer's step when it last saw some.
    """

    low: float
    high: float
    value: float = 0.0
    centre: float = 0.0
    margin: float = 0.0
    completions: int = 0
    step: int = 0
    excess: Average = field(default_factory=Average)
    lagged: Average = field(default_factory=Average)
    variance: Average = field(default_factory=Average)
    per: Average = field(default_factory=Average)

    def observe(self, spend: Spend, steps: int, elapsed: float) -> None:
        self.low, self.high = min(self.low, float(spend.values.min())), max(self.high, float(spend.values.max()))
        self.completions += len(spend.rows)
        self.excess.add(spend.excess, len(spend.rows) / RECENT)
        self.lagged.add(spend.excess, steps / LAG)
        self.variance.add(np.square(spend.excess - self.excess.mean), elapsed / MEMORY)
        self.per.add(spend.pers, elapsed / MEMORY)

    def aim(self, spend: Spend, held_out: float, completions: float, risk: float) -> None:
        """Leave room for a bound from `held_out` prompts, after a run of that many `completions`.

        It takes at most half of what the range leaves, since an aim that is out of reach would drown the reward.
        """
        judged, goal = spend.constraint.on_the_mean(), math.log(1 / risk)
        best, worst = (self.high, self.low) if judged.sign > 0 else (self.low, self.high)
        variance = self.variance.mean
        bound = math.sqrt(2 * goal * variance / held_out) + goal * abs(worst - judged.budget) / MOST_STAKE / held_out
        luck = LUCK * math.sqrt(variance / held_out + variance / (LANDING * completions))
        room = judged.sign * (best - judged.budget) * self.per.mean
        self.margin = min(bound + luck, max(room, 0.0) / 2)

    def ascend(self, reward_scale: float, elapsed: float) -> None:
        gap = self.excess.mean + self.margin
        if scale := math.sqrt(self.variance.mean + (gap / FAR) ** 2):
            gap, unit = gap / scale, reward_scale / scale
            step = ASCENT * elapsed * min(max(gap, -WIDEST_GAP), WIDEST_GAP)
            # A large centre moves in proportion to itself, so that a run can reach one far above the unit.
            self.centre = max(self.centre + step * (unit + self.centre), 0.0)
            trend = (self.excess.mean - self.lagged.mean) / scale
            self.value = max(self.centre + DAMPING * (gap + trend) * unit, 0.0)


@dataclass
class Multipliers:
    """The multiplier of each budget, by name. It holds only plain values, which a checkpoint stores as JSON.

    Attributes:
        reward_variance: Among the completions of one prompt, since only their differences move the policy.
    """

    budgets: dict[str, Multiplier] = field(default_factory=dict)
    reward_variance: Average = field(default_factory=Average)
    completions: int = 0
    step: int = 0

    def update(
        self, rewards: np.ndarray, spends: list[Spend], step: int, steps: int, beta: float, held_out: int
    ) -> None:
        """Take in the completions of that `step`, counted from 1, of all `steps`.

        Args:
            rewards: `[prompt, completion]`.
            beta: The weight of the KL term, which a multiplier must outweigh even where rewards do not differ.
            held_out: How many prompts the certificate will have.
        """
        self.reward_variance.add(rewards.var(axis=1, ddof=1), (step - self.step) / steps / MEMORY)
        reward_scale = math.sqrt(self.reward_variance.mean + beta**2) or 1.0
        self.completions, self.step = self.completions + rewards.size, step
        for spend in spends:
            judged = spend.constraint.on_the_mean()
            span = judged.episode_range or (judged.budget, judged.budget)
            self.budgets.setdefault(judged.name, Multiplier(*span, step=step - 1))
        for spend in spends:
            own = self.budgets[spend.constraint.name]
            since, own.step = step - own.step, step
            elapsed = since / steps
            own.observe(spend, since, elapsed)
            share = own.completions / self.completions
            own.aim(spend, held_out * share, own.completions * steps / step, RISK / (2 * len(self.budgets)))
            own.ascend(reward_scale, elapsed)

    def penalties(self, spends: list[Spend], size: int) -> np.ndarray:
        """Return what each of `size` completions is charged. A group that training has not met is free."""
        charged = np.zeros(size)
        for spend in spends:
            if own := self.budgets.get(spend.constraint.name):
                charged[spend.rows] += own.value * spend.excess
        return charged
