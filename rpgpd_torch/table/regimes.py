"""Finding the groups of stages within which a state-action pair behaves the same.

The stages are divided in two, again and again, for as long as the data clearly asks for it. Each division is
proposed for all pairs together, as a change at one step or as any pattern (say, odd and even steps), and each
pair then takes it or not on its own evidence and on how many of the others did.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

# The log Bayes factor that a division needs, beyond the price of having searched for it.
EVIDENCE = 8.0
# Prior chances that a pair takes part in a division; the best-fitting one is used.
SHARES = np.array([1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.7, 0.95])
# A pattern that can pass stands well out from the noise, so few power iterations find it.
POWER_ITERATIONS = 20


@dataclass(frozen=True)
class Outcomes:
    """Categorical observations by stage.

    Attributes:
        counts: `[stage, column]`.
        variable: `[column]`, sorted. The columns of one variable are its possible values.
        pair: `[column]`, sorted: the pair at which the variable was observed.
        visits: `[stage, pair]`.
    """

    counts: np.ndarray
    variable: np.ndarray
    pair: np.ndarray
    visits: np.ndarray


def find_regimes(outcomes: Outcomes) -> np.ndarray:
    """Label the stages, `[stage, pair]`: stages with equal labels may share that pair's data."""
    labels = np.zeros(outcomes.visits.shape, dtype=np.int64)
    pending = [(np.arange(len(labels)), np.flatnonzero(outcomes.visits.any(0)))]
    while pending:
        stages, pairs = pending.pop()
        division = _Block(outcomes, stages, pairs).divide() if len(stages) > 1 and len(pairs) else None
        if division is not None:
            side, taking = division
            pending.append((stages, pairs[~taking]))
            for part in (stages[side], stages[~side]):
                labels[np.ix_(part, pairs[taking])] = part[0]
                pending.append((part, pairs[taking]))
    return labels


class _Block:
    """Some stages and some pairs, keeping only the variables that took several values there."""

    def __init__(self, outcomes: Outcomes, stages: np.ndarray, pairs: np.ndarray) -> None:
        self.visits = outcomes.visits[stages][:, pairs]
        columns = np.flatnonzero(np.isin(outcomes.pair, pairs))
        columns = columns[outcomes.counts[stages][:, columns].any(0)]
        variable = outcomes.variable[columns]
        columns = columns[np.bincount(variable)[variable] > 1]
        self.counts = outcomes.counts[stages][:, columns]
        _, self.starts, self.sizes = np.unique(outcomes.variable[columns], return_index=True, return_counts=True)
        self.owner = np.searchsorted(pairs, outcomes.pair[columns[self.starts]])

    def divide(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return one side of the best division, `[stage]`, and the pairs that take it; None if there is none."""
        if not self.counts.size:
            return None
        count = len(self.counts)
        residuals = self._residuals()
        best, needed = None, EVIDENCE + np.log(count)
        pattern = self._pattern(residuals)
        size = pattern.sum()
        search = gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1)
        for side, price in ((self._change_point(), 0.0), (pattern, search)):
            by_pair = self._log_bayes_factors(side)
            mixtures = np.logaddexp(np.log1p(-SHARES)[:, None], np.log(SHARES)[:, None] + by_pair).sum(1)
            share = SHARES[mixtures.argmax()]
            taking = by_pair > np.log((1 - share) / share)
            if mixtures.max() - price > needed and taking.any():
                best, needed = (side, taking), mixtures.max() - price
        return best

    def _by_variable(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1)

    def _log_likelihood(self, counts: np.ndarray) -> np.ndarray:
        trials = self._by_variable(counts)
        return self._by_variable(xlogy(counts, counts)) - xlogy(trials, trials)

    def _frequencies(self, counts: np.ndarray) -> np.ndarray:
        return counts / self._by_variable(counts).repeat(self.sizes, axis=-1)

    def _residuals(self) -> np.ndarray:
        """Pearson residuals against "nothing changes", `[stage, column]`."""
        trials = self._by_variable(self.counts).repeat(self.sizes, axis=1)
        expected = trials * self._frequencies(self.counts.sum(0))
        return (self.counts - expected) / np.sqrt(expected + 1)

    def _change_point(self) -> np.ndarray:
        running = self.counts.cumsum(0)
        total, before = running[-1], running[:-1]
        gains = self._log_likelihood(before) + self._log_likelihood(total - before) - self._log_likelihood(total)
        return np.arange(len(running)) <= (gains - self.sizes).clip(min=0).sum(1).argmax()

    def _pattern(self, residuals: np.ndarray) -> np.ndarray:
        """Cut the stages along the residuals' main direction, then let each choose the side it fits best."""
        scores = np.random.default_rng(0).normal(size=len(residuals))
        for _ in range(POWER_ITERATIONS):
            scores = residuals @ (scores @ residuals)
            scores /= np.abs(scores).max() or 1.0
        side = scores > (scores.min() + scores.max()) / 2
        overall = self._frequencies(self.counts.sum(0))
        for _ in range(4):
            inside, outside = (self._frequencies(self.counts[each].sum(0) + overall) for each in (side, ~side))
            side = self.counts @ np.log(inside / outside) > 0
        return side

    def _log_bayes_factors(self, side: np.ndarray) -> np.ndarray:
        """Return each pair's evidence that the two sides differ: 0 when it was only seen on one."""
        inside, outside = self.counts[side].sum(0), self.counts[~side].sum(0)
        gains = self._log_likelihood(inside) + self._log_likelihood(outside)
        gains -= self._log_likelihood(inside + outside)
        left, right = self.visits[side].sum(0), self.visits[~side].sum(0)
        overlap = left * right / (left + right).clip(min=1)
        per_parameter = 0.5 * np.log1p(overlap) + (2 * overlap).clip(max=1)
        # A pair's variables are often functions of one another, so take the strongest rather than their sum.
        factors = -per_parameter
        repeats = np.log(np.bincount(self.owner)[self.owner]) * (overlap[self.owner] > 0)
        np.maximum.at(factors, self.owner, gains - (self.sizes - 1) * per_parameter[self.owner] - repeats)
        return factors
