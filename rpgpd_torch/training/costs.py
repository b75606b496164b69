"""What training spent and saw of each constraint's signal, kept for the certificate."""

import torch
from torch import Tensor

from rpgpd_torch.certificate.certify import CostRecord
from rpgpd_torch.training.metrics import Metrics

# The share of an allowance over which means are compared: long enough to be more than noise.
STRETCH = 0.1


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
