"""The record of an update that callbacks get."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from rpgpd_torch.training.allowance import Allowance
from rpgpd_torch.training.loop import AnyLoop, Update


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
        at_cap: `[run, constraint]`, whether each multiplier is as large as it may be.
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


def gather_metrics(update: Update, loop: AnyLoop, allowance: Allowance, seconds: float) -> Metrics:
    """Describe the update that `loop` has just made in that many `seconds`."""
    batch, data, estimate, dual_step, actor_step = update
    return Metrics(
        steps=loop.spent.steps,
        episodes=loop.spent.episodes,
        updates=loop.spent.updates,
        progress=allowance.progress(loop.spent),
        last=not allowance.affordable(loop.spent),
        reward=batch.means[:, 0],
        totals=batch.means[:, 1:],
        estimates=dual_step.totals[:, 1:],
        margins=dual_step.rates.margins,
        multipliers=loop.dual.multipliers,
        at_cap=loop.dual.multipliers >= 0.5 * dual_step.rates.cap,
        jumps=(data.high - data.low)[:, 1:],
        entropy=estimate.step_mean(estimate.entropy()),
        bonus=estimate.bonus,
        actor_error=actor_step.error,
        critic_error=estimate.fit_error,
        steps_per_second=batch.steps / seconds,
    )
