"""Algorithm 1 for the learner in `network/`, on a simulator: what is played, and how much is fitted after it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from rpgpd_torch.data.collector import EnvironmentCollector
from rpgpd_torch.network import constants
from rpgpd_torch.network.round import NetworkLearner
from rpgpd_torch.training.allowance import Allowance, Spent
from rpgpd_torch.training.intake import Intake
from rpgpd_torch.training.loop import play_batch
from rpgpd_torch.training.metrics import Figures


@dataclass
class ReplayLoop:
    """Gaussians explore in every other batch. The rest are played as the policy would be delivered, and judge it.

    Attributes:
        owed: The fits that the steps so far have earned and not had.
        errors: Of the latest fits of the critic and of the actor.
    """

    collector: EnvironmentCollector
    replay: Intake
    learner: NetworkLearner
    errors: Tensor
    spent: Spent = field(default_factory=Spent)
    owed: float = 1.0
    kappa = None

    def __post_init__(self) -> None:
        self.actor, self.dual = self.learner.actor.policy, self.learner.dual

    def run(self, allowance: Allowance) -> Iterator[Figures]:
        while allowance.affordable(self.spent):
            yield self.update(allowance)

    @torch.no_grad()
    def update(self, allowance: Allowance) -> Figures:
        learner, spent = self.learner, self.spent
        began, schedule = allowance.time(spent), learner.schedule(allowance.time(spent))
        explores = learner.actor.axes.continuous > 0 and schedule.learning and spent.updates % 2 == 0
        learner.actor.play_at(self.dual.shift, schedule.deviation if explores else constants.LAST_DEVIATION)
        self.replay.pending = []
        batch = play_batch(self.collector, allowance, spent)
        spent.updates += 1
        fresh = self.replay.store(rescale=schedule.exploring)
        learner.learn_hazards(fresh, schedule)

        share = allowance.time(spent) - began
        forecast = learner.forecast(spent.latest_length, schedule)
        if not explores:
            learner.judge(fresh, batch.episodes)
        margins = learner.margins(batch.episodes / share * (1 - constants.LEARNING))
        if not explores:
            learner.step_multipliers(forecast, margins)
        if schedule.learning or learner.is_stuck:
            bonus_price = learner.prepare(forecast, schedule)
            self.owed += learner.fits_for(batch.steps, share)
            while self.owed >= 1:
                self.errors, self.owed = torch.stack(learner.fit(bonus_price, schedule)), self.owed - 1
        learner.actor.play_at(self.dual.shift, constants.LAST_DEVIATION)

        critic_error, actor_error = self.errors.double().sqrt()[:, None]
        return Figures(
            batch=batch,
            estimates=learner.totals.mean[None],
            margins=margins[None],
            cap=self.dual.cap[None],
            jumps=(self.replay.high - self.replay.low).double()[None, 1:],
            entropy=forecast.entropy(self.dual.shift).double()[None],
            bonus=(schedule.bonus * spent.latest_length * learner.critic.rate[-1:]).double(),
            actor_error=actor_error,
            critic_error=critic_error,
        )
