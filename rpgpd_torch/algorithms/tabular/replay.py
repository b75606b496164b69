"""The replay of a table: transition counts of the last batch alone, or of everything so far.

One regression per stage wastes data on a long horizon, and one for all stages is wrong when the dynamics
depend on the step. So each pair shares its data among the stages at which it is seen to behave the same.

The stages are divided in two, again and again, for as long as the data clearly asks for it. Each division is
proposed for all pairs together, as a change at one step or as any pattern (say, odd and even steps), and each
pair then takes it or not on its own evidence and on how many of the others did.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from einops import rearrange, repeat
from scipy.special import gammaln, xlogy
from torch import Tensor

from rpgpd_torch.algorithms.tabular.counts import TransitionCounter, TransitionCounts

# The log Bayes factor that a division needs, beyond the penalty for having searched for it.
EVIDENCE = 8.0
# Prior probabilities that a pair takes part in a division; the best-fitting one is used.
SHARES = np.array([1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.7, 0.95])
# A pattern that can pass stands well out from the noise, so few power iterations find it.
POWER_ITERATIONS = 20

# The most that a signal counts for, against a coin. One that hardly strays from its mean says more than a coin does,
# but one outlier must not say much more.
MOST_PRECISION = 16.0

# The factor by which the data grows before the search for changes over the stages is repeated.
RETEST_GROWTH = 1.06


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
        for side, penalty in ((self._change_point(), 0.0), (pattern, search)):
            by_pair = self._log_bayes_factors(side)
            mixtures = np.logaddexp(np.log1p(-SHARES)[:, None], np.log(SHARES)[:, None] + by_pair).sum(1)
            share = SHARES[mixtures.argmax()]
            taking = by_pair > np.log((1 - share) / share)
            if mixtures.max() - penalty > needed and taking.any():
                best, needed = (side, taking), mixtures.max() - penalty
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


def find_labels(counter: TransitionCounter) -> Tensor | None:
    """Return labels `[run, stage, pair]`, equal where stages may share data; None if all of them may."""
    labels = np.stack([find_regimes(_outcomes(counter, run)) for run in range(len(counter.visits))])
    return torch.as_tensor(labels, device=counter.visits.device) if labels.any() else None


def pool(data: TransitionCounts, labels: Tensor | None) -> TransitionCounts:
    """Give each stage the data of all stages with its label; without labels, of every stage."""

    def shared(values: Tensor, index: Tensor | None) -> Tensor:
        if index is None:
            return values.sum(1, keepdim=True)
        index = index.expand_as(values)
        return torch.zeros_like(values).scatter_add_(1, index, values).gather(1, index)

    return replace(
        data,
        counts=shared(data.counts, None if labels is None else labels[..., data.source]),
        visits=shared(data.visits, labels),
        sums=shared(data.sums, None if labels is None else labels[:, :, None]),
    )


def _outcomes(counter: TransitionCounter, run: int) -> Outcomes:
    """Describe each pair by its successor, and by each signal as a coin between the pair's two extremes.

    Unlike a Gaussian model of the signal, the coin stays calm when a rare cost lands in a thin stage.
    """
    signal, pair = (counter.highest[run] > counter.lowest[run]).nonzero(as_tuple=True)
    low, high = counter.lowest[run, signal, pair], counter.highest[run, signal, pair]
    visits, sums = counter.visits[run][:, pair], counter.sums[run][:, signal, pair]
    mean = sums.sum(0) / visits.sum(0)
    variance = counter.squares[run].sum(0)[signal, pair] / visits.sum(0) - mean.square()
    precision = ((mean - low) * (high - mean) / variance).nan_to_num(1.0).clamp(1, MOST_PRECISION)
    heads = ((sums - low * visits) / (high - low)).clamp(min=0).minimum(visits)
    coins = rearrange([heads * precision, (visits - heads) * precision], "face stage coin -> stage (coin face)")

    source, kinds = counter.transitions().source, 1 + counter.sums.shape[2]
    variable = torch.cat([source * kinds, repeat(pair * kinds + 1 + signal, "coin -> (coin 2)")])
    variable, order = variable.sort(stable=True)
    counts = torch.cat([counter.counts[run], coins], dim=1)[:, order]
    return Outcomes(*(each.cpu().numpy() for each in (counts, variable, variable // kinds, counter.visits[run])))


class CountReplay:
    """Keeps the counts between updates, and decides which stages share their data."""

    def __init__(self, counter: TransitionCounter, *, on_policy: bool, pool_stages: bool | Literal["auto"]) -> None:
        self.counter, self.on_policy, self.pool_stages = counter, on_policy, pool_stages
        self.labels: Tensor | None = None
        self.tested_at = 0.0

    @property
    def masked(self) -> bool:
        return self.counter.allowed is not None

    @property
    def needs_masks(self) -> bool:
        return self.counter.masks_vary

    def clear_if_on_policy(self) -> None:
        if self.on_policy:
            self.counter.clear()
            self.tested_at = 0.0

    def dataset(self) -> TransitionCounts:
        data = self.counter.transitions()
        if self.pool_stages == "auto":
            episodes = float(data.visits[0, 0].sum())
            has_grown = self.labels is not None and self.labels.shape[1] < data.stages
            if has_grown or episodes >= RETEST_GROWTH * self.tested_at:
                self.labels, self.tested_at = find_labels(self.counter), episodes
        return pool(data, self.labels) if self.pool_stages else data
