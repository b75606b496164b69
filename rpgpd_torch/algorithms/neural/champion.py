"""The best policy so far within the budgets, so that a run which decays does not deliver what it ends with."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from rpgpd_torch.algorithms.neural import constants

# The fewest episodes on which a policy is scored. They also span a quarter of the frozen phase, or as long.
FEWEST = 8
# A lead of less than this share of the return is not worth the episodes of a trial.
TIE = 0.03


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
    """The best of many scores is partly luck. So a champion only earns a trial, on fresh episodes of the frozen phase.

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
        before, quarter = self.quarter, math.floor(4 * (time - constants.LEARNING) / (1 - constants.LEARNING))
        if (quarter < 0) != (before < 0):
            self.returns, self.quarter, self.phase = Returns(), quarter, "scoring" if quarter < 0 else "last"
        self.returns.add(returns)
        if quarter == self.quarter or self.returns.count < FEWEST:
            return False
        seen, phase, best = self.returns, self.phase, -math.inf if self.score is None else self.score
        self.returns, self.quarter, self.phase = Returns(), quarter, "scoring"
        is_ahead = seen.mean - seen.luck > best
        if phase == "last":
            is_behind = is_stuck or seen.mean + seen.luck < best - TIE * abs(best)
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
