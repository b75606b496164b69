"""What training spent and saw of each constraint's signal, kept for the certificate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rpgpd_torch.metrics import Metrics

# Means are compared over stretches of this share of an allowance, long enough to be more than noise.
STRETCH = 0.1


@dataclass(frozen=True)
class Experience:
    """One constraint in one run.

    Attributes:
        total: The signal summed over every training episode.
        best: The best mean over a stretch of training.
        jump: The widest range of a single step's signal.
        pressed: Whether the multiplier ended at its cap.
    """

    total: float = 0.0
    best: float | None = None
    jump: float = 0.0
    pressed: bool = False


class Ledger:
    """Running sums `[run, constraint]`, fed with each update's metrics."""

    saved = ("total", "best", "jump", "pressed", "episodes", "stretch_total", "stretch_episodes", "stretch_progress")

    def __init__(self, runs: int, signs: Tensor) -> None:
        self.signs = signs
        self.total = signs.new_zeros(runs, len(signs))
        self.best = torch.full_like(self.total, -torch.inf)
        self.jump = torch.zeros_like(self.total)
        self.pressed = torch.zeros_like(self.total, dtype=torch.bool)
        self.episodes = 0
        self.stretch_total, self.stretch_episodes, self.stretch_progress = self.total, 0, 0.0

    def __call__(self, metrics: Metrics) -> None:
        self.total = self.total + (metrics.episodes - self.episodes) * metrics.totals
        self.episodes = metrics.episodes
        self.jump, self.pressed = self.jump.maximum(metrics.jumps), metrics.at_cap
        if abs(metrics.progress - self.stretch_progress) >= STRETCH:
            mean = (self.total - self.stretch_total) / (self.episodes - self.stretch_episodes)
            if metrics.progress > self.stretch_progress:
                self.best = self.best.maximum(self.signs * mean)
            self.stretch_total, self.stretch_episodes = self.total, self.episodes
            self.stretch_progress = metrics.progress

    def experience(self, run: int) -> list[Experience]:
        columns = self.total, self.signs * self.best, self.jump, self.pressed
        return [
            Experience(total, best if abs(best) < torch.inf else None, jump, pressed)
            for total, best, jump, pressed in zip(*(each[run].tolist() for each in columns), strict=True)
        ]
