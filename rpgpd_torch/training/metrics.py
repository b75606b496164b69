"""The record of an update that callbacks get."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.training.allowance import Allowance, Spent


@dataclass(frozen=True)
class Metrics:
    """One update. Tensors have a leading run axis, and are in the user's units.

    Attributes:
        steps, episodes, updates: Spent so far, this update included.
        progress: The share of the current allowance that is spent.
        last: Whether this update ends the allowance.
        reward: `[run]`, the mean return of this update's episodes.
        totals: `[run, constraint]`, their mean total of each constraint's signal.
        estimates: `[run, constraint]`, the totals that the multipliers followed.
        margins: `[run, constraint]`, how far inside each budget the learner aims.
        multipliers: `[run, constraint]`, after this update.
        at_cap: `[run, constraint]`, whether each multiplier is at least half as large as it may be.
        jumps: `[run, constraint]`, the range of a single step's signal so far.
        entropy: `[run]`, of the policy, in nats per step.
        bonus: `[run]`, the reward bonus that an episode collects.
        actor_error, critic_error: `[run]`, root mean squared errors of the two regressions.
        steps_per_second: Over this update.
    """

    steps: int
    episodes: int
    updates: int
    progress: float
    last: bool
    reward: Tensor
    totals: Tensor
    estimates: Tensor
    margins: Tensor
    multipliers: Tensor
    at_cap: Tensor
    jumps: Tensor
    entropy: Tensor
    bonus: Tensor
    actor_error: Tensor
    critic_error: Tensor
    steps_per_second: float
    stopped: ClassVar[bool] = False

    def stop(self) -> None:
        """End training after this update, and keep the result. `learn()` without an amount would finish it."""
        object.__setattr__(self, "stopped", True)


Callback = Callable[[Metrics], object]


class Figures(NamedTuple):
    """What a learner tells of an update. The names are those of `Metrics`, and `cap` is the multipliers'."""

    batch: BatchTotals
    estimates: Tensor
    margins: Tensor
    cap: Tensor
    jumps: Tensor
    entropy: Tensor
    bonus: Tensor
    actor_error: Tensor
    critic_error: Tensor

    @classmethod
    def without_update(cls, batch: BatchTotals) -> "Figures":
        """For a baseline's batch from before the policy has played. Only its totals say anything."""
        totals, nothing = batch.means[:, 1:], batch.means.new_zeros(1)
        return cls(batch, totals, 0 * totals, 0 * totals + math.inf, 0 * totals, *[nothing] * 4)


def gather_metrics(
    figures: Figures, multipliers: Tensor, spent: Spent, allowance: Allowance, seconds: float
) -> Metrics:
    """Describe the update that has just been made, in that many `seconds`."""
    batch = figures.batch
    return Metrics(
        steps=spent.steps,
        episodes=spent.episodes,
        updates=spent.updates,
        progress=allowance.progress(spent),
        last=not allowance.affordable(spent),
        reward=batch.means[:, 0],
        totals=batch.means[:, 1:],
        estimates=figures.estimates,
        margins=figures.margins,
        multipliers=multipliers,
        at_cap=multipliers >= 0.5 * figures.cap,
        jumps=figures.jumps,
        entropy=figures.entropy,
        bonus=figures.bonus,
        actor_error=figures.actor_error,
        critic_error=figures.critic_error,
        steps_per_second=batch.steps / seconds,
    )
