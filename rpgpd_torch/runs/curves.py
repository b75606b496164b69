"""Turning metrics into points of the learning curves, and writing them for TensorBoard."""

import math
import time
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from rpgpd_torch.algorithms.algorithm import Metrics, Point
from rpgpd_torch.errors import quiet
from rpgpd_torch.finite import evaluation
from rpgpd_torch.finite.solution import ExactSolution, Saddle
from rpgpd_torch.runs.run import Run

POINTS_PER_RUN = 200

# By tag, or by the part of it before a constraint's or an action's name.
DESCRIPTIONS = {
    "return": "The mean return of an episode, or of a row.",
    "constraints": "The mean total of the signal, its rate, or the share of episodes beyond a bound, with the budget.",
    "multipliers": "The Lagrange multiplier: what one unit of the signal costs, in units of the reward.",
    "margins": "How far inside the budget training aims, so that a certificate can show it to be kept.",
    "running_mean": "The mean total of all training episodes so far, with the limit that overspend sets.",
    "actions": "The share of rows in which the policy takes this action.",
    "learner/entropy": "The policy's entropy, in nats a step.",
    "learner/bonus": "The exploration bonus that an episode collects.",
    "learner/actor_fit_error": "The root mean squared error of the actor's regression.",
    "learner/critic_fit_error": "The critic's root mean squared error. A rise in validation alone is overfitting.",
    "learner/steps_per_second": "Steps played, or rows fitted, each second.",
    "learner/learning_rate": "The learning rate of the features if they are trained, or else of the linear heads.",
    "learner/gradient_norm": "The length of the gradient of all trained weights, at the update's last minibatch.",
    "exact/constraint_gap": "How far the exact total is beyond the budget. It is negative when the budget is kept.",
    "exact/reward_gap": "The optimum's return less the policy's, both exact.",
    "exact/potential": "The paper's potential: the distance of the policy and the multipliers from the saddle point.",
}


class Curves:
    """Averages a run's episodes between points, and adds the exact figures where the model is known."""

    def __init__(self, run: Run) -> None:
        self.run, self.constraints = run, run.source.constraints
        self.sums = torch.zeros(1 + len(self.constraints), dtype=torch.float64, device="cpu")
        # A rate's signal and its `per`, since the latest point or resume.
        self.rates = self.sums.new_zeros(2, len(self.constraints))
        self.episodes = self.plotted_episodes = 0
        self.plotted_progress = -1.0

    def add(self, metrics: Metrics) -> Point | None:
        """Take in the run's latest update, and return a point if one is due."""
        means = torch.cat([metrics.reward[:1], metrics.totals[0]]).cpu()
        self.sums = self.sums.cpu() + (metrics.episodes - self.episodes) * means
        if metrics.pers is not None:
            pers = (metrics.episodes - self.episodes) * metrics.pers[0].cpu()
            self.rates += torch.stack([pers * means[1:].nan_to_num(), pers])
        self.episodes = metrics.episodes
        if abs(metrics.progress - self.plotted_progress) < 1 / POINTS_PER_RUN and not metrics.last:
            return None
        means = self.sums / (self.episodes - self.plotted_episodes)
        if metrics.pers is not None:
            means[1:], self.rates = self.rates[0] / self.rates[1], torch.zeros_like(self.rates)
        point = {
            "": {
                **{chart: mean for chart, mean in self._totals(means).items() if not math.isnan(mean)},
                **self._by_name("multipliers", metrics.multipliers[0]),
                **self._by_name("margins", metrics.margins[0]),
                "learner/entropy": float(metrics.entropy[0]),
                "learner/bonus": float(metrics.bonus[0]),
                "learner/actor_fit_error": float(metrics.actor_error[0]),
                "learner/critic_fit_error": float(metrics.critic_error[0]),
                "learner/steps_per_second": metrics.steps_per_second,
            },
            "budget": {f"constraints/{each.name}": each.on_the_mean().budget for each in self.constraints},
        }
        point |= {line: point.get(line, {}) | values for line, values in self.run.own_curves.items()}
        for name, figures in self.run.bank.figures().items() if self.run.bank else ():
            point[""][f"running_mean/{name}"] = figures["mean"]
            point["budget"][f"running_mean/{name}"] = figures["limit"]
        if (solution := self.run.source.solution) is not None:
            self._add_exact(point, solution, metrics.multipliers[0].cpu())
        self.sums = torch.zeros_like(self.sums)
        self.plotted_episodes, self.plotted_progress = self.episodes, metrics.progress
        return point

    def _add_exact(self, point: Point, solution: ExactSolution, multipliers: Tensor) -> None:
        log_probs = self.run.log_table().cpu()
        totals = evaluation.totals(solution.model, log_probs.exp())
        point["exact"] = self._totals(totals)
        point[""] |= self._by_name("exact/constraint_gap", solution.budgets.gaps(totals[1:]))
        if solution.optimum is not None:
            point["optimum"] = {"return": float(solution.optimum.totals[0])}
            point[""]["exact/reward_gap"] = float(solution.optimum.totals[0] - totals[0])
        if self._saddle is not None:
            point[""]["exact/potential"] = float(self._saddle.potential(log_probs, multipliers))

    @cached_property
    def _saddle(self) -> Saddle | None:
        """The point that the method heads for. With a moving anchor that is the optimum itself."""
        settings = self.run.settings
        tau = settings.tau if settings.paper and not settings.anchor_rate else 0.0
        return self.run.source.require_solution().saddle(tau or 0.0, settings.multiplier_cap or math.inf)

    def _totals(self, totals: Tensor) -> dict[str, float]:
        return {"return": float(totals[0]), **self._by_name("constraints", totals[1:])}

    def _by_name(self, group: str, values: Tensor) -> dict[str, float]:
        return {f"{group}/{each.name}": value for each, value in zip(self.constraints, values.tolist(), strict=True)}


class EventWriter:
    """Writes each line of a point to its own subfolder, which is how TensorBoard puts them on one chart."""

    def __init__(self, directory: Path, first_step: int) -> None:
        self.directory, self.first_step = directory, first_step
        self.writers: dict[str, Any] = {}
        # Event files are read in the order of their names, which start with the time in whole seconds.
        if any(directory.rglob(f"events.out.tfevents.{int(time.time())}.*")):
            time.sleep(1.01 - time.time() % 1)

    def write(self, point: Point, step: int) -> None:
        for line, values in point.items():
            if values and line not in self.writers:
                # Without purge_step on the first run too, the first resume shows doubled steps.
                self.writers[line] = SummaryWriter(self.directory / line, purge_step=self.first_step, flush_secs=5)
            for chart, value in values.items():
                text = next(text for tag, text in DESCRIPTIONS.items() if f"{chart}/".startswith(f"{tag}/"))
                scalar = Summary.Value(
                    tag=chart, simple_value=value, metadata=SummaryMetadata(summary_description=text)
                )
                self.writers[line].file_writer.add_summary(Summary(value=[scalar]), step)

    def flush(self) -> None:
        for writer in self.writers.values():
            writer.flush()

    def close(self) -> None:
        while self.writers:
            self.writers.popitem()[1].close()


def read_events(directory: Path) -> dict[str, dict[str, tuple[list[int], list[float]]]]:
    """Return steps and values by chart and then by line, without those that a resume replaced."""
    charts: dict[str, dict[str, tuple[list[int], list[float]]]] = {}
    for line in ("", "validation", "exact", "optimum", "budget"):
        if (directory / line).is_dir():
            # Purging is expected after a resume, but TensorBoard logs each one as a warning.
            with quiet("tensorboard"):
                events = EventAccumulator(str(directory / line), {"scalars": 0}).Reload()
            for chart in events.Tags()["scalars"]:
                points = events.Scalars(chart)
                charts.setdefault(chart, {})[line] = [each.step for each in points], [each.value for each in points]
    return charts
