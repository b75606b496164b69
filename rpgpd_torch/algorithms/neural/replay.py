"""A network's replay buffer: episodes as rows on the device, and the networks' inputs at any of those rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.constraints import Spending
from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.envs.copies import total_memory
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.models.feature_map import FeatureMap, TrainingEmbedder
from rpgpd_torch.models.inputs import History, StagedInputs
from rpgpd_torch.models.items import ItemMap
from rpgpd_torch.spaces.actions import Actions

# The weight of a new batch in the running means of a `Grading`.
GRADING_RATE = 0.1
# A total that is its usual distance beyond the bound counts for up to this many more misses.
GRADE = 3.0


@dataclass(frozen=True)
class Steps:
    """Rows in the order they happened, `[row, ...]` each.

    Attributes:
        codes: The observation's embedding, by any frozen part of the encoder. Images stay bytes.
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
        # Older releases of PyTorch cannot trace `vars`.
        return type(self)(*(getattr(self, name)[rows] for name in type(self).__match_args__))

    def by_episode(self, values: Tensor) -> Tensor:
        """Sum `[row, column]` over each of these whole episodes."""
        episode = (self.stages == 0).cumsum(0) - 1
        return values.new_zeros(int(episode[-1]) + 1, values.shape[1]).double().index_add_(0, episode, values.double())


@dataclass(frozen=True)
class Shortlisted(Steps):
    """`options` is `[row, SHORTLIST]`, places in the catalogue. The actions and the masks are those of this list."""

    options: Tensor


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


@dataclass(frozen=True)
class Windows:
    """Gives rows their history: `codes` become `[row, step, code]`, and earlier actions precede the `spending`."""

    history: History
    actions: Actions

    def __call__(self, steps: Steps, stored: Steps, rows: Tensor) -> Steps:
        """`steps` are these `rows` of what is `stored`."""
        rows, ages = rows[:, None], self.history.ages
        # The row before the oldest is the newest, which ends an episode.
        known = stored.continues[(rows - ages.flip(0)) % len(stored)].cumprod(1).sum(1).long()
        places = self.history.places(rows[:, 0], known)
        earlier = places[:, :-1]
        done = self.actions.entries(stored.actions[earlier.flatten()]).unflatten(0, earlier.shape)
        side = torch.cat([self.history.inputs(done, known), steps.spending], dim=1)
        return replace(steps, codes=stored.codes[places], spending=side)


def replay_bytes(device: torch.device) -> int:
    """Return the most that a replay may hold there. Free memory would not do: one seed would give different runs."""
    most = constants.HOST_SHARE * total_memory()
    if device.type == "cuda":
        most = min(most, constants.GPU_SHARE * torch.cuda.get_device_properties(device).total_memory)
    return int(most)


class Buffer:
    """Whole episodes, of any behaviour policy. When it is full, the oldest rows make way.

    Networks never read the stored `steps` themselves, but what `at` assembles from them.

    Args:
        capacity: The most rows, if that is fewer than fit in `replay_bytes`. The latest batch is always kept whole.
        catalogue: Its number of items, if a shortlist stands for it. The stored masks then have no columns until the
            environment gives one.
    """

    def __init__(
        self, capacity: float, generator: torch.Generator, windows: Windows | None = None, catalogue: int = 0
    ) -> None:
        self.capacity, self.generator, self.windows, self.catalogue = capacity, generator, windows, catalogue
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

    def holding(self, steps: Steps) -> "Buffer":
        """Return a buffer of other episodes, whose rows are assembled in the same way."""
        other = Buffer(self.capacity, self.generator, self.windows, self.catalogue)
        other.keep(steps)
        return other

    def add(self, fresh: Steps) -> None:
        if len(self) and self.steps.masks.shape[1] < fresh.masks.shape[1]:
            self.columns = self.columns | {"masks": fresh.masks.new_ones(len(self), self.catalogue)}
        row_bytes = sum(column[0].nbytes for column in vars(fresh).values())
        limit = max(int(min(self.capacity, replay_bytes(fresh.stages.device) // row_bytes)), len(fresh))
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
        """Return these rows as the networks read them."""
        stored = self.steps
        if not (self.windows or self.catalogue):
            return stored[rows]
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(len(stored)), device=stored.stages.device)
        # A catalogue's whole masks are too wide to gather.
        steps = replace(stored, masks=stored.masks[:, :0])[rows] if self.catalogue else stored[rows]
        if self.windows:
            steps = self.windows(steps, stored, rows)
        return self._shortlisted(steps, stored, rows) if self.catalogue else steps

    def latest(self, most: int) -> Steps:
        """Return the recent rows in their order, at most that many."""
        return self.at(slice(-min(self._recent, most), None))

    def rows(self, count: int, *, recent: bool = False) -> Steps:
        """Draw single rows."""
        return self.at(self._draw(count, recent))

    def segments(self, count: int, length: int) -> Steps:
        """Draw runs of consecutive rows, half of them recent. The last row of each only lends its value."""
        starts = torch.cat([self._draw(count // 2, True), self._draw(count - count // 2, False)])
        offsets = torch.arange(length, device=starts.device)
        # The newest row ends an episode, so a segment may run on into the oldest.
        drawn = self.at((starts[:, None] + offsets).flatten() % self._size)
        broken = drawn.continues * (offsets == length - 1).repeat(count)
        drawn.continues.sub_(broken)
        drawn.weights.mul_(1 - broken)
        return drawn

    def _shortlisted(self, steps: Steps, stored: Steps, rows: Tensor) -> Shortlisted:
        """A fit sees a row's own action, some that were lately taken elsewhere, and some at random.

        So its cost does not grow with the catalogue. An item that the actor overrates gets taken, and so corrected.
        """
        half = constants.SHORTLIST // 2
        popular = stored.actions[self._draw(half, True)]
        others = torch.randint(self.catalogue, (half - 1,), generator=self.generator, device=popular.device)
        shared = torch.cat([popular, others])
        options = torch.cat([steps.actions[:, None], shared.expand(len(steps), -1)], dim=1)
        # An item stands in the list once.
        masks = (options != options[:, :1]) & ~(options[0] == options[0, :, None]).tril(-1)[:, 1:].any(1)
        masks[:, 0] = True
        if stored.masks.shape[1]:
            masks[:, 1:] &= stored.masks[rows[:, None], shared]
        return Shortlisted(**vars(steps) | {"actions": 0 * steps.actions, "masks": masks}, options=options)

    @property
    def _recent(self) -> int:
        return min(max(int(self.recent_share * self._size), 2 * constants.SURVEY), self._size)

    def _draw(self, count: int, recent: bool) -> Tensor:
        first = self._size - self._recent if recent else 0
        device = self._room["stages"].device
        return torch.randint(first, self._size, (count,), generator=self.generator, device=device)


class Replay(Buffer):
    """The buffer that training fills. It embeds episodes, and keeps the normalisation of the inputs up to date.

    Args:
        endless: Whether values run on past the horizon.
        readers: Each layer that normalises features, with the map that they come from.
        queue_maps: Every copy of the map of a queue's features. They share their `items`.

    Attributes:
        pending: The episodes of the batch that is being collected.
        masked: Whether the environment has given action masks.
        low, high: `[signal]`, the extremes of one step's signal so far, widened to include 0.
        wide: If embeddings that are floats are stored as bytes: the positions of the entries that a byte cannot hold.
            Those follow the others in full, as four bytes each.
    """

    def __init__(
        self,
        capacity: float,
        generator: torch.Generator,
        windows: Windows | None,
        catalogue: int,
        spec: EnvironmentSpec,
        endless: bool,
        coder: TrainingEmbedder,
        readers: Sequence[tuple[StagedInputs, FeatureMap]],
        queue_maps: Sequence[ItemMap],
    ) -> None:
        super().__init__(capacity, generator, windows, catalogue)
        if spec.actions.shares:
            self.recent_share = constants.SHARES_RECENT
        self.spec, self.endless, self.coder, self.readers, self.queue_maps = spec, endless, coder, readers, queue_maps
        self.grading = Grading(spec.spending)
        self.low = self.high = torch.zeros(1 + len(spec.lowering.constraints), device=coder.cache.device)
        self.pending: list[Episodes] = []
        self.masked = False
        self.wide: Tensor | None = None

    @property
    def needs_masks(self) -> bool:
        return self.masked

    def add(self, fresh: Steps) -> None:
        """Images stay bytes beside other parts. The values show which entries can, since any may leave its space."""
        codes, leaves = fresh.codes, self.spec.observations.leaves
        if not len(self):
            has_bytes = any((each.is_image or each.is_stack) and each.space.dtype == np.uint8 for each in leaves)
            pays = has_bytes and codes.is_floating_point() and _is_wide(codes).float().mean() < 0.5
            self.wide = _is_wide(codes).nonzero()[:, 0] if pays else None
        if self.wide is not None:
            if len(more := _is_wide(codes).index_fill(0, self.wide, False).nonzero()[:, 0]):
                stored, self.wide = self.steps.codes, torch.cat([self.wide, more])
                self.columns = self.columns | {"codes": _followed_by(stored, stored[:, more])}
            fresh = replace(fresh, codes=_followed_by(codes.clamp(0, 255).byte(), codes[:, self.wide]))
        super().add(fresh)

    def at(self, rows: Tensor | slice) -> Steps:
        steps = super().at(rows)
        if self.wide is None:
            return steps
        narrow, wide = steps.codes.tensor_split([steps.codes.shape[-1] - 4 * len(self.wide)], dim=-1)
        floats = wide.flatten().clone().view(torch.float32).view(*wide.shape[:-1], len(self.wide))
        return replace(steps, codes=narrow.float().index_copy_(-1, self.wide, floats))

    def add_episodes(self, played: Episodes) -> None:
        self.pending.append(played)

    def add_baselines(self, played: Episodes) -> None:
        """The policy's own episodes stay last, where they can be told apart."""
        self.pending.insert(0, played)

    def store(self, *, rescale: bool) -> Steps:
        """Add the pending episodes. Return their rows, with the signals that the budgets count."""
        played, self.pending = Episodes.join(self.pending), []
        self.masked |= played.masks is not None
        if self.coder.observe(played.observations, rescale):
            self.columns = {}
        fresh = self._embedded(self.spec.lowering(self.grading(played) if self.spec.spending else played), self.endless)
        self.add(fresh)
        self.observe(fresh, rescale=rescale)
        return self.counted(played, self.endless) if self.spec.spending else fresh

    def counted(self, played: Episodes, endless: bool) -> Steps:
        """Return the rows of these episodes, with the signals that the budgets count."""
        return self._embedded(self.spec.counted(played), endless)

    def observe(self, fresh: Steps, *, rescale: bool) -> None:
        """Note the extremes of the signals and, to `rescale`, the statistics of the features."""
        self.low, self.high = self.low.minimum(fresh.signals.amin(0)), self.high.maximum(fresh.signals.amax(0))
        if not rescale:
            return
        for layer, features in self.readers:
            layer.observe(features.evaluate(fresh.codes))
        if self.queue_maps:
            items = self.queue_maps[0].items
            offered = items.listed(fresh.codes)[fresh.masks & (fresh.weights[:, None] > 0)]
            items.standardise.observe(offered)
            for each in self.queue_maps:
                each.observe(offered)

    def _embedded(self, played: Episodes, endless: bool) -> Steps:
        options = 0 if self.catalogue and not self.masked else self.spec.actions.mask_size
        return steps_of(played, self.spec, self.coder.codes, endless, options)


def _is_wide(codes: Tensor) -> Tensor:
    """Return for each column whether it has a value that a byte cannot hold."""
    return (codes != codes.clamp(0, 255).round()).any(0)


def _followed_by(stored: Tensor, values: Tensor) -> Tensor:
    """Return rows of bytes, each followed by the bytes of its `values` as floats."""
    return torch.cat([stored, values.float().flatten().view(torch.uint8).view(len(stored), 4 * values.shape[1])], dim=1)


class Grading:
    """Adds to each miss how far the total goes beyond its bound. The multipliers see true misses.

    From misses alone a network learns nothing while all episodes miss. What is spent within the bound stays free: a
    charge on that can outweigh all that it buys, and the policy then gives up. The distance counts for less where a
    single step can decide an episode.

    Attributes:
        means: `[2, limit]`, running means of the totals' distance from the bound, and of the largest step.
    """

    def __init__(self, spending: Spending) -> None:
        self.spending, self.means, self.weight = spending, np.zeros((2, len(spending.limits))), 0.0

    def __call__(self, played: Episodes) -> Episodes:
        columns, charged = self.spending.columns, played.with_misses(self.spending)
        signs, bounds = np.array([(each.sign, each.budget) for each in self.spending.limits]).T
        spent, signals = played.signals[:, columns], charged.signals.copy()
        latest = np.abs(charged.last_spent - bounds).mean(0), np.abs(spent).max(0)
        self.weight += GRADING_RATE * (1 - self.weight)
        self.means += GRADING_RATE / self.weight * (latest - self.means)
        distance, step = self.means
        scale = distance + GRADE * step
        before, after = ((signs * (bounds - each)).clip(min=0) for each in (charged.spent, charged.spent + spent))
        signals[:, columns] += GRADE * distance / np.where(scale > 0, scale, 1) ** 2 * (after - before)
        return replace(charged, signals=signals)
