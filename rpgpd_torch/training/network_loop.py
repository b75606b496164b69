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
    """`share` is of the allowance, and `margins` say how far inside each budget to aim."""

    schedule: Schedule
    batch: BatchTotals
    share: float
    forecast: Forecast
    margins: Tensor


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
        self.explores = actor.axes.continuous > 0 and schedule.learning and self.spent.updates % 2 == 0
        actor.play_at(self.dual.shift, schedule.deviation if self.explores else constants.LAST_DEVIATION)
        self.spent.latest_length = float(self.lengths[int(self.explores)]) or self.spent.latest_length
        self.replay.pending = []

    def evaluate(self, batch: BatchTotals, time: float, share: float) -> Evaluation:
        learner, schedule = self.learner, self.learner.schedule(time)
        # A batch that is sized for a passing collapse would use up much of the allowance.
        self.lengths[int(self.explores)].div_(2).clamp_(min=self.spent.latest_length)
        fresh = self.replay.store(rescale=schedule.exploring)
        learner.learn_hazards(fresh, schedule)
        learner.catch_up(schedule)
        if not self.explores:
            learner.judge(fresh, batch.episodes)
        margins = learner.margins(batch.episodes / share * (1 - constants.LEARNING))
        return Evaluation(schedule, batch, share, learner.forecast(self.spent.latest_length, schedule), margins)

    def update_dual(self, evaluation: Evaluation) -> Tensor:
        """Return the shift of the log-multipliers."""
        if not self.explores:
            self.learner.step_multipliers(evaluation.forecast, evaluation.margins)
        return self.dual.shift

    def update_actor(self, evaluation: Evaluation, prices: Tensor) -> Figures:
        """The actor answers to the shift at once. Then it and the critic are fitted in turns, many times."""
        (schedule, batch, share, forecast, margins), learner = evaluation, self.learner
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
