"""`overspend`: the policy acts only on slack that has been banked, as in conservative bandits (Wu et al., 2016)."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import stats

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError

# The running mean is kept within its limit from this episode on.
FIRST_COUNTED = 50
# The probability that the baseline's own bad luck uses up the reserve.
RUIN = 0.002
# The fewest of its episodes from which that is estimated.
FEWEST = 10
# The probability, at one look, that a baseline within its budget is called beyond it.
FALSE_ALARM = 1e-5
# Without an episode_range, an episode is taken to pass the limit by at most this many times the most seen.
UNSEEN = 2.0


class Bank:
    """An episode's *excess* is how far its total is beyond the limit. Arrays are `[constraint]`.

    Attributes:
        balance: Minus the sum of every episode's excess. The running mean is within its limit unless this is negative.
        lowest: The least `balance` per episode, from `FIRST_COUNTED` on.
        largest: The greatest excess of any episode.
        sums, squares, worst: Of the excesses of the baseline's episodes, which number `samples`.
        record: Stores a bank where a resume finds it, if the run has a directory.
    """

    def __init__(self, constraints: Sequence[Constraint], overspend: float) -> None:
        self.constraints = [each.on_the_mean() for each in constraints]
        self.signs, budgets = np.array([(each.sign, each.budget) for each in self.constraints]).reshape(-1, 2).T
        self.limits = budgets - self.signs * overspend * abs(budgets)
        ranges = np.array([each.episode_range or (np.nan, np.nan) for each in self.constraints])
        ends = self._excess(ranges.T.reshape(2, -1))
        self.possible = ends.max(0)
        for each, least in zip(self.constraints, ends.min(0), strict=True):
            if least >= 0:
                raise InputError(
                    f"overspend: no episode can be inside the limit of '{each.name}', so no slack can be saved. "
                    "Loosen that budget, or drop overspend."
                )
        self.balance, self.sums, self.squares, self.worst = np.zeros((4, len(budgets)))
        self.largest, self.lowest = abs(self.limits), np.full(len(budgets), np.inf)
        self.episodes = self.samples = 0
        self.record: Callable[[Bank], None] | None = None

    def add(self, totals: np.ndarray, *, of_baseline: bool) -> None:
        """Count episodes, `[episode, constraint]`. Those `of_baseline` are independent samples of it."""
        self._charge(excess := self._excess(totals))
        self.largest = np.maximum(self.largest, excess.max(0))
        if of_baseline:
            self.sums, self.squares = self.sums + excess.sum(0), self.squares + np.square(excess).sum(0)
            self.worst, self.samples = np.maximum(self.worst, excess.max(0)), self.samples + len(totals)

    def add_lost(self, episodes: int) -> None:
        """Count episodes of the policy whose totals are not known, each as the worst that it could have been."""
        if episodes:
            self._charge(np.tile(self._most().clip(min=0), (episodes, 1)))

    @contextmanager
    def at_risk(self, episodes: int) -> Iterator[None]:
        """Surround the policy's rollout. Its episodes are recorded as lost beforehand, and charged so if it fails."""
        lost = copy.copy(self)
        lost.add_lost(episodes)
        if self.record:
            self.record(lost)
        try:
            yield
        except BaseException:
            self.add_lost(episodes)
            raise

    def affordable(self) -> float:
        """Return how many of the policy's episodes may be under way, were each as bad as can be."""
        if self.samples < FEWEST:
            return 0 if self.constraints else math.inf
        most = self._most()
        counts = (self.balance - self._reserve()).clip(min=0)[most > 0] / most[most > 0]
        return float(np.floor(counts.min(initial=np.inf)))

    def require_sound_baseline(self, name: str) -> None:
        if self.samples < FEWEST:
            return
        mean, variance = self._moments()
        radius = stats.t.isf(FALSE_ALARM, self.samples - 1) * np.sqrt(variance / self.samples)
        # Episodes that all came out alike may yet be followed by a rare one that does not.
        radius += np.maximum(abs(mean), abs(self.limits)) / self.samples
        for each, total, doubt in zip(self.constraints, self._totals(mean), radius, strict=True):
            if each.sign * (each.budget - total) > doubt:
                raise InputError(
                    f"overspend needs a baseline that keeps the budgets, but {name} does not: over {self.samples:,} "
                    f"episodes its mean of '{each.name}' is {total:.4g}, and the budget is {each.budget:g}. Give a "
                    "safer baseline, or drop overspend."
                )

    def figures(self) -> dict[str, dict[str, Any]]:
        """Return each constraint's `limit`, its running `mean`, and the `worst` that this has been since it counts."""
        columns = self.limits, self._totals(-self.balance / max(self.episodes, 1)), self._totals(-self.lowest)
        return {
            each.name: {
                "limit": float(limit),
                "mean": float(mean),
                "worst": float(worst) if np.isfinite(worst) else None,
            }
            for each, limit, mean, worst in zip(self.constraints, *columns, strict=True)
        }

    def _charge(self, excess: np.ndarray) -> None:
        counts, balances = self.episodes + 1 + np.arange(len(excess)), self.balance - excess.cumsum(0)
        per_episode = (balances / counts[:, None])[counts >= FIRST_COUNTED]
        self.lowest = np.minimum(self.lowest, per_episode.min(0, initial=np.inf))
        self.balance, self.episodes = balances[-1], int(counts[-1])

    def _most(self) -> np.ndarray:
        return np.where(np.isnan(self.possible), UNSEEN * self.largest, self.possible)

    def _reserve(self) -> np.ndarray:
        """Return the dip that the baseline's balance passes with probability `RUIN`, by Bernstein's inequality.

        Episodes of the baseline that a kill has lost are part of that dip, so they need no charge.
        """
        mean, variance = self._moments()
        drift = -mean - np.sqrt(variance / self.samples)
        spread = np.divide(variance, 2 * drift, out=np.full_like(drift, np.inf), where=drift > 0)
        return np.where(self.worst > 0, math.log(1 / RUIN) * (spread + self.worst / 3), 0.0)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.sums / self.samples
        return mean, (self.squares - self.sums * mean).clip(min=0) / (self.samples - 1)

    def _excess(self, totals: np.ndarray) -> np.ndarray:
        return self.signs * (self.limits - totals)

    def _totals(self, excess: np.ndarray) -> np.ndarray:
        return self.limits - self.signs * excess
