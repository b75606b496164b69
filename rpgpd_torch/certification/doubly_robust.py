"""Bounds from logs of one step, in which the behaviour policy's probability of every action is known.

A critic predicts each action's outcome, and only its error on the logged action is weighted. That is unbiased whatever
it predicts. So a prediction may be moved toward the worst outcome until no weighted error can be below a known limit,
and betting then holds at any sample size (Waudby-Smith et al., *Anytime-valid off-policy inference for contextual
bandits*). For an action that is never taken, that is the worst outcome itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rpgpd_torch.certification.bounds import Interval
from rpgpd_torch.certification.weighted import Gap, Weighted, betting_lower, within
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.data.split import bits_of

# A limit on the weights of this many times the root of the number of samples hardly holds the stakes down. A larger
# one pays while more than the second number of weights would pass it.
FREE_LIMIT = 0.1
PASSING = 10
# The critic is linear. These are the most rows that it fits, its most inputs, and the most categories of one column.
MOST_FITTED = 20_000
MOST_INPUTS = 100
CATEGORIES = 12
# Its ridge, in rows for each input.
RIDGE = 3.0


@dataclass(frozen=True)
class DoublyRobust(Weighted):
    """Its means are the weighted ones, and only its bounds differ.

    Attributes:
        probs, behaviour: `[episode, action]`, the controller's probabilities and the behaviour policy's.
        pilot: The weights of some other episodes. They set the limit, in which these must have no say.
        predicted: `[episode, action, signal]`. A bound is of the first signal, and a rate's `per` is the second.
    """

    probs: np.ndarray
    behaviour: np.ndarray
    taken: np.ndarray
    pilot: np.ndarray
    predicted: np.ndarray

    def among(self, inside: np.ndarray | slice) -> Self:
        own = {name: getattr(self, name)[inside] for name in ("probs", "behaviour", "taken", "predicted")}
        return replace(super().among(inside), **own)

    def of_signals(self, signals: slice) -> Self:
        return replace(self, predicted=self.predicted[..., signals])

    def robust_gain(self, theirs: np.ndarray, returns: np.ndarray, span: tuple[float, float], risk: float) -> Interval:
        """Bound the gain over a baseline with `theirs` as its probabilities. Where the two agree, no noise is left."""
        (low, high), width = span, span[1] - span[0]
        differences = (replace(self, probs=sign * (self.probs - theirs)) for sign in (1, -1))
        above, below = (each._lower(lambda own: own - low, [returns], width, risk, -width) for each in differences)
        return within(max(above, -width), min(-below, width), low - high, width)

    def _lower(self, gap: Gap, totals: Sequence[np.ndarray], width: float, risk: float, least: float = 0.0) -> float:
        """Negative `probs` need a `least` below 0."""
        gaps, predicted = gap(*totals).clip(0, width), gap(*self.predicted.transpose(2, 0, 1)[: len(totals)])
        limit = width * weight_limit(self.pilot, len(gaps) / self.samples.largest)
        reach = (limit * self.behaviour / abs(self.probs).clip(min=1e-100)).clip(max=width)
        predicted = np.where(self.probs > 0, predicted.clip(0, reach), predicted.clip(width - reach, width))
        values = (self.probs * corrected(predicted, gaps, self.taken, self.behaviour)).sum(1)
        return betting_lower((values + limit - least).clip(min=0), risk, self.samples) - limit + least


def weight_limit(pilot: np.ndarray, samples: float) -> float:
    """Return the largest weight that keeps its whole control variate, from some weights like those to come."""
    free = FREE_LIMIT * math.sqrt(samples)
    if not len(pilot):
        return max(2 * free, 2.0)
    return max(float(np.quantile(pilot, max(1 - PASSING / samples, 0.9))), min(float(pilot.max()), free), 1.0)


def corrected(predicted: np.ndarray, outcomes: np.ndarray, taken: np.ndarray, behaviour: np.ndarray) -> np.ndarray:
    """Return doubly robust outcomes, `[row, action, ...]`: the predictions, and the logged action's weighted error."""
    logged, found = (np.arange(len(taken)), taken), predicted.copy()
    found[logged] += ((outcomes - predicted[logged]).T / behaviour[logged]).T
    return found


def control_variates(
    logs: Logs, choices: Choices, fitted: np.ndarray, outcomes: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Predict `[row, action, signal]` at these `rows`, by a ridge regression of each action's `outcomes`.

    Args:
        fitted: The rows that have those outcomes, `[row, signal]`. Nothing is read of how the others turned out.
    """
    inputs, mean = _inputs(logs, fitted, rows), outcomes.mean(0)
    found, ridge = np.empty((len(rows), len(choices), len(mean))), RIDGE * inputs.shape[1] * np.eye(inputs.shape[1])
    ridge[0, 0] = 1
    for action in range(len(choices)):
        own = inputs[chosen := np.flatnonzero(choices.logged[fitted] == action)]
        weights = np.linalg.solve(own.T @ own + ridge, own.T @ (outcomes[chosen] - mean))
        found[:, action] = mean + inputs[len(fitted) :] @ weights
    return found.clip(outcomes.min(0), outcomes.max(0))


def _inputs(logs: Logs, fitted: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return a constant and the observations, for both sets of rows. The `fitted` ones alone set their scales."""
    rows, columns = np.r_[fitted, others], list[np.ndarray]()
    for column in (logs.table[name] for name in list(logs.observations)[:MOST_INPUTS]):
        if column.kind in ("category", "text"):
            bits = bits_of(column)[rows]
            values, counts = np.unique(bits[: len(fitted)], return_counts=True)
            columns += [bits == each for each in values[(-counts).argsort(kind="stable")[:CATEGORIES]]]
        else:
            columns.append(np.nan_to_num(column.quantities[rows]))
    inputs = np.stack([np.ones(len(rows)), *columns[:MOST_INPUTS]], axis=1)
    seen = inputs[: len(fitted), 1:]
    inputs[:, 1:] = ((inputs[:, 1:] - seen.mean(0)) / (seen.std(0) + 1e-12)).clip(-4, 4)
    return inputs
