"""All the steps so far, on the device, up to a limit in bytes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.constraints import Spending
from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.models.inputs import History
from rpgpd_torch.spaces.actions import Actions

# The weight of a new batch in the running means.
RATE = 0.1
# While all episodes miss, the signal counts for this many misses over the totals' usual distance from the bound.
GRADE = 3.0


@dataclass(frozen=True)
class Steps:
    """Rows in the order they were played, `[row, ...]` each.

    Attributes:
        codes: The observation, after any frozen part of the encoder. Images stay bytes.
        spending: A network's inputs for what the episode had spent.
        continues: 1 where the next row is this one's successor, 0 where nothing more accrues.
        weights: 0 for a row that only lends its value to the one before it, else 1.
        masks: `[row, option]`, true where allowed.
    """

    codes: Tensor
    stages: Tensor
    spending: Tensor
    actions: Tensor
    signals: Tensor
    continues: Tensor
    weights: Tensor
    masks: Tensor

    def __len__(self) -> int:
        return len(self.stages)

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def by_episode(self, values: Tensor) -> Tensor:
        """Sum `[row, column]` over each of these whole episodes."""
        episode = (self.stages == 0).cumsum(0) - 1
        return values.new_zeros(int(episode[-1]) + 1, values.shape[1]).double().index_add_(0, episode, values.double())


def steps_of(
    played: Episodes, spec: EnvironmentSpec, encode: Callable[[np.ndarray], Tensor], endless: bool, options: int
) -> Steps:
    """An episode that was cut short gets one more row, for the value of where it stopped.

    Args:
        endless: Whether values run on past the horizon, which then only cuts an episode short.
        options: The length of a mask, where the environment gave none.
    """
    ends, count = played.lengths.cumsum(), len(played.actions)
    cut = ~played.terminated & (endless | (played.lengths < spec.horizon))
    codes = encode(np.insert(played.observations, ends[cut], played.last_observations[cut], axis=0))

    def column(values: np.ndarray, extra: np.ndarray | int) -> Tensor:
        return torch.as_tensor(np.insert(values, ends[cut], extra, axis=0), device=codes.device)

    continues = np.ones(count, np.float32)
    continues[ends - 1] = cut
    spending = column(np.empty((count, 0), np.float32), 0)
    if played.spent is not None and played.last_spent is not None:
        spending = column(spec.spending.inputs(played.spent), spec.spending.inputs(played.last_spent[cut]))
    return Steps(
        codes=codes,
        stages=column(played.stages, played.lengths[cut].clip(max=spec.horizon - 1)),
        spending=spending,
        actions=column(played.actions, 0),
        signals=column(played.signals.astype(np.float32), 0),
        continues=column(continues, 0),
        weights=column(np.ones(count, np.float32), 0),
        masks=column(np.ones((count, options), bool) if played.masks is None else played.masks, True),
    )


class Replay:
    """Whole episodes, from whoever played them. When it is full, the oldest rows make way.

    Args:
        capacity: The most rows, if that is fewer than fit in `REPLAY_BYTES`. The latest batch is always kept whole.
    """

    def __init__(self, capacity: float, generator: torch.Generator) -> None:
        self.capacity, self.generator = capacity, generator
        self.columns, self.kind, self.recent_share = {}, Steps, constants.RECENT

    def __len__(self) -> int:
        return self._size

    @property
    def columns(self) -> dict[str, Tensor]:
        """The rows in use, by the names of `Steps`."""
        return {name: room[: self._size] for name, room in self._room.items()}

    @columns.setter
    def columns(self, columns: dict[str, Tensor]) -> None:
        self._room, self._size = columns, len(columns.get("stages", ()))

    @property
    def steps(self) -> Steps:
        return self.kind(**self.columns)

    def keep(self, steps: Steps) -> None:
        """Hold these alone, whatever their size. None of them is more recent than another."""
        self.columns, self.kind, self.recent_share = vars(steps), type(steps), 1.0

    def add(self, fresh: Steps) -> None:
        row_bytes = sum(column[0].nbytes for column in vars(fresh).values())
        limit = max(int(min(self.capacity, constants.REPLAY_BYTES // row_bytes)), len(fresh))
        size = self._size + len(fresh)
        # Rows are moved seldom: the room doubles, and a quarter of a full replay goes at once.
        kept = self._size if size <= limit else max(limit - limit // 4 - len(fresh), 0)
        for name, column in vars(fresh).items():
            room = self._room.get(name, column[:0])
            if kept < self._size or size > len(room):
                old, room = room, column.new_empty(min(2 * size, limit), *column.shape[1:])
                room[:kept] = old[self._size - kept : self._size]
            room[kept : kept + len(fresh)] = column
            self._room[name] = room
        self._size = kept + len(fresh)

    def at(self, rows: Tensor | slice) -> Steps:
        """Return these rows as a fit reads them."""
        return self.steps[rows]

    def latest(self, most: int) -> Steps:
        """Return the recent rows in their order, at most that many."""
        return self.at(slice(-min(self._recent, most), None))

    def rows(self, count: int, *, recent: bool = False) -> Steps:
        """Draw single rows."""
        return self.at(self._draw(count, recent))

    def stretches(self, count: int, length: int) -> Steps:
        """Draw runs of consecutive rows, half of them recent. The last row of each only lends its value."""
        starts = torch.cat([self._draw(count // 2, True), self._draw(count - count // 2, False)])
        offsets = torch.arange(length, device=starts.device)
        # The newest row ends an episode, so a stretch may run on into the oldest.
        drawn = self.at((starts[:, None] + offsets).flatten() % self._size)
        broken = drawn.continues * (offsets == length - 1).repeat(count)
        drawn.continues.sub_(broken)
        drawn.weights.mul_(1 - broken)
        return drawn

    @property
    def _recent(self) -> int:
        return min(max(int(self.recent_share * self._size), 2 * constants.SURVEY), self._size)

    def _draw(self, count: int, recent: bool) -> Tensor:
        first = self._size - self._recent if recent else 0
        device = self._room["stages"].device
        return torch.randint(first, self._size, (count,), generator=self.generator, device=device)


class WindowReplay(Replay):
    """In what is drawn, `codes` are `[row, step, code]`, and the inputs for earlier actions precede the `spending`."""

    def __init__(self, capacity: float, generator: torch.Generator, history: History, actions: Actions) -> None:
        super().__init__(capacity, generator)
        self.history, self.actions = history, actions

    def at(self, rows: Tensor | slice) -> Steps:
        stored, ages = self.steps, self.history.ages
        rows = torch.arange(len(stored), device=ages.device)[rows, None]
        # The row before the oldest is the newest, which ends an episode.
        known = stored.continues[(rows - ages.flip(0)) % len(stored)].cumprod(1).sum(1).long()
        earlier = rows - ages.minimum(known[:, None])
        done = self.actions.entries(stored.actions[earlier.flatten()]).unflatten(0, earlier.shape)
        steps = stored[rows[:, 0]]
        side = torch.cat([self.history.inputs(done, known), steps.spending], dim=1)
        return replace(steps, codes=stored.codes[torch.cat([earlier, rows], dim=1)], spending=side)


class Grading:
    """Adds the signal itself to each miss, which gives a direction at every step. The multipliers see true misses.

    From misses alone a network learns nothing while all episodes miss, and then only to give up at the bound. The
    signal counts for less as misses get rare, and where a single step can decide an episode.

    Attributes:
        means: `[3, limit]`, running means of the misses, the totals' distance from the bound and the largest step.
    """

    def __init__(self, spending: Spending) -> None:
        self.spending, self.means, self.weight = spending, np.zeros((3, len(spending.limits))), 0.0

    def __call__(self, played: Episodes) -> Episodes:
        columns, charged = self.spending.columns, played.with_misses(self.spending)
        signs, bounds = np.array([(each.sign, each.budget) for each in self.spending.limits]).T
        spent, signals = played.signals[:, columns], charged.signals.copy()
        latest = charged.totals()[:, columns].mean(0), np.abs(charged.last_spent - bounds).mean(0), np.abs(spent).max(0)
        self.weight += RATE * (1 - self.weight)
        self.means += RATE / self.weight * (latest - self.means)
        misses, distance, step = self.means
        scale = distance + GRADE * step
        signals[:, columns] -= signs * GRADE * np.sqrt(misses) * distance / np.where(scale > 0, scale, 1) ** 2 * spent
        return replace(charged, signals=signals)
