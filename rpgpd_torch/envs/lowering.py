"""Budgets on rates and in groups, as plain budgets on means. An algorithm sees only those.

A rate is at most b exactly if the mean total of `signal − b · per` is at most 0. A group's budget is the same, counted
only in its own episodes. Without `per`, each episode counts 1.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpgpd_torch.constraints import MOST_GROUPS, Constraint
from rpgpd_torch.envs.signals import GroupNames, GroupSignal, group_code, group_name
from rpgpd_torch.episodes import Episodes, Ragged
from rpgpd_torch.errors import InputError

Groups = dict[str, list[str]]
"""The names of groups, for each key that a constraint has as `by`."""


class PerSignal(Constraint):
    """A constraint's `per`, which is read like any signal."""

    check_totals = Constraint.check_per


class Budget(NamedTuple):
    """A constraint, or its budget in one `group`, with its columns of a table of steps or of episodes.

    Attributes:
        inside: Which rows are in the group. A failed episode might be in any, and so is in all.
    """

    constraint: Constraint
    signal: np.ndarray
    per: np.ndarray | None = None
    group: str | None = None
    inside: np.ndarray | slice = slice(None)


class Lowering:
    """The `stated` constraints, from the signals that are read to those that are learnt. False if they are the same.

    Attributes:
        columns: The signals that are read after the reward: the constraints', then each `per`, then each `by`.
        groups: Those that have a budget in training. They are fixed before it begins.
        seen: Those that some episode has been in. A certificate judges them all.
    """

    def __init__(self, stated: Sequence[Constraint]) -> None:
        self.stated, self.columns = stated, list(stated)
        self._pers, self._keys = dict[str, int](), dict[str, int]()
        for each in stated:
            if each.per is not None:
                is_batched = each.batched and callable(each.per)
                self.columns.append(PerSignal(f"{each.name} (per)", at_least=0, signal=each.per, batched=is_batched))
                self._pers[each.name] = len(self.columns)
        for each in stated:
            if each.by is not None and each.by not in self._keys:
                self.columns.append(GroupSignal(f"{each.name} (by)", at_least=0, signal=each.by))
                self._keys[each.by] = len(self.columns)
        self.groups: Groups = {key: [] for key in self._keys}
        self.seen: Groups = {key: [] for key in self._keys}

    def __bool__(self) -> bool:
        return len(self.columns) > len(self.stated)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """Training's, in the user's units: one for each of the `groups`."""
        return tuple(each.constraint for each in self.budgets(np.empty((0, 1 + len(self.columns))), self.groups))

    def see(self, key: str, names: Iterable[str]) -> None:
        self.seen[key] = sorted({*self.seen[key], *names})
        if len(self.seen[key]) > MOST_GROUPS:
            raise InputError(
                f"by: '{key}' has over {MOST_GROUPS} values, such as {self.seen[key][:3]}, and each would need a "
                "budget of its own. Merge them into fewer groups."
            )

    def see_episodes(self, played: Episodes, names: GroupNames) -> None:
        """Note their groups. `names` are those of the groups' codes, where they are not the numbers themselves."""
        for key, column in self._keys.items() if len(played.lengths) else ():
            codes = played.signals[:, column]
            firsts = codes[played.starts].repeat(played.lengths)
            found = {each: names.get((key, each)) or group_name(each) for each in np.unique(codes).tolist()}
            for step in np.flatnonzero(codes != firsts)[:1]:
                raise InputError(
                    f"by: info['{key}'] went from {found[firsts[step]]} to {found[codes[step]]} within an episode. An "
                    "episode is in one group, so each of its steps must give the same value."
                )
            self.see(key, found.values())

    def totals(self, episodes: Ragged, signals: np.ndarray) -> np.ndarray:
        """Return `[episode, column]`, with each group's code in place of its sum."""
        totals, keys = np.add.reduceat(signals, episodes.starts), list(self._keys.values())
        totals[:, keys] = signals[episodes.starts][:, keys]
        return totals

    def budgets(self, table: np.ndarray, groups: Groups | None = None) -> Iterator[Budget]:
        """Take a table `[row, column]` apart, by these `groups` or else those that were seen. The reward is first."""
        for each in self.stated:
            yield from self.budgets_of(each, table, groups)

    def budgets_of(self, stated: Constraint, table: np.ndarray, groups: Groups | None = None) -> list[Budget]:
        signal = table[:, 1 + self.stated.index(stated)]
        per = None if stated.per is None else table[:, self._pers[stated.name]]
        if stated.by is None:
            return [Budget(stated, signal, per)]
        codes = table[:, self._keys[stated.by]]
        return [
            Budget(stated.in_group(group), signal, per, group, (codes == group_code(group)) | np.isnan(codes))
            for group in (groups or self.seen)[stated.by]
        ]

    def pers(self, played: Episodes) -> np.ndarray:
        """Return `[step, constraint]`: how much each step adds to what a rate or a mean is taken over."""
        pers, firsts = np.zeros((len(played.signals), len(self.constraints))), played.stages == 0
        for at, each in enumerate(self.budgets(played.signals, self.groups)):
            pers[each.inside, at] = (firsts if each.per is None else each.per)[each.inside]
        return pers

    def __call__(self, played: Episodes) -> Episodes:
        """Return the episodes with a signal for each of the `constraints`. Their misses must be in place already."""
        if not self:
            return played
        signals = np.column_stack([played.signals[:, 0], -self.pers(played) * offsets(self.constraints)])
        for at, each in enumerate(self.budgets(played.signals, self.groups), start=1):
            signals[each.inside, at] += each.signal[each.inside]
        return replace(played, signals=signals)


def offsets(constraints: Sequence[Constraint]) -> np.ndarray:
    """Return what is taken off each one's signal, for each unit of `per`."""
    return np.array([0.0 if each.is_plain else each.on_the_mean().budget for each in constraints])


def lowered(constraint: Constraint) -> Constraint:
    """Return the budget on the mean that an algorithm keeps in its place. Its range is that of a group's episodes."""
    if constraint.is_plain:
        return constraint
    judged, span = constraint.on_the_mean(), None
    if judged.episode_range:
        low, high = judged.episode_range
        taken = [judged.budget * per for per in ((1,) if constraint.per is None else (0, max(high, 1)))]
        span = low - max(taken), high - min(taken)
    if judged.sign > 0:
        return Constraint(constraint.name, at_least=0, episode_range=span)
    return Constraint(constraint.name, at_most=0, episode_range=span)
