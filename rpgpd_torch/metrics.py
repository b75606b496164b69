"""The record that the loop hands to callbacks."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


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


Callback = Callable[[Metrics], object]
