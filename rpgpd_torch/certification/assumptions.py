"""What a certificate from logs assumes, tested against the table wherever the table can refute it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import stats

from rpgpd_torch.certification.behaviour import likeliest_overweighted
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import Logs, Part, SplitTable
from rpgpd_torch.data.probabilities import by_action, every_probability, rounding_of
from rpgpd_torch.data.split import bits_of
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.columns import plain

# The probability that sound logs fail one kind of test.
FALSE_ALARM = 0.005
# A quantity is cut into this many bins of equal size, and a column of categories is tested in its commonest.
BINS = 8
CATEGORIES = 100
# With fewer values than this, a column is a trait, and does not stand for a sample of units.
FEWEST_UNITS = 20
# The bounds have room for a variance that is this many times that of independent episodes.
HARMLESS = 1.25
# These shares of the latest episodes are compared with the rest.
LATEST = 1 / 4, 1 / 8, 1 / 16, 1 / 32
# What the columns of a table of longer episodes are often called.
EPISODE_COLUMNS = "done", "terminated", "terminal", "episode", "episode_id", "step"

REFUTED = (
    "the table refutes the probabilities: {} the action {!r} was taken {:.3g} times as often as they allow. The "
    "probability is that of the action that each row took. For the chance of one action, such as a treatment, give "
    "probability={{action: column}}"
)
NO_EPISODES = (
    "each row is taken for a whole episode, but the column '{}' says otherwise. Name the episodes' identifier with "
    "episode=. Where the rows are in order, table.done.shift(fill_value=False).cumsum() makes one. If each row is "
    "a whole episode, pass terminated=True"
)
UNKNOWN_ENDS = (
    "{:,} episodes stop before step {:,}, and nothing says whether they had ended. Name the column that does with "
    "terminated=, or pass terminated=True if every episode is whole"
)
ALIKE = (
    "episodes with the same '{0}' are alike in {1}, so they may not be independent. If it names a customer or the "
    "like, pass unit='{0}'. If it is only a trait of independent episodes, pass unit=False"
)
DRIFT = (
    "the latest episodes by '{}' differ from the earlier ones in {}, so the world has changed. Certify on recent rows"
)
TREND = "{} changes {}. If that is the order of events, name their time with time=, and the certificate tests it"


def require_episodes(logs: Logs) -> None:
    """Refuse a table that says that its rows are not whole episodes, and does not say which belong together."""
    if logs.names.episode is None and not logs.episodes.terminated.all():
        raise InputError(f"{logs.table.name}: {NO_EPISODES.format(logs.names.terminated)}.")


def unfinished_episodes(logs: Logs, part: Part, horizon: int) -> Iterator[str]:
    """Yield a doubt if some of the episodes that count as whole may not be."""
    names = logs.names
    if names.terminated is None and (short := (part.lengths < horizon).sum()):
        yield UNKNOWN_ENDS.format(short, horizon)
    elif names.episode is None and names.terminated is not True:
        for column in logs.table.others([*names.observation, *names.action, names.reward]):
            is_telling = plain(column.name) in (*EPISODE_COLUMNS, plain(names.terminated or "done"))
            if is_telling and 1 < len(column.distinct) < len(column.codes):
                yield NO_EPISODES.format(column.name)
                return


class Excess(NamedTuple):
    """The action that is most clearly too frequent somewhere: by that many standard errors, among so many `tests`."""

    score: float
    place: str
    action: int
    ratio: float
    tests: int


def refuted_probabilities(logs: Logs) -> Iterator[str]:
    """Yield a doubt if an action's rows, each weighted by 1 / its probability, outnumber those that they stand for.

    That is tested among all rows, in ranges of each observed column, and where a classifier expects it. Too few only
    widen the bounds of weights, and are to be expected where an action is ruled out. But they bias a doubly robust
    bound. So where there will be one, each action is also tested for a trend along each column.
    """
    if logs.probabilities is None or any(logs.continuous):
        return
    choices, rows = Choices(logs.actions), logs.episodes.rows
    actions, stated = choices.logged[rows], logs.probabilities[rows]
    behaviour, rounding = every_probability(logs, choices) if logs.longest == 1 else None, rounding_of(stated)
    weights, ranges, trends = 1 / np.minimum(stated + rounding, 1), [], []
    for place, bins, is_ordered in _contexts(logs, choices, weights):
        ranges.append(_in_ranges(place, bins, is_ordered, actions, weights, len(choices)))
        if is_ordered and behaviour is not None and bins.any():
            trends.append(_along(place, bins, actions, behaviour[rows], rounding))
    # The mean over all rows matters most, so it has a share of the risk to itself.
    for found in filter(None, (ranges[:1], ranges, trends)):
        worst = max(found)
        if stats.norm.sf(worst.score) < FALSE_ALARM / 2 / sum(each.tests for each in found):
            yield REFUTED.format(worst.place, choices.values()[worst.action], worst.ratio)
            return


def _in_ranges(
    place: str, bins: np.ndarray, is_ordered: bool, actions: np.ndarray, weights: np.ndarray, count: int
) -> Excess:
    """Test each bin or, if they are ordered, all the bins up to each and from each on."""
    cells, shape = bins * count + actions, (bins.max() + 1, count)
    sums = np.stack([np.bincount(cells, each, math.prod(shape)).reshape(shape) for each in (None, weights, weights**2)])
    if is_ordered:
        sums = np.concatenate([sums.cumsum(1), sums[:, ::-1].cumsum(1)], axis=1)
    counts, totals, variances = sums[0].sum(1, keepdims=True), sums[1], sums[2] - sums[1]
    scores = (totals - counts) / np.sqrt(variances + 1)
    region, action = np.unravel_index(scores.argmax(), scores.shape)
    return Excess(scores.max(), place, int(action), totals[region, action] / max(counts[region, 0], 1), scores.size)


def _along(place: str, bins: np.ndarray, actions: np.ndarray, behaviour: np.ndarray, rounding: float) -> Excess:
    """The Cochran-Armitage test, against each row's own probabilities."""
    levels = (bins - bins.mean()) / abs(bins - bins.mean()).max()
    slopes = np.bincount(actions, levels, behaviour.shape[1]) - levels @ behaviour
    scores = (abs(slopes) - rounding * abs(levels).sum()) / np.sqrt(levels**2 @ (behaviour * (1 - behaviour)) + 1)
    action = int(scores.argmax())
    side = levels * slopes[action] > 0
    ratio = (actions[side] == action).sum() / max(behaviour[side, action].sum(), 1e-9)
    return Excess(scores.max(), place, action, ratio, 2 * len(scores))


def dependence(
    logs: SplitTable, part: Part, residuals: np.ndarray, subject: str, used: Sequence[str] = ()
) -> Iterator[str]:
    """Yield the doubts that the episodes are independent samples of one world.

    An unused column may name customers or regions: episodes that share a value of it are then alike.

    Args:
        residuals: `[episode]`, what each adds to the error of an estimate of the `subject`.
        used: Columns that have a part in it, although they have no role by name.
    """
    if logs.names.unit is None and residuals.any():
        unused = logs.table.others([*logs.names.of_steps, *used])
        columns = [each for each in unused if len(each.distinct) >= FEWEST_UNITS]
        for column in columns:
            if _are_alike_within(bits_of(column)[part.first_rows], residuals, FALSE_ALARM / len(columns)):
                yield ALIKE.format(column.name, subject)
                break
    time = logs.names.time
    if time and _drifts(logs.table[time].quantities[part.first_rows], residuals, part.samples):
        yield DRIFT.format(time, subject)


def trend(logs: SplitTable, part: Part, residuals: np.ndarray, subject: str) -> Iterator[str]:
    """Without `time` a drift is only a remark, since a table may be sorted by anything."""
    for words, times in () if logs.names.time else _clocks(logs):
        if _drifts(times[part.first_rows], residuals, part.samples):
            yield TREND.format(subject, words)
            return


def _drifts(times: np.ndarray, residuals: np.ndarray, samples: np.ndarray) -> bool:
    """Whether the episodes have a trend, or the latest differ from the rest. All arrays are `[episode]`."""
    squares, ranks = np.square(np.bincount(samples, residuals)).sum(), stats.rankdata(times) / len(times)
    patterns = [ranks, *(ranks > 1 - share for share in LATEST)]
    for pattern in patterns:
        contrasts = np.bincount(samples, (pattern - pattern.mean()) * residuals)
        # A period without a rare event has too little variance of its own.
        variance = max(np.square(contrasts).sum(), pattern.var() * squares)
        if variance and stats.chi2.sf(contrasts.sum() ** 2 / variance, 1) < FALSE_ALARM / len(patterns):
            return True
    return False


def _clocks(logs: SplitTable) -> Iterator[tuple[str, np.ndarray]]:
    """Yield what might tell when each row happened, where `time` does not: columns of dates, and the rows' order."""
    for column in logs.table.others(()):
        with suppress(InputError):
            if column.kind == "time" and not np.isnan(column.quantities).any():
                yield f"with '{column.name}'", column.quantities
    yield "from the first rows of the table to the last", np.arange(len(logs.table.frame))


def _contexts(logs: Logs, choices: Choices, weights: np.ndarray) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Yield ways to sort the steps by what was known before their actions: words, bins, and if those are ordered."""
    part, table, given = logs.episodes, logs.table, logs.names.probability
    yield "over all rows,", np.zeros(len(weights), int), False
    yield "at some steps of an episode,", _quantile_bins(part.stages), True
    for column in (table[name] for name in (*logs.observations, logs.names.time) if name):
        place = f"at some values of '{column.name}',"
        if column.kind in ("category", "text"):
            _, codes, counts = np.unique(bits_of(column)[part.rows], return_inverse=True, return_counts=True)
            yield place, (-counts).argsort(kind="stable").argsort().clip(max=CATEGORIES)[codes], False
        else:
            yield place, _quantile_bins(column.quantities[part.rows]), True
    # The probability of a given action is known beforehand. Of two actions, every row tells it.
    assert logs.probabilities is not None
    known = list(by_action(table, given, choices).T) if isinstance(given, dict) else []
    if len(choices) == 2:
        known = [np.where(choices.logged, logs.probabilities, 1 - logs.probabilities)]
    for each in known:
        yield "at some of their values,", _quantile_bins(each[part.rows].round(9)), True
    yield "for some observations,", likeliest_overweighted(logs, choices, weights), False


def _quantile_bins(values: np.ndarray) -> np.ndarray:
    """Missing values come last, in a bin of their own."""
    edges = np.sort(values)[np.arange(1, BINS) * len(values) // BINS]
    return np.searchsorted(np.unique(np.r_[edges, np.inf]), values)


def _are_alike_within(keys: np.ndarray, residuals: np.ndarray, risk: float) -> bool:
    """Whether residuals with the same key are correlated, by enough to matter.

    A quantity such as an age may bear on them too. But then neighbouring values are alike as well, which is not so of
    identifiers.
    """
    _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    sums, squares, fourths = (np.bincount(groups, residuals**power) for power in (1, 2, 4))
    within, variance = (sums**2 - squares).sum(), 2 * (squares**2 - fourths).sum()
    if len(sizes) < FEWEST_UNITS or 2 * sizes.max() > len(keys) or within <= (HARMLESS - 1) * squares.sum():
        return False
    # Satterthwaite's chi-squared law has the mean and the variance of the sum of squares.
    freedom = 2 * squares.sum() ** 2 / variance
    is_significant = stats.chi2.sf(freedom * (1 + within / squares.sum()), freedom) < risk
    among_neighbours = (sums[1:] @ sums[:-1]) / (sizes[1:] @ sizes[:-1])
    return bool(is_significant and among_neighbours < within / (sizes * (sizes - 1)).sum() / 2)
