"""One round of Algorithm 1 on neural features: after a batch of episodes, a dual step and then many small fits."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.algorithm import Loop
from rpgpd_torch.algorithms.metrics import Figures
from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.actor import (
    Actor,
    Aim,
    Priced,
    at_shift,
    coreset_weights,
    fit_actor,
    imitate,
    masked_log_softmax,
    policy_step,
)
from rpgpd_torch.algorithms.neural.constants import LAST_DEVIATION, SURVEY
from rpgpd_torch.algorithms.neural.critic import Bonus, Critic, slope_of
from rpgpd_torch.algorithms.neural.intake import Intake
from rpgpd_torch.algorithms.neural.multipliers import Forecast, Hazard, Multipliers, Totals
from rpgpd_torch.algorithms.neural.optimiser import Descent
from rpgpd_torch.algorithms.neural.replay import Replay, Steps
from rpgpd_torch.algorithms.neural.schedule import Caution, Schedule
from rpgpd_torch.algorithms.settings import FixedRates, NetworkSettings
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.episodes import BatchTotals

TOO_WIDE = (
    "on the continuous axes {}, the action varies little more than its noise, which is 1% of the interval. If the "
    "bounds are far wider than is of use, narrow them with action_range"
)


@dataclass
class NetworkLearner:
    """It learns from whatever the `replay` holds, and never plays.

    Attributes:
        is_behind: Whether the critic has yet to be fitted to a policy or to data that came from elsewhere.
        is_held: Whether the actor waits, until the critic has seen other actions than the baseline's.
        shifts: The largest shift that the actor is fitted at.
    """

    settings: NetworkSettings
    replay: Replay
    critic: Critic
    critic_descent: Descent
    bonus: Bonus
    hazards: nn.ModuleList
    totals: Totals
    dual: Multipliers
    actor: Actor
    actor_descent: Descent
    generator: torch.Generator
    is_behind: bool = False
    is_held: bool = False
    caution: Caution = field(default_factory=Caution)
    shifts: ClassVar[float] = 1.0

    @property
    def is_stuck(self) -> bool:
        """Whether a budget is missed even at the highest price that the actor knows."""
        return bool(((self.dual.shift > 0.99) & (self.dual.budgets.gaps(self.totals.mean) > 0)).any())

    def schedule(self, time: float) -> Schedule:
        settings, bonus = self.settings, self.settings.rates.bonus_radius
        least = constants.FIRST_FORESIGHT if self.actor.axes.continuous else constants.DISCRETE_FORESIGHT
        afforded = constants.AFFORDED * max(settings.horizon, math.sqrt(len(self.replay)))
        last = settings.foresight or min(max(afforded, least), constants.LONG)
        foresight = min(constants.FIRST_FORESIGHT, last), last
        caps = constants.CONTINUOUS_CAP if self.actor.axes.continuous else constants.CAP
        usual = Schedule(time, foresight, constants.BONUS if bonus is None else bonus, caps, self.caution.boldness)
        return replace(usual, deviations=constants.SHARES_DEVIATIONS) if self.actor.axes.has_shares else usual

    def fits_for(self, steps: int, share: float) -> float:
        """Return the fits that are earned by a batch of that many steps, which is that `share` of the allowance."""
        updates = constants.CONTINUOUS_UPDATES if self.actor.axes.continuous else constants.UPDATES
        per_step = min(updates / math.sqrt(steps / share), constants.MOST_UPDATES / 2)
        return self.settings.replay_ratio * per_step * steps / constants.FIT

    def learn_hazards(self, fresh: Steps, schedule: Schedule) -> None:
        for each in self._hazards:
            each.learn(self.replay, fresh, schedule.pace)

    def catch_up(self, schedule: Schedule) -> None:
        """Fit a critic that `is_behind`, so that neither the actor nor the prices move on what it does not know."""
        if self.is_behind:
            self.is_behind = False
            self._measure(schedule)
            for _ in range(math.ceil(self.fits_for(len(self.replay), 1.0) / 4)):
                self._evaluate(*self._sample(schedule), replace(schedule, time=constants.EXPLORING))

    def judge(self, fresh: Steps, episodes: int) -> None:
        """Take in the totals of the last `episodes`, which the policy has played as it would be delivered."""
        self.totals.observe(fresh.by_episode(self._charged(fresh)[:, 1:])[-episodes:])

    def margins(self, episodes: float) -> Tensor:
        """Return how far inside each budget to aim, if that many episodes will judge the last policy."""
        variance = self.totals.variance / max(episodes, 1) + self.hazards_variance(self.totals.mean)
        # An aim that no episode has reached would only wind the price up.
        room = -self.dual.budgets.gaps(torch.stack([self.totals.low, self.totals.high])).amin(0)
        return (self.settings.margin * variance.sqrt()).minimum(room.nan_to_num(0.0, 0.0, 0.0).clamp(min=0) / 2)

    def hazards_variance(self, totals: Tensor) -> Tensor:
        """Return the doubt about these `totals` that comes from charging forecasts, `[constraint]`."""
        variance = torch.zeros_like(totals)
        for each in self._hazards:
            variance[each.column - 1] = (each.credence * each.doubt * totals[each.column - 1]).square()
        return variance

    def widths(self, steps: Steps, schedule: Schedule) -> Tensor:
        """Return the bonus at each row, before its price. It is 0 once it has faded."""
        if not schedule.bonus:
            return torch.zeros_like(steps.weights)
        data = self.replay.rows(constants.SURVEY)
        return self.bonus(self.critic.features_at(data), self.critic.features_at(steps)) * steps.weights

    def forecast(self, length: float, schedule: Schedule) -> Forecast:
        steps = self.replay.rows(constants.SURVEY, recent=True)
        return Forecast(self.actor, self.critic, steps, length, schedule.deviation)

    def step_multipliers(self, forecast: Forecast, margins: Tensor) -> None:
        """Line 7, looking ahead: shift the prices until the forecast totals are on their aims."""
        before = forecast(self.dual.shift)
        gaps = self.dual.budgets.gaps(self.totals.mean) + margins
        fixed = self.settings.rates.dual_step_size
        damping = self.dual.multipliers[0] / fixed if fixed else self.totals.error
        self.dual.close(gaps, lambda shift: self.totals.gain * forecast(shift)[1:-1], damping)
        self.totals.expect((forecast(self.dual.shift) - before)[1:-1])

    def prepare(self, forecast: Forecast, schedule: Schedule) -> Tensor:
        """Get ready for a run of fits. Return the price of the bonus."""
        self.totals.forget()
        self._measure(schedule)
        return self._reprice(forecast, schedule)

    def imitate(self, fresh: Steps, steps: int) -> None:
        """Take up the policy that has played the `fresh` episodes, which are all of the replay."""
        self.caution.begin(fresh.by_episode(fresh.signals[:, :1]), steps)
        imitate(self.actor, self.replay, self.actor_descent, self.fits_for(len(self.replay), 1.0))
        self.is_behind = True

    def fit(self, bonus_price: Tensor, schedule: Schedule) -> tuple[Tensor, Tensor]:
        """Lines 5 and 6, on one sample of the replay. Return the errors of the critic and of the actor."""
        steps, blocks = self._sample(schedule)
        critic_error = self._evaluate(steps, blocks, schedule)
        if self.is_held:
            return critic_error, torch.zeros_like(critic_error)
        rows = torch.randperm(len(steps), generator=self.generator, device=blocks.device)[: len(steps) // 2]
        aim = self._aim(steps[rows], blocks[rows], bonus_price, schedule)
        actor_error = fit_actor(self.actor, steps[rows], aim, self.actor_descent, schedule.pace)
        self.actor.follow(self.settings.anchor_rate or 1.0)
        return critic_error, actor_error

    def _measure(self, schedule: Schedule) -> None:
        latest = self.replay.latest(max(2 * self._sample_size, self.settings.horizon))
        self.critic.measure(self._with_components(latest, schedule), self.settings.horizon, schedule.discount)

    def _sample(self, schedule: Schedule) -> tuple[Steps, Tensor]:
        """Return stretches of the replay, and the anchor's blocks there."""
        steps = self.replay.stretches(math.ceil(self._sample_size / constants.STRETCH), constants.STRETCH)
        return self._with_components(steps, schedule), self.actor.anchor.blocks(steps)

    def _reprice(self, forecast: Forecast, schedule: Schedule) -> Tensor:
        """Move the multipliers' centre, and return the price of the bonus."""
        reward, others = forecast.sizes[0], forecast.sizes[1:]
        # What a unit of each component must be worth, for its advantages to be as large as the reward's.
        even = (torch.where(reward > 0, reward, 1.0) / others).nan_to_num(0.0, 0.0)
        # Until a reward has been found, any price would make doing nothing best.
        cap = schedule.cap * even[:-1] * ((reward > 0) | (not schedule.exploring))
        # Prices that pull against each other add up their critics' noise, while their effects cancel.
        cap = cap / self.dual.how_many_matter(even[:-1]) ** 2
        if fixed := self.settings.rates.multiplier_cap:
            cap = torch.full_like(cap, fixed)
        unmet = (self.dual.budgets.gaps(self.totals.mean) / self.totals.variance.sqrt()).nan_to_num(0.0).clamp(0, 1)
        self.actor.recentre(self.dual.recentre(even[:-1], cap, unmet.float()))
        return schedule.bonus * even[-1]

    def _evaluate(self, steps: Steps, blocks: Tensor, schedule: Schedule) -> Tensor:
        """Fit the critic to the policy at no shift."""
        axes, states = self.actor.axes, self.critic.states(steps)
        logits, means = axes.split(blocks[:, 0])
        probs = masked_log_softmax(logits, axes.allowed(steps.masks)).exp()
        values = self.critic.cautious(states, steps.stages, self._drawn(means, self._smoothing(schedule)))
        targets = self.critic.targets(steps, values, probs)
        known = None if self.critic.trains_features else states
        return self.critic.fit(steps, known, targets, self.critic_descent, schedule.pace)

    def _aim(self, steps: Steps, blocks: Tensor, bonus_price: Tensor, schedule: Schedule) -> Aim:
        """Each row draws a shift of its own, and takes a step on the values at those prices."""
        axes, one = self.actor.axes, blocks.new_ones(len(steps), 1)
        shifts = self.shifts * torch.empty_like(blocks[:, 1:, 0]).uniform_(-1, 1, generator=self.generator)
        prices = torch.cat([one, self.dual.prices(shifts), bonus_price * one], dim=1)
        allowed, (logits, means) = axes.allowed(steps.masks), axes.split(at_shift(blocks, shifts))
        log_probs, states = masked_log_softmax(logits, allowed), self.critic.states(steps)
        with torch.set_grad_enabled(axes.continuous > 0):
            continuous = self._drawn(means, self._smoothing(schedule)).requires_grad_()
            values = self.critic(states, steps.stages, continuous)
            slopes = slope_of((prices * values.under(log_probs.exp())).sum(), continuous)
        by_level, scale = (prices[..., None, None] * values.by_level).sum(1), (prices.abs() * values.scale).sum(1)
        logits, stepped = self._step(steps, Priced(log_probs, allowed, by_level, means, slopes, scale), schedule)
        if axes.continuous and self.caution.trust < 1:
            stepped = self.actor.imitated(steps)[1].lerp(stepped, self.caution.trust)
        return Aim(shifts, logits, coreset_weights(log_probs, allowed), axes.moved(means, stepped))

    def _step(self, steps: Steps, at: Priced, schedule: Schedule) -> tuple[Tensor, Tensor]:
        assert isinstance(self.settings.rates, FixedRates)
        return policy_step(at, schedule, self.settings.rates)

    def _with_components(self, steps: Steps, schedule: Schedule) -> Steps:
        """Put what the critic is charged in place of the signals, with the bonus last."""
        signals = torch.cat([self._charged(steps), self.widths(steps, schedule)[:, None]], dim=1)
        return replace(steps, signals=signals)

    def _charged(self, steps: Steps) -> Tensor:
        signals = steps.signals.clone()
        for each in self._hazards:
            signals[:, each.column] = each.charge(steps)
        return signals

    def _smoothing(self, schedule: Schedule) -> float:
        """Return the deviation of the policy that is fitted. Shares explore far more widely than they are played."""
        return constants.LAST_DEVIATION if self.actor.axes.has_shares else schedule.deviation

    def _drawn(self, means: Tensor, deviation: float) -> Tensor:
        return self.actor.axes.clip(means + deviation * torch.empty_like(means).normal_(generator=self.generator))

    @property
    def _sample_size(self) -> int:
        return constants.FIT * self.settings.minibatch_size

    @property
    def _hazards(self) -> list[Hazard]:
        return [each for each in self.hazards if isinstance(each, Hazard)]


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

    def figures(self) -> dict[str, Any]:
        return super().figures() | self.replay.figures()

    def annotated(self, certificate: Certificate, names: Collection[str]) -> Certificate:
        actor = self.learner.actor
        if actor.axes.has_shares or not (axes := drowned_axes(actor, self.learner.replay)):
            return certificate
        return replace(certificate, notes=(*certificate.notes, TOO_WIDE.format(axes)))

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


def drowned_axes(actor: Actor, replay: Replay) -> list[int]:
    """Return the continuous axes whose means vary little more than their noise, and are not at a bound."""
    if not (actor.axes.continuous and len(replay)):
        return []
    _, means = actor.axes.split(actor.anchor.blocks(replay.latest(SURVEY))[:, 0])
    spread, middle = means.std(0, correction=0), means.mean(0)
    return ((spread < 2 * LAST_DEVIATION) & (middle.abs() < 0.9)).nonzero()[:, 0].tolist()
