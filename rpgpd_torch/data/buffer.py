"""The replay of a neural learner: the latest steps, within a bound on memory."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.data.sample import Sample, Steps
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.features.feature_map import CodeCache, FeatureMap

MOST_BYTES = 256_000_000
# Old steps are replayed in stretches of this length, so that returns can look ahead.
STRETCH = 128


class Buffer:
    """Turns fresh episodes and stretches of older ones into a `Sample`.

    Args:
        maps: Every feature map that reads the codes.
        log_probs: The actor, which played the fresh episodes.
        capacity: The most steps kept; 0 on-policy.
        ratio: Old steps in a sample, per fresh step.
        unfreeze_after: The number of steps after which frozen maps start to train.
    """

    saved = ("columns", "low", "high", "seen", "masked", "cache", "generator")

    def __init__(
        self,
        cache: CodeCache,
        maps: Sequence[FeatureMap],
        log_probs: Callable[[Sample], Tensor],
        shape: tuple[int, int, int],
        generator: torch.Generator,
        *,
        capacity: int,
        ratio: float,
        unfreeze_after: int | None,
    ) -> None:
        """`shape` is the number of stages, signals and actions."""
        self.cache, self.maps, self.log_probs, self.generator = cache, maps, log_probs, generator
        self.capacity, self.ratio, self.unfreeze_after = capacity, ratio, unfreeze_after
        self.horizon, signals, self.actions = shape
        self.low = self.high = torch.zeros(1, signals, dtype=torch.float64, device=cache.device)
        self.columns: dict[str, Tensor] = {}
        self.pending: list[Episodes] = []
        self.seen, self.masked = 0, False

    def open(self) -> "Buffer":
        self.pending = []
        return self

    def add_episodes(self, played: Episodes) -> None:
        self.pending.append(played)
        self.masked |= played.masks is not None

    def transitions(self) -> Sample:
        played = Episodes.join(self.pending)
        self.pending = []
        self._prepare_maps(played)
        fresh = self._steps(played)
        self.low = self.low.minimum(fresh.signals.amin(0).double())
        self.high = self.high.maximum(fresh.signals.amax(0).double())
        old = [self._stretches(round(self.ratio * len(fresh)))] if self.columns else []
        sample = Sample(Steps.join([fresh, *old]), len(fresh), len(played.lengths), self.low, self.high)
        taken = self.log_probs(sample)[0, 0].T[: len(fresh)].gather(1, fresh.actions[:, None])
        sample.steps.chances[: len(fresh)] = taken[:, 0].exp()
        self._keep(sample.steps.map(lambda column: column[: len(fresh)]))
        return sample

    def _prepare_maps(self, played: Episodes) -> None:
        if self.unfreeze_after and self.seen >= self.unfreeze_after and self.maps[0].frozen:
            for each in self.maps:
                each.frozen = False
            # The stored codes are those of the whole encoder, and cannot be trained through.
            self.cache.clear()
            self.columns = {}
        self.seen += len(played.actions)
        rows = torch.as_tensor(played.observations, device=self.cache.device)
        for each in self.maps:
            if each.observe(rows) and each.has_front:
                self.cache.clear()

    def _steps(self, played: Episodes) -> Steps:
        """An episode that was cut short gets one more row, for the value of where it stopped."""
        ends, count = played.lengths.cumsum(), len(played.actions)
        cut = ~played.terminated & (played.lengths < self.horizon)
        continues = np.ones(count, np.float32)
        continues[ends - 1] = cut

        def column(values: np.ndarray, extra: object) -> Tensor:
            return torch.as_tensor(np.insert(values, ends[cut], extra, axis=0), device=self.cache.device)  # type: ignore[call-overload]

        rows = np.insert(played.observations, ends[cut], played.last_observations[cut], axis=0)
        return Steps(
            codes=self.cache(rows),
            stages=column(played.stages, played.lengths[cut]),
            actions=column(played.actions, 0),
            signals=column(played.signals.astype(np.float32), 0),
            continues=column(continues, 0),
            weights=column(np.ones(count, np.float32), 0),
            chances=column(np.ones(count, np.float32), 1),
            masks=column(np.ones((count, self.actions), bool) if played.masks is None else played.masks, True),
        )

    def _stretches(self, rows: int) -> Steps:
        stored, device = Steps(**self.columns), self.cache.device
        rows = min(rows, len(stored))
        length = max(min(STRETCH, 4 * self.horizon, rows), 1)
        starts = torch.randint(len(stored) - length + 1, (rows // length, 1), generator=self.generator, device=device)
        offsets = torch.arange(length, device=device)
        picked = stored.map(lambda column: column[(starts + offsets).flatten()])
        broken = picked.continues * (offsets == length - 1).repeat(len(starts))
        return replace(picked, continues=picked.continues - broken, weights=picked.weights * (1 - broken))

    def _keep(self, fresh: Steps) -> None:
        row_bytes = sum(column[0].numel() * column.element_size() for column in vars(fresh).values())
        if capacity := min(self.capacity, MOST_BYTES // row_bytes):
            room = max(capacity - len(fresh), 0)
            old = [Steps(**self.columns).map(lambda column: column[-room:])] if self.columns and room else []
            self.columns = vars(Steps.join([*old, fresh.map(lambda column: column[-capacity:])]))
