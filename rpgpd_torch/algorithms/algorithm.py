"""What the driver asks of an algorithm, and what an update reports to callbacks and to the certificate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.algorithms.rollouts import Allowance, Baseline, Spent
from rpgpd_torch.certification.causes import CostRecord
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.config.schema import Amount
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.lowering import offsets
from rpgpd_torch.episodes import BatchTotals

# The share of an allowance over which means are compared: long enough to be more than noise.
STRETCH = 0.1

Point = dict[str, dict[str, float]]
"""Values by line and then by chart. The line "" is what training observed."""


class Algorithm(ABC):
    """A way to update a policy. Each `update` is one pass through the loop of the paper's Algorithm 1.

    Attributes:
        actor: Holds the policy. `rule()` rolls it out, and `networks()` are frozen copies for each run.
        dual: Holds the `budgets` and their `multipliers`.
        replay: Holds the episodes, if it keeps any.
        upkeep: What is called after each update that went well.
        chosen: The defaults that it has settled once its parts were built, by config key.
        kappa: The paper's κ_G, where the actor is fitted on a coreset.
        own_amount: How much it trains unless it is told otherwise, if it has no steps or episodes to count.
    """

    actor: Any
    dual: Any
    replay: Any
    baseline: Baseline | None = None
    kappa: float | None = None
    own_amount: Amount | None = None

    def __init__(self) -> None:
        self.spent = Spent()
        self.chosen: dict[str, Any] = {}
        self.upkeep: list[Callable[[], None]] = []

    @abstractmethod
    def update(self, allowance: Allowance) -> "Figures":
        """Collect (line 4), evaluate (line 5), step the multipliers (line 7), and fit the actor (line 6).

        The multipliers come before the actor, so that they can look ahead to its step.
        """

    def masks(self) -> tuple[bool, bool]:
        """Return whether training had action masks, and whether the policy acts otherwise without them."""
        return self.replay.masked, self.replay.needs_masks

    def figures(self) -> dict[str, Any]:
        """Return what it adds to a run's summary."""
        return self.baseline.figures() if self.baseline else {}

    def annotated(self, certificate: Certificate, names: Collection[str]) -> Certificate:
        """Add what it knows of its policy to that policy's certificate. It was trained under these constraints."""
        return certificate


@dataclass(frozen=True)
class Metrics:
    """One update. Tensors have a leading run axis, and are in the user's units.

    Attributes:
        steps, episodes, updates: Spent so far, this update included.
        progress: The share of the current allowance that is spent.
        last: Whether this update ends the allowance.
        reward: `[run]`, the mean return of this update's episodes.
        totals: `[run, constraint]`, their mean total of each constraint's signal. With `per` or `by` it is the rate,
            or the mean in one group, and NaN if these episodes have nothing to count.
        estimates: `[run, constraint]`, the totals that the multipliers followed.
        margins: `[run, constraint]`, how far inside each budget the algorithm aims.
        multipliers: `[run, constraint]`, after this update.
        at_cap: `[run, constraint]`, whether each multiplier is at least half as large as it may be.
        jumps: `[run, constraint]`, the range of a single step's signal so far.
        entropy: `[run]`, of the policy, in nats per step.
        bonus: `[run]`, the reward bonus that an episode collects.
        actor_error, critic_error: `[run]`, root mean squared errors of the two regressions.
        steps_per_second: Over this update.
        pers: `[run, constraint]`, what each of the `totals` is taken over, per episode. None without `per` or `by`.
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
    pers: Tensor | None = None
    stopped: ClassVar[bool] = False

    def stop(self) -> None:
        """End training after this update, and keep the result. `learn()` without an amount would finish it."""
        object.__setattr__(self, "stopped", True)


Callback = Callable[[Metrics], object]


class Figures(NamedTuple):
    """What an algorithm tells of an update. The names are those of `Metrics`, and `cap` is the multipliers'.

    `curves` are those that it has beyond the usual ones, or in their place.
    """

    batch: BatchTotals
    estimates: Tensor
    margins: Tensor
    cap: Tensor
    jumps: Tensor
    entropy: Tensor
    bonus: Tensor
    actor_error: Tensor
    critic_error: Tensor
    curves: Point | None = None

    @classmethod
    def without_update(cls, batch: BatchTotals) -> "Figures":
        """For a baseline's batch from before the policy's first rollout. Only its totals say anything."""
        totals, nothing = batch.means[:, 1:], batch.means.new_zeros(1)
        return cls(batch, totals, 0 * totals, 0 * totals + math.inf, 0 * totals, nothing, nothing, nothing, nothing)


class TrainingCosts:
    """Running sums `[run, constraint]`, fed with each update's metrics.

    Args:
        aims: Whether the method aims to keep the budgets, so that its estimates can explain a miss.

    Attributes:
        multipliers: `[run, constraint, 3]`, at the ends of the last two stretches and now.
    """

    def __init__(self, runs: int, signs: Tensor, *, aims: bool) -> None:
        self.signs, self.aims = signs, aims
        self.total = signs.new_zeros(runs, len(signs))
        self.best = torch.full_like(self.total, -torch.inf)
        self.jump = torch.zeros_like(self.total)
        self.pressed = torch.zeros_like(self.total, dtype=torch.bool)
        self.estimate: Tensor | None = None
        self.multipliers = signs.new_zeros(runs, len(signs), 3)
        self.episodes = 0
        self.stretch_total, self.stretch_episodes, self.stretch_progress = self.total, 0, 0.0

    def add(self, metrics: Metrics) -> None:
        self.total = self.total + (metrics.episodes - self.episodes) * metrics.totals
        self.episodes = metrics.episodes
        self.jump, self.pressed = self.jump.maximum(metrics.jumps), metrics.at_cap
        self.estimate = metrics.estimates if self.aims else None
        earlier, latest, _ = self.multipliers.unbind(2)
        if abs(metrics.progress - self.stretch_progress) >= STRETCH:
            earlier, latest = latest, metrics.multipliers
            mean = (self.total - self.stretch_total) / (self.episodes - self.stretch_episodes)
            if metrics.progress > self.stretch_progress:
                self.best = self.best.maximum(self.signs * mean)
            self.stretch_total, self.stretch_episodes = self.total, self.episodes
            self.stretch_progress = metrics.progress
        self.multipliers = torch.stack([earlier, latest, metrics.multipliers], dim=2)

    def records(self, run: int) -> list[CostRecord]:
        columns = [each[run].tolist() for each in (self.total, self.signs * self.best, self.jump, self.pressed)]
        estimates = [None] * len(self.signs) if self.estimate is None else self.estimate[run].tolist()
        rows = zip(*columns, estimates, self.multipliers[run].tolist(), strict=True)
        return [
            CostRecord(total, best if abs(best) < torch.inf else None, jump, pressed, estimate, [earlier, now])
            for total, best, jump, pressed, estimate, (earlier, _, now) in rows
        ]


class TrainingRates:
    """Raises what an algorithm tells of the budgets of a `Lowering` to the user's units.

    Attributes:
        pers: `[run, constraint]`, summed over training.
    """

    def __init__(self, constraints: Sequence[Constraint], like: Tensor) -> None:
        self.constraints, self.offsets = constraints, like.new_tensor(offsets(constraints))
        self.pers = torch.zeros_like(like)

    def raised(self, metrics: Metrics, episodes: int) -> Metrics:
        """Take in an update of that many `episodes`. One batch may lack a group, so estimates go by all of them."""
        assert metrics.pers is not None
        self.pers = self.pers + episodes * metrics.pers
        scale = self._scale(metrics.episodes)
        return replace(
            metrics,
            totals=torch.where(metrics.pers > 0, self.offsets + metrics.totals / metrics.pers, torch.nan),
            estimates=self.offsets + scale * metrics.estimates,
            margins=scale * metrics.margins,
        )

    def records(self, costs: TrainingCosts, run: int) -> list[CostRecord]:
        records, columns = costs.records(run), (self.offsets, self.pers[run], self._scale(costs.episodes)[run])
        for at, (offset, per, scale) in enumerate(torch.stack(columns, dim=1).tolist()):
            if not self.constraints[at].is_plain:
                own, total = records[at], records[at].total + offset * per
                estimate = None if own.estimate is None or not per else offset + scale * own.estimate
                mean = total / per if per else None
                records[at] = CostRecord(total, None, 0.0, own.pressed, estimate, own.multipliers, mean)
        return records

    def _scale(self, episodes: int) -> Tensor:
        return torch.where(self.pers > 0, episodes / self.pers, 0.0)
