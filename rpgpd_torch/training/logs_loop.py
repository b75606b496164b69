"""The steps of Algorithm 1 on logs. Where a batch would be played, the validation episodes estimate its totals."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.network.constants import FIT, LAST_DEVIATION
from rpgpd_torch.network.forecast import Forecast
from rpgpd_torch.network.schedule import Schedule
from rpgpd_torch.offline import constants
from rpgpd_torch.offline.estimate import Survey
from rpgpd_torch.offline.learner import OfflineLearner
from rpgpd_torch.offline.logger import better_half, fit_logger
from rpgpd_torch.training.allowance import Allowance
from rpgpd_torch.training.logs_intake import LogsIntake
from rpgpd_torch.training.logs_judge import Judge, ModelJudge
from rpgpd_torch.training.loop import Loop
from rpgpd_torch.training.metrics import Figures


class Evaluation(NamedTuple):
    """`totals` is `[episode, signal]`, as `estimated_totals` gives it."""

    schedule: Schedule
    batch: BatchTotals
    totals: Tensor
    forecast: Forecast
    margins: Tensor


@dataclass(kw_only=True)
class LogsLoop(Loop[Evaluation, Tensor]):
    """What is `spent` counts the rows that fits have drawn, and the episodes that so many would make.

    Attributes:
        survey: Of the validation episodes, at no shift. It follows from the weights, so it is not stored.
        fitted_margins: The judge's latest.
    """

    replay: LogsIntake
    learner: OfflineLearner
    survey: Survey | None = None
    is_last: bool = False
    kappa = None

    def __post_init__(self) -> None:
        self.actor, self.dual = self.learner.actor.policy, self.learner.dual
        self.fitted_margins = torch.zeros_like(self.dual.budgets.bounds)

    @cached_property
    def judge(self) -> Judge:
        """The first use reads the logs. A resumed run has its weights by then, and its logger."""
        learner, is_new = self.learner, not self.spent.updates
        sample = self.replay.load(rescale=is_new)
        fitted, validation = learner.replay.steps, sample.steps
        if self.replay.is_long:
            fitted, validation = (better_half(each, learner.dual.budgets) for each in (fitted, validation))
        if is_new:
            fit_logger(learner.actor, fitted, validation, learner.actor_descent, self.fits * constants.ROUNDS / 4)
        self.replay.add_leverage(learner.actor, learner.settings.ridge)
        learner.measure_deviations(validation)
        return (ModelJudge if self.replay.is_modelled else Judge)(learner, self.replay, sample)

    @property
    def fits(self) -> int:
        """Those of a round. A run makes as many as it would on that many steps of a simulator."""
        in_all = self.learner.fits_for(len(self.learner.replay), 1.0)
        return max(math.ceil(in_all / constants.ROUNDS), constants.FEWEST_FITS)

    def begin_update(self, time: float) -> None:
        self.survey = self.survey or self.judge.survey(0 * self.dual.shift)
        self.dual.shift = 0 * self.dual.shift
        self.learner.is_held = self.spent.updates < constants.HELD_ROUNDS

    def _play(self, allowance: Allowance, imitates: bool) -> tuple[BatchTotals, BatchTotals | None]:
        fitted, spent = self.replay.problem.fitted, self.spent
        spent.latest_length = float(fitted.lengths.mean())
        steps = self.fits * FIT * self.learner.settings.minibatch_size
        episodes = math.ceil(steps / spent.latest_length)
        spent.steps, spent.episodes = spent.steps + steps, spent.episodes + episodes
        self.is_last = allowance.used(spent) + 1 >= allowance.amount
        return BatchTotals(episodes, steps, torch.empty(0)), None

    def take_in(self, batch: BatchTotals, imitates: bool) -> Figures:
        raise AssertionError("logs have no baseline")

    def evaluate(self, batch: BatchTotals, own: BatchTotals | None, time: float, share: float) -> Evaluation:
        learner, schedule = self.learner, self.learner.schedule(time)
        assert self.survey is not None
        totals = self.judge.totals(self.survey, self.dual.shift)
        if self.spent.updates % math.ceil(len(self.judge.fitted.steps) / constants.FITTED_A_ROUND) == 0:
            self.fitted_margins = self.judge.fitted_margins(self.dual.shift, totals)
        margins, slopes = self.judge.margins(self.survey, totals)
        margins, learner.slopes = margins.maximum(self.fitted_margins), slopes if slopes.any() else None
        learner.totals.restart(totals[:, 1:])
        batch = BatchTotals(batch.episodes, batch.steps, batch.episodes * totals.mean(0)[None])
        forecast = learner.forecast(self.spent.latest_length, schedule)
        return Evaluation(schedule, batch, totals, forecast, margins)

    def update_dual(self, evaluation: Evaluation) -> Tensor:
        if not self.learner.is_held:
            self.learner.step_multipliers(evaluation.forecast, evaluation.margins)
        return self.dual.shift

    def update_actor(self, evaluation: Evaluation, prices: Tensor) -> Figures:
        (schedule, batch, totals, forecast, margins), learner = evaluation, self.learner
        steps, before, entropy = self.judge.validation.steps, self.survey, forecast.entropy(prices)
        assert before is not None
        # Each round checks the hazards' forecasts on other rows.
        learner.learn_hazards(
            steps[self.spent.updates % min(constants.ROUNDS, len(steps)) :: constants.ROUNDS], schedule
        )
        bonus_price, charged = learner.prepare(forecast, schedule), learner.charged(steps)
        learner.measure_noise(charged, before)
        errors = [torch.stack(learner.fit(bonus_price, schedule)) for _ in range(self.fits)]
        self.survey = self.judge.survey(0 * self.dual.shift)
        learner.set_pace(charged, before, self.survey)
        if self.is_last:
            totals, margins = self._land()
        learner.actor.play_at(self.dual.shift, LAST_DEVIATION)
        critic_error, actor_error = errors[-1].double().sqrt()[:, None]
        return Figures(
            batch=BatchTotals(batch.episodes, batch.steps, batch.episodes * totals.mean(0)[None]),
            estimates=totals.mean(0)[None, 1:],
            margins=margins[None],
            cap=self.dual.cap[None],
            jumps=(self.replay.high - self.replay.low).double()[None, 1:],
            entropy=entropy.double()[None],
            bonus=totals.new_zeros(1),
            actor_error=actor_error,
            critic_error=critic_error,
        )

    def _land(self) -> tuple[Tensor, Tensor]:
        """Find the last shift by the estimate itself, and not by the critic's forecast. Return totals and margins."""
        judge, dual = self.judge, self.dual

        def judged(shift: Tensor) -> tuple[Tensor, Tensor]:
            survey = judge.survey(shift)
            totals = judge.totals(survey, shift)
            return totals, judge.margins(survey, totals)[0].maximum(judge.fitted_margins(shift, totals))

        def with_margins(shift: Tensor) -> Tensor:
            totals, margins = judged(shift)
            return totals.mean(0)[1:] - dual.budgets.signs * margins

        gaps = dual.budgets.gaps(with_margins(dual.shift))
        dual.close(gaps, with_margins, 0 * gaps)
        return judged(dual.shift)
