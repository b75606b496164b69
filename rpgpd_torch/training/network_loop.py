"""The steps of Algorithm 1 for the learner in `network/`: what is played, and how much is fitted after it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.network import constants
from rpgpd_torch.network.forecast import Forecast
from rpgpd_torch.network.learner import NetworkLearner
from rpgpd_torch.network.schedule import Schedule
from rpgpd_torch.training.intake import Intake
from rpgpd_torch.training.loop import Loop
from rpgpd_torch.training.metrics import Figures


class Evaluation(NamedTuple):
    """`share` is of the allowance, `margins` say how far inside each budget to aim, and `judges` counts episodes."""

    schedule: Schedule
    batch: BatchTotals
    share: float
    forecast: Forecast
    margins: Tensor
    judges: int


@dataclass(kw_only=True)
class NetworkLoop(Loop[Evaluation, Tensor]):
    """Gaussians explore in every other batch. The rest are played as the policy would be delivered, and judge it.

    Attributes:
        owed: The fits that the steps so far have earned and not had.
        errors: Of the latest fits of the critic and of the actor.
        lengths: What to expect of an episode that judges, and of one that explores. Noise can make them far shorter.
    """

    replay: Intake
    learner: NetworkLearner
    errors: Tensor
    lengths: Tensor = field(default_factory=lambda: torch.zeros(2, device="cpu"))
    owed: float = 1.0
    kappa = None

    def __post_init__(self) -> None:
        self.actor, self.dual, self.explores = self.learner.actor.policy, self.learner.dual, False

    def begin_update(self, time: float) -> None:
        actor, schedule = self.learner.actor, self.learner.schedule(time)
        self.learner.is_held = self.spent.steps < 2 * self.learner.caution.imitated
        self.explores = actor.axes.continuous > 0 and schedule.learning and self.spent.updates % 2 == 0
        actor.play_at(self.dual.shift, schedule.deviation if self.explores else constants.LAST_DEVIATION)
        self.spent.latest_length = float(self.lengths[int(self.explores)]) or self.spent.latest_length
        self.replay.pending = []

    def take_in(self, batch: BatchTotals, imitates: bool) -> Figures:
        fresh = self.replay.store(rescale=imitates)
        if imitates:
            self.learner.imitate(fresh, batch.steps)
        self.learner.actor.play_at(self.dual.shift, constants.LAST_DEVIATION)
        return Figures.without_update(batch)

    def evaluate(self, batch: BatchTotals, own: BatchTotals | None, time: float, share: float) -> Evaluation:
        learner, schedule = self.learner, self.learner.schedule(time)
        if self.baseline and own and not self.explores:
            learner.caution.see_returns(float(own.means[0, 0]), own.episodes, time, is_held=learner.is_held)
        elif self.baseline and own and self.baseline.bank:
            learner.caution.see_exploring(bool((self.dual.budgets.gaps(own.means[0, 1:]) <= 0).all()))
        # A batch that is sized for a passing collapse would use up much of the allowance.
        self.lengths[int(self.explores)].div_(2).clamp_(min=self.spent.latest_length)
        # Another normalisation would be another policy than the baseline's like.
        keeps_scale = learner.is_held or (learner.caution.imitated > 0 and learner.actor.axes.continuous > 0)
        fresh = self.replay.store(rescale=schedule.exploring and not keeps_scale)
        learner.learn_hazards(fresh, schedule)
        learner.catch_up(schedule)
        if judges := own.episodes if own and not self.explores else 0:
            learner.judge(fresh, judges)
        margins = learner.margins(batch.episodes / share * (1 - constants.LEARNING))
        return Evaluation(schedule, batch, share, learner.forecast(self.spent.latest_length, schedule), margins, judges)

    def update_dual(self, evaluation: Evaluation) -> Tensor:
        """Return the shift of the log-multipliers."""
        if evaluation.judges:
            self.learner.step_multipliers(evaluation.forecast, evaluation.margins)
        return self.dual.shift

    def update_actor(self, evaluation: Evaluation, prices: Tensor) -> Figures:
        """The actor answers to the shift at once. Then it and the critic are fitted in turns, many times."""
        (schedule, batch, share, forecast, margins, _), learner = evaluation, self.learner
        entropy = forecast.entropy(prices)
        if schedule.learning or learner.is_stuck:
            bonus_price = learner.prepare(forecast, schedule)
            self.owed += learner.fits_for(batch.steps, share)
            while self.owed >= 1:
                self.errors, self.owed = torch.stack(learner.fit(bonus_price, schedule)), self.owed - 1
        learner.actor.play_at(self.dual.shift, constants.LAST_DEVIATION)
        width = learner.widths(learner.replay.latest(learner.settings.minibatch_size), schedule).mean()
        critic_error, actor_error = self.errors.double().sqrt()[:, None]
        return Figures(
            batch=batch,
            estimates=learner.totals.mean[None],
            margins=margins[None],
            cap=self.dual.cap[None],
            jumps=(self.replay.high - self.replay.low).double()[None, 1:],
            entropy=entropy.double()[None],
            bonus=(schedule.bonus * self.spent.latest_length * width).double()[None],
            actor_error=actor_error,
            critic_error=critic_error,
        )
