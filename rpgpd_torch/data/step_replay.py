"""The replay of a neural learner: the latest steps, within a bound on memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.data.grading import Grading
from rpgpd_torch.data.hazards import Charges, Hazards
from rpgpd_torch.data.options import Options
from rpgpd_torch.data.step_batch import KnownFeatures, StepBatch
from rpgpd_torch.data.steps import Steps
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.spec import EnvironmentSpec

MOST_BYTES = 256_000_000
# The length of the stretches in which old steps are replayed, so that returns can look ahead.
STRETCH = 128
# A fit visits few rows of a huge batch, so its episodes are thinned to about this many efforts, but no fewer episodes
# than this. The totals and the hazards still count them all.
FITTED, FEWEST_FITTED = 2, 4


class Coder(Protocol):
    """Turns observations into the codes that are stored."""

    def observe(self, rows: np.ndarray, rescale: bool) -> bool:
        """Take in a batch's observations; return whether the codes made so far are now void."""

    def codes(self, rows: np.ndarray) -> Tensor: ...


class StepReplay:
    """Turns fresh episodes and stretches of older ones into a `StepBatch`.

    Args:
        actor: Returns the actor's outputs at some steps.
        capacity: The most steps kept; 0 on-policy.
        ratio: Old steps in a batch, per fresh step.
        most_effort: The most fresh steps that count toward the old ones, and toward the length of a fit.
        rescale_until: The time up to which the inputs' normalisation follows the data. Each change moves the policy
            unseen, so it must end before the landing.
        continuing: Whether values run on past the horizon, which then only cuts an episode short.
    """

    def __init__(
        self,
        coder: Coder,
        actor: Callable[[Steps, KnownFeatures], Tensor],
        spec: EnvironmentSpec,
        generator: torch.Generator,
        device: torch.device,
        *,
        capacity: int,
        ratio: float,
        most_effort: float,
        rescale_until: float,
        hazards: Hazards | None,
        continuing: bool,
    ) -> None:
        self.coder, self.generator, self.device = coder, generator, device
        self.actor, self.capacity, self.ratio, self.most_effort = actor, capacity, ratio, most_effort
        self.horizon, self.actions, self.spending = spec.horizon, spec.actions.to(device), spec.spending
        signals = 1 + len(spec.signals.constraints)
        self.low = self.high = torch.zeros(1, signals, dtype=torch.float64, device=device)
        self.columns: dict[str, Tensor] = {}
        self.pending: list[Episodes] = []
        self.hazards, self.rescale_until, self.continuing = hazards, rescale_until, continuing
        self.masked, self.rescaling, self.grading = False, True, Grading(spec.spending)

    @property
    def needs_masks(self) -> bool:
        return self.masked

    def begin_update(self, progress: float) -> None:
        self.pending, self.rescaling = [], progress <= self.rescale_until

    def add_episodes(self, played: Episodes) -> None:
        self.pending.append(self.grading(played) if self.spending else played)
        self.masked |= played.masks is not None

    def dataset(self) -> StepBatch:
        played = Episodes.join(self.pending)
        self.pending = []
        if self.coder.observe(played.observations, self.rescaling):
            self.columns = {}
        fresh = self._steps(played)
        self.low = self.low.minimum(fresh.signals.amin(0).double())
        self.high = self.high.maximum(fresh.signals.amax(0).double())
        effort = int(min(len(fresh), self.most_effort))
        old = [self._stretches(round(self.ratio * effort))] if self.columns else []
        steps = Steps.join([fresh, *old])
        signals, luck, doubt = self._charges(steps, played)
        count, episodes = len(fresh), len(played.lengths)
        if (stride := min(count // (FITTED * effort), episodes // FEWEST_FITTED)) > 1:
            kept = np.flatnonzero((np.arange(episodes) % stride == 0).repeat(played.lengths + self._cut(played)))
            rows = torch.as_tensor(np.r_[kept, count : len(steps)], device=self.device)
            steps, signals = steps.map(lambda column: column[rows]), signals[rows]
            count, episodes = len(kept), len(played.lengths[::stride])
        features = KnownFeatures(steps.codes)
        options = Options(self.actions, self.actor(steps, features), steps)
        # The actor has not moved since it played the fresh steps.
        steps.chances[:count] = options.chances[:count]
        self._store(steps.map(lambda column: column[:count]))
        steps, ranges = replace(steps, signals=signals), (self.low, self.high)
        return StepBatch(steps, features, options, count, effort, episodes, *ranges, luck, doubt)

    def _charges(self, steps: Steps, played: Episodes) -> Charges:
        if self.hazards is None:
            return Charges(steps.signals)
        fresh = np.insert(played.signals, played.lengths.cumsum()[self._cut(played)], np.nan, 0)
        return self.hazards(steps, fresh, len(played.lengths))

    def _cut(self, played: Episodes) -> np.ndarray:
        return ~played.terminated & (self.continuing | (played.lengths < self.horizon))

    def _steps(self, played: Episodes) -> Steps:
        """An episode that was cut short gets one more row, for the value of where it stopped."""
        ends, count = played.lengths.cumsum(), len(played.actions)
        cut = self._cut(played)
        continues = np.ones(count, np.float32)
        continues[ends - 1] = cut

        def column(values: np.ndarray, extra: object) -> Tensor:
            return torch.as_tensor(np.insert(values, ends[cut], extra, axis=0), device=self.device)  # type: ignore[call-overload]

        rows = np.insert(played.observations, ends[cut], played.last_observations[cut], axis=0)
        spending, last = np.empty((count, 0), np.float32), 0
        if played.spent is not None and played.last_spent is not None:
            spending, last = self.spending.inputs(played.spent), self.spending.inputs(played.last_spent[cut])
        masks = np.ones((count, self.actions.mask_size), bool) if played.masks is None else played.masks
        return Steps(
            codes=self.coder.codes(rows),
            stages=column(played.stages, played.lengths[cut].clip(max=self.horizon - 1)),
            spending=column(spending, last),
            actions=column(played.actions, 0),
            signals=column(played.signals.astype(np.float32), 0),
            continues=column(continues, 0),
            weights=column(np.ones(count, np.float32), 0),
            chances=column(np.ones(count, np.float32), 1),
            masks=column(masks, True),
        )

    def _stretches(self, rows: int) -> Steps:
        stored, device = self._stored(), self.device
        rows = min(rows, len(stored))
        length = max(min(STRETCH, 4 * self.horizon, rows), 1)
        starts = torch.randint(len(stored) - length + 1, (rows // length, 1), generator=self.generator, device=device)
        offsets = torch.arange(length, device=device)
        picked = stored.map(lambda column: column[(starts + offsets).flatten()])
        broken = picked.continues * (offsets == length - 1).repeat(len(starts))
        return replace(picked, continues=picked.continues - broken, weights=picked.weights * (1 - broken))

    def _stored(self) -> Steps:
        """A checkpoint of format 1 has no column for the spending."""
        return Steps(**{"spending": self.columns["signals"][:, :0], **self.columns})

    def _store(self, fresh: Steps) -> None:
        row_bytes = sum(column[0].numel() * column.element_size() for column in vars(fresh).values())
        if capacity := min(self.capacity, MOST_BYTES // row_bytes):
            room = max(capacity - len(fresh), 0)
            old = [self._stored().map(lambda column: column[-room:])] if self.columns and room else []
            self.columns = vars(Steps.join([*old, fresh.map(lambda column: column[-capacity:])]))
