"""Bounds from logs of one step, in which the behaviour policy's probability of every action is known.

A critic predicts each action's outcome, and only its error on the logged action is weighted. That is unbiased whatever
it predicts. So a prediction may be moved toward the worst outcome until no weighted error can be below a known limit,
and betting then holds at any sample size (Waudby-Smith et al., *Anytime-valid off-policy inference for contextual
bandits*). For an action that is never taken, that is the worst outcome itself.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpgpd_torch.certification.bounds import Interval
from rpgpd_torch.certification.rates import least_ruled_out
from rpgpd_torch.certification.weighted import Samples, betting_lower, within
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
class DoublyRobust:
    """Held-out episodes. Arrays of predictions, like `probs` and `behaviour`, are `[episode, action]`.

    Attributes:
        probs: The controller's.
        pilot: The weights of some other episodes. They set the limit, in which these must have no say.
    """

    probs: np.ndarray
    behaviour: np.ndarray
    taken: np.ndarray
    pilot: np.ndarray
    samples: Samples

    def among(self, inside: np.ndarray | slice) -> "DoublyRobust":
        samples = Samples.of(self.samples.positions[inside], self.samples.largest)
        return DoublyRobust(self.probs[inside], self.behaviour[inside], self.taken[inside], self.pilot, samples)

    def interval(
        self, predicted: np.ndarray, totals: np.ndarray, span: tuple[float, float], risks: tuple[float, float]
    ) -> Interval:
        low, high = span
        above = self._lower(totals - low, predicted - low, high - low, risks[0])
        below = self._lower(high - totals, high - predicted, high - low, risks[1])
        return within(low + max(above, 0), high - max(below, 0), low, high)

    def gain(
        self, predicted: np.ndarray, theirs: np.ndarray, returns: np.ndarray, span: tuple[float, float], risk: float
    ) -> Interval:
        """Bound the gain over a baseline with `theirs` as its probabilities. Where the two agree, no noise is left."""
        (low, high), width = span, span[1] - span[0]
        above, below = (
            replace(self, probs=sign * (self.probs - theirs))._lower(
                returns - low, predicted - low, width, risk, -width
            )
            for sign in (1, -1)
        )
        return within(max(above, -width), min(-below, width), low - high, width)

    def rate(
        self,
        predicted: np.ndarray,
        signal: np.ndarray,
        per: np.ndarray,
        span: tuple[float, float],
        most_per: float,
        risks: tuple[float, float],
    ) -> Interval:
        """`predicted` is `[episode, action, 2]`, of the signal and of `per`."""
        (low, high), weights = span, (self.probs / self.behaviour.clip(min=1e-12))[np.arange(len(per)), self.taken]

        def upper(sign: int, highest: float, risk: float) -> float:
            def excess(rate: float) -> float:
                worst, width = highest + max(-rate, 0) * most_per, high - low + abs(rate) * most_per
                gaps, forecast = worst - sign * signal + rate * per, worst + predicted @ (-sign, rate)
                return self._lower(gaps, forecast, width, risk) - worst

            if not (counted := weights @ per):
                return math.inf
            # The weighted estimate may lie beyond the bound, so the search begins at the critic's corrected one.
            ours = corrected(predicted, np.stack([signal, per], 1), self.taken, self.behaviour)
            total, count = np.einsum("ea,eas->s", self.probs, ours)
            estimate = sign * float(total / count if count > counted / 2 else weights @ signal / counted)
            return least_ruled_out(
                excess, estimate, (high - low + abs(estimate) * most_per) * len(per) ** 0.5 / counted
            )

        lower = -upper(-1, -low, risks[0])
        return Interval(max(lower, 0.0) if low >= 0 else lower, upper(1, high, risks[1]), "betting")

    def _lower(self, gaps: np.ndarray, predicted: np.ndarray, width: float, risk: float, least: float = 0.0) -> float:
        """Bound the mean of `probs` · gap. Gaps are from 0 to `width`. Negative `probs` need a `least` below 0."""
        limit = width * weight_limit(self.pilot, len(gaps) / self.samples.largest)
        reach = (limit * self.behaviour / abs(self.probs).clip(min=1e-100)).clip(max=width)
        predicted = np.where(self.probs > 0, predicted.clip(0, reach), predicted.clip(width - reach, width))
        values = (self.probs * corrected(predicted, gaps.clip(0, width), self.taken, self.behaviour)).sum(1)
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
