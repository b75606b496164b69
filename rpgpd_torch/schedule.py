"""The settings of each update, and the paper's constant ones."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from torch import Tensor

from rpgpd_torch.constraints import Budgets
from rpgpd_torch.critic.ensemble import Optimism
from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.data.sample import Sample
from rpgpd_torch.data.transitions import Transitions
from rpgpd_torch.dual import DualRates

PAPER_TAU = 0.02


@dataclass(frozen=True)
class Rates:
    """`step_size` and `tau` are `[run]`; `margins`, in each signal's units, is `[run, constraint]`."""

    step_size: Tensor
    tau: Tensor
    dual: DualRates
    margins: Tensor


@dataclass(frozen=True)
class Choices:
    """What the user fixed, in the problem's own units. None leaves a setting to the schedule."""

    step_size: float | None = None
    tau: float | None = None
    dual_step_size: float | None = None
    multiplier_cap: float | None = None
    bonus_radius: float | None = None
    margin: float = 0.0


class Schedule(Protocol):
    """`progress` runs from 0 to 1 over the allowance."""

    def optimism(self, data: Any, noise: Tensor, progress: float) -> Optimism:
        """`noise`, `[run, signal]`, is the standard deviation that one step adds to an episode's total."""

    def rates(self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float) -> Rates:
        """`gaps` is `[run, constraint]`; `errors`, the standard errors of the totals, is `[run, signal]`."""


T = TypeVar("T")


def chosen(choice: float | None, default: T) -> float | T:
    return default if choice is None else choice


class PaperSchedule:
    """Constant settings, for signals in [0, 1]."""

    saved = ()

    def __init__(self, choices: Choices, budgets: Budgets, actions: int) -> None:
        assert choices.step_size is not None and choices.tau is not None and choices.bonus_radius is not None
        self.signs = budgets.signal_signs
        self.step_size, self.tau, self.radius = choices.step_size, choices.tau, choices.bonus_radius
        self.entropy_radius = self.radius * (1 + math.log(actions))
        self.margin = choices.margin
        dual = chosen(choices.dual_step_size, self.step_size), self.step_size * self.tau
        self.dual = DualRates(*self.signs.new_tensor([*dual, chosen(choices.multiplier_cap, math.inf)]))

    def optimism(self, data: Transitions | Sample, noise: Tensor, progress: float) -> Optimism:
        radii = (self.radius * self.signs).expand_as(data.low)
        return Optimism(radii, data.low, data.high.clamp(min=1.0), self.entropy_radius)

    def rates(self, estimate: Estimate, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float) -> Rates:
        one = errors.new_ones(len(errors))
        return Rates(self.step_size * one, self.tau * one, self.dual, self.margin * errors[:, 1:])
