"""The network learner's steps, where nothing can be played."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rpgpd_torch.network.actions import masked_log_softmax
from rpgpd_torch.network.constants import DAMPING, EVEN_WEIGHT, LEARNING, SURVEY
from rpgpd_torch.network.learner import NetworkLearner
from rpgpd_torch.network.policy_step import Priced, policy_step, relative_slopes
from rpgpd_torch.network.replay import Steps
from rpgpd_torch.network.schedule import Schedule
from rpgpd_torch.offline import constants
from rpgpd_torch.offline.estimate import Sample, Survey, estimated_totals
from rpgpd_torch.offline.logger import LoggedSteps
from rpgpd_torch.settings.resolved import FixedRates


@dataclass
class OfflineLearner(NetworkLearner):
    """The actor's step is anchored to the logger, and the bonus is taken off the values.

    Attributes:
        slowing: The share of its learning rate that the critic has, while its fits help on the validation episodes.
        noise: The size of a priced temporal difference there, in units of the critic's scale.
        deviations: `[axis]`, of the logged continuous actions about the logger's means.
        slopes: `[constraint]`, those of the margins. They put a price on the spread of the certificate's weights.
    """

    slowing: float = 1.0
    noise: float = 0.0
    deviations: Tensor | float = 0.0
    slopes: Tensor | None = None

    def schedule(self, time: float) -> Schedule:
        """No episodes will judge the last policy, so no time is kept for them. Nor is anything explored: foresight and
        the cap begin where they would end."""
        usual = super().schedule(time * LEARNING)
        foresight, cap = usual.foresight[-1], usual.caps[-1]
        return Schedule(usual.time, (foresight, foresight), 0.0, (cap, cap, cap), constants.SMOOTHING)

    def measure_deviations(self, validation: Steps) -> None:
        steps = validation[: 8 * SURVEY]
        misses = self.actor.axes.taken(steps.actions)[1] - self.actor.imitated(steps)[1].clamp(-1, 1)
        self.deviations = (misses.square().T @ steps.weights / steps.weights.sum()).sqrt()

    def loggers_chances(self, episodes: Sample) -> Tensor:
        """Return those of the logged levels, `[row]`. A density holds more than that, so its logger is estimated."""
        if episodes.chances is not None and not self.actor.axes.continuous:
            return episodes.chances
        return self.chances_of(episodes.steps, self._loggers(episodes.steps).exp())

    def chances_of(self, steps: Steps, probs: Tensor) -> Tensor:
        return (probs * self.actor.axes.taken(steps.actions)[0]).sum(2).prod(1)

    def charged(self, steps: Steps) -> Steps:
        return replace(steps, signals=self._charged(steps))

    def estimate(self, steps: Steps, survey: Survey, chances: Tensor) -> Tensor:
        """Return `[episode, signal]`. `chances` are the logger's."""
        return estimated_totals(steps, survey, self.ratios(steps, survey, chances), self.settings.horizon)

    def ratios(self, steps: Steps, survey: Survey, chances: Tensor) -> Tensor:
        return (self.chances_of(steps, survey.probs) / chances).clamp(max=constants.LARGEST_RATIO) * steps.weights

    def measure_noise(self, steps: Steps, survey: Survey) -> None:
        prices = torch.cat([survey.scale.new_ones(1), self.dual.prices(self.dual.shift)])
        relative = survey.errors(steps, self.critic.discount) @ prices / (survey.scale @ prices.abs())
        self.noise = float(relative.nan_to_num(0.0, 0.0, 0.0).square().mean().sqrt())

    def set_pace(self, steps: Steps, before: Survey, after: Survey) -> None:
        """Fits have helped if they have moved the values toward their targets, taken halfway."""
        errors = before.errors(steps, self.critic.discount) + after.errors(steps, self.critic.discount)
        gain = ((after.taken - before.taken) * errors / after.scale.square()).nan_to_num(0.0, 0.0, 0.0).sum()
        factor = constants.FASTER if gain >= 0 else constants.SLOWER
        self.slowing = min(max(self.slowing * factor, constants.SLOWEST), 1.0)

    def _evaluate(self, steps: Steps, blocks: Tensor, schedule: Schedule) -> Tensor:
        return super()._evaluate(steps, blocks, replace(schedule, slowing=self.slowing))

    def _step(self, steps: Steps, at: Priced, schedule: Schedule) -> tuple[Tensor, Tensor]:
        """An action's width is that of the paper's bonus, if the logger's chance of it is its share of the rows."""
        rates, axes = self.settings.rates, self.actor.axes
        assert isinstance(steps, LoggedSteps) and isinstance(rates, FixedRates)
        logits, means = self.actor.imitated(steps)
        logger = masked_log_softmax(logits, at.allowed)
        # The imitation gives `EVEN_WEIGHT` to actions that were never logged.
        is_logged = logger.exp() * at.allowed.sum(-1, keepdim=True) > 2 * EVEN_WEIGHT
        widths = (steps.leverage[:, None, None] / logger.exp()).sqrt() * is_logged
        radius = constants.PESSIMISM if rates.bonus_radius is None else rates.bonus_radius
        values = at.values - radius * self.noise * at.scale[:, None, None] * widths.nan_to_num(0.0)
        least_tau = None
        if self.slopes is not None:
            price = self.dual.centre @ self.slopes
            values = values - constants.SPREAD_AS_TOLL * price * (-logger).exp().masked_fill(~is_logged, 0)
            least_tau = constants.SPREAD_AS_TAU * price
        logits, _ = policy_step(at._replace(values=values, allowed=is_logged), schedule, rates, logger, least_tau)
        reach = constants.REACH / math.sqrt(max(axes.continuous, 1)) * self.deviations
        return logits, at.means.lerp(means + reach * relative_slopes(at), DAMPING / 2)

    def _loggers(self, steps: Steps) -> Tensor:
        return masked_log_softmax(self.actor.imitated(steps)[0], self.actor.axes.allowed(steps.masks))
