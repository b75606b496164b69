"""The replay of a neural learner: the latest steps, within a bound on memory."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.data.step_batch import StepBatch, Steps
from rpgpd_torch.envs.episodes import Episodes

MOST_BYTES = 256_000_000
# The length of the stretches in which old steps are replayed, so that returns can look ahead.
STRETCH = 128
# The share of an allowance in which the inputs' normalisation follows the data. Each change moves the policy unseen.
RESCALING = 0.5


class Coder(Protocol):
    """Turns observations into the codes that are stored."""

    def observe(self, rows: np.ndarray, rescale: bool) -> bool:
        """Take in a batch's observations; return whether the codes made so far are now void."""

    def codes(self, rows: np.ndarray) -> Tensor: ...


class StepReplay:
    """Turns fresh episodes and stretches of older ones into a `StepBatch`.

    Args:
        shape: The number of stages, signals and actions.
        capacity: The most steps kept; 0 on-policy.
        ratio: Old steps in a batch, per fresh step.
    """

    def __init__(
        self,
        coder: Coder,
        shape: tuple[int, int, int],
        generator: torch.Generator,
        device: torch.device,
        *,
        capacity: int,
        ratio: float,
    ) -> None:
        self.coder, self.generator, self.device = coder, generator, device
        self.capacity, self.ratio = capacity, ratio
        self.horizon, signals, self.actions = shape
        self.low = self.high = torch.zeros(1, signals, dtype=torch.float64, device=device)
        self.columns: dict[str, Tensor] = {}
        self.pending: list[Episodes] = []
        self.masked, self.rescaling = False, True

    @property
    def needs_masks(self) -> bool:
        return self.masked

    def begin_update(self, progress: float) -> None:
        self.pending, self.rescaling = [], progress <= RESCALING

    def add_episodes(self, played: Episodes) -> None:
        self.pending.append(played)
        self.masked |= played.masks is not None

    def dataset(self) -> StepBatch:
        played = Episodes.join(self.pending)
        self.pending = []
        if self.coder.observe(played.observations, self.rescaling):
            self.columns = {}
        fresh = self._steps(played)
        self.low = self.low.minimum(fresh.signals.amin(0).double())
        self.high = self.high.maximum(fresh.signals.amax(0).double())
        old = [self._stretches(round(self.ratio * len(fresh)))] if self.columns else []
        return StepBatch(Steps.join([fresh, *old]), len(fresh), len(played.lengths), self.low, self.high)

    def keep(self, data: StepBatch, log_probs: Tensor) -> None:
        """Give the fresh steps the chances with which `log_probs` took their actions, and store them."""
        fresh = data.steps.map(lambda column: column[: data.fresh])
        taken = log_probs[0, 0].T[: data.fresh].gather(1, fresh.actions[:, None])
        fresh.chances[:] = taken[:, 0].exp()
        self._store(fresh)

    def _steps(self, played: Episodes) -> Steps:
        """An episode that was cut short gets one more row, for the value of where it stopped."""
        ends, count = played.lengths.cumsum(), len(played.actions)
        cut = ~played.terminated & (played.lengths < self.horizon)
        continues = np.ones(count, np.float32)
        continues[ends - 1] = cut

        def column(values: np.ndarray, extra: object) -> Tensor:
            return torch.as_tensor(np.insert(values, ends[cut], extra, axis=0), device=self.device)  # type: ignore[call-overload]

        rows = np.insert(played.observations, ends[cut], played.last_observations[cut], axis=0)
        return Steps(
            codes=self.coder.codes(rows),
            stages=column(played.stages, played.lengths[cut]),
            actions=column(played.actions, 0),
            signals=column(played.signals.astype(np.float32), 0),
            continues=column(continues, 0),
            weights=column(np.ones(count, np.float32), 0),
            chances=column(np.ones(count, np.float32), 1),
            masks=column(np.ones((count, self.actions), bool) if played.masks is None else played.masks, True),
        )

    def _stretches(self, rows: int) -> Steps:
        stored, device = Steps(**self.columns), self.device
        rows = min(rows, len(stored))
        length = max(min(STRETCH, 4 * self.horizon, rows), 1)
        starts = torch.randint(len(stored) - length + 1, (rows // length, 1), generator=self.generator, device=device)
        offsets = torch.arange(length, device=device)
        picked = stored.map(lambda column: column[(starts + offsets).flatten()])
        broken = picked.continues * (offsets == length - 1).repeat(len(starts))
        return replace(picked, continues=picked.continues - broken, weights=picked.weights * (1 - broken))

    def _store(self, fresh: Steps) -> None:
        row_bytes = sum(column[0].numel() * column.element_size() for column in vars(fresh).values())
        if capacity := min(self.capacity, MOST_BYTES // row_bytes):
            room = max(capacity - len(fresh), 0)
            old = [Steps(**self.columns).map(lambda column: column[-room:])] if self.columns and room else []
            self.columns = vars(Steps.join([*old, fresh.map(lambda column: column[-capacity:])]))
