"""The gain in return over a baseline, from pairs of episodes that began with the same seed."""

from dataclasses import dataclass

import numpy as np

from rpgpd_torch.certificate.bounds import approximate_interval, bounded_interval, sample_means
from rpgpd_torch.errors import InputError


@dataclass(frozen=True)
class Improvement:
    """Its bounds hold together with those of the budgets.

    Attributes:
        method: As in a `Finding`. It is also "approximate" where either side's episodes are in doubt.
        baseline, baseline_reward: Its name, and its mean return.
    """

    mean: float
    lower: float
    upper: float
    method: str
    baseline: str
    baseline_reward: float

    @property
    def verdict(self) -> str:
        return "better" if self.lower > 0 else "worse" if self.upper < 0 else "not shown to be better"

    def __str__(self) -> str:
        return (
            f"{self.verdict} than {self.baseline}, whose return is {self.baseline_reward:.5g}: "
            f"a gain of {self.mean:.5g}, between {self.lower:.5g} and {self.upper:.5g} ({self.method} bounds)"
        )


@dataclass(frozen=True)
class Comparison:
    """`reward_range` holds every episode's return, of either side."""

    baseline: str
    reward_range: tuple[float, float] | None

    def __call__(self, ours: np.ndarray, theirs: np.ndarray, jump: float, risk: float, per_sample: int) -> Improvement:
        """Compare the returns of paired episodes, which are NaN where one failed. `jump` is one step's widest range."""
        both, whole = np.concatenate([ours, theirs]), ~np.isnan(ours - theirs)
        gains = (ours - theirs)[whole]
        if self.reward_range is None:
            # Pairs that have always tied may yet differ by as much as returns do.
            jump = max(jump, float(np.nanmax(both) - np.nanmin(both)))
            lower, upper, method = approximate_interval(sample_means(gains, per_sample), jump, risk)
        else:
            low, high = checked_range(self.reward_range, both)
            # Each bound counts a failed episode against itself.
            least = np.nan_to_num(ours, nan=low) - np.nan_to_num(theirs, nan=high)
            most = np.nan_to_num(ours, nan=high) - np.nan_to_num(theirs, nan=low)
            span = low - high, high - low
            lower, _, method = bounded_interval(sample_means(least, per_sample), span, risk)
            upper = bounded_interval(sample_means(most, per_sample), span, risk).upper
        return Improvement(float(gains.mean()), lower, upper, method, self.baseline, float(theirs[whole].mean()))


def checked_range(reward_range: tuple[float, float], returns: np.ndarray) -> tuple[float, float]:
    """Return the range, unless one of the `returns` is outside it."""
    low, high = reward_range
    rounding = 1e-6 * (high - low)
    if len(outside := returns[(returns < low - rounding) | (returns > high + rounding)]):
        raise InputError(
            f"an episode's return was {outside[0]:g}, outside the reward_range ({low:g}, {high:g}). Widen it."
        )
    return low, high
