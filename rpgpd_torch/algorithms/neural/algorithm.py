"""Algorithm 1 on neural features: after a batch of episodes, a step of the multipliers and then many small fits."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.algorithm import Algorithm, Figures
from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.actor import (
    PROBES,
    Actor,
    ActorTargets,
    Lagrangian,
    at_shift,
    coreset_weights,
    fit_actor,
    imitate,
    masked_log_softmax,
    policy_step,
)
from rpgpd_torch.algorithms.neural.critic import CovarianceBonus, Critic, slope_of
from rpgpd_torch.algorithms.neural.multipliers import Forecast, Multipliers, RareCostModel, Totals
from rpgpd_torch.algorithms.neural.optimiser import Optimiser, Repeater
from rpgpd_torch.algorithms.neural.replay import Replay, Steps
from rpgpd_torch.algorithms.neural.schedule import Caution, Champion, Progress, Schedule
from rpgpd_torch.algorithms.rollouts import Allowance, EnvironmentCollector, collect_batch
from rpgpd_torch.algorithms.settings import FixedRates, NetworkSettings
from rpgpd_torch.certification.causes import Experience
from rpgpd_torch.certification.trial import plan_trial
from rpgpd_torch.config.schema import CertificateConfig
from rpgpd_torch.envs.lowering import lowered
from rpgpd_torch.envs.sampler import Sampler
from rpgpd_torch.episodes import BatchTotals, Episodes
from rpgpd_torch.models.feature_map import FeatureMap


@dataclass(kw_only=True, eq=False)
class ActorCritic(Algorithm):
    """The networks, and the steps on them that are the same on a simulator and on logs.

    Attributes:
        shifted: The actor at every shift of the multipliers. `actor` is the policy at the present one.
        largest_shift: The largest that it is fitted at.
        critic_lr_factor: The share of its scheduled learning rate that the critic has.
    """

    settings: NetworkSettings
    replay: Replay
    shifted: Actor
    actor_optimiser: Optimiser
    critic: Critic
    critic_optimiser: Optimiser
    bonus: CovarianceBonus
    repeat: Repeater
    rare_costs: nn.ModuleList
    totals: Totals
    dual: Multipliers
    generator: torch.Generator
    critic_lr_factor: float = 1.0
    largest_shift: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__init__()
        self.actor, self.axes = self.shifted.policy, self.shifted.axes
        self._rare_costs = cast(list[RareCostModel], list(self.rare_costs))

    def figures(self) -> dict[str, Any]:
        return super().figures() | self.replay.coder.figures()

    def fit(self, bonus_weight: Tensor, schedule: Schedule, *, is_held: bool = False) -> Tensor:
        """Fit the critic on one sample of the replay, and then the actor unless it `is_held`. Return both errors."""
        steps, blocks = self._sample(schedule)
        critic_error = self._fit_critic(steps, blocks, schedule)
        if is_held:
            return torch.stack([critic_error, torch.zeros_like(critic_error)])
        rows = torch.randperm(len(steps), generator=self.generator, device=blocks.device)[: len(steps) // 2]
        steps = steps[rows]
        targets = self._actor_targets(steps, blocks[rows], bonus_weight, schedule)
        actor_error = fit_actor(self.shifted, steps, targets, self.actor_optimiser, schedule.lr_factor)
        self.shifted.follow(self.settings.anchor_rate or 1.0)
        return torch.stack([critic_error, actor_error])

    @torch.no_grad()
    def rezoom(self, middle: Tensor, scale: Tensor) -> None:
        """Change the units of the continuous actions. The policy's means and the critic's values stay as they are."""
        zoom = self.axes.zoom
        centre, stretch = zoom.centre, zoom.scale / scale
        zoom.middle, zoom.scale = middle, scale
        for each in (self.shifted.anchor, self.shifted.fitted, self.critic):
            each.rezoom(stretch, zoom.inward(centre))

    @abstractmethod
    def _policy_step(self, steps: Steps, at: Lagrangian, schedule: Schedule) -> tuple[Tensor, Tensor]:
        """Return the logits and the means that the policy should have next, at these rows."""

    def _usual_schedule(self, time: float) -> Schedule:
        settings, bonus, continuous = self.settings, self.settings.rates.bonus_radius, self.axes.continuous
        first = constants.CONTINUOUS_FIRST_HORIZON if continuous else constants.FIRST_EFFECTIVE_HORIZON
        least = constants.FIRST_EFFECTIVE_HORIZON if continuous else constants.DISCRETE_EFFECTIVE_HORIZON
        afforded = constants.AFFORDED * max(settings.horizon, math.sqrt(len(self.replay)))
        last = settings.foresight or min(max(afforded, least), constants.LONG)
        return Schedule(
            time,
            effective_horizons=(min(first, last), last),
            first_bonus=constants.BONUS if bonus is None else bonus,
            caps=constants.CONTINUOUS_CAP if continuous else constants.CAP,
            stds=constants.SHARES_STDS if self.axes.has_shares else constants.STDS,
        )

    def _fits_for(self, steps: int, share: float) -> float:
        """Return the fits that are earned by a batch of that many steps, which is that `share` of the allowance."""
        updates = constants.CONTINUOUS_UPDATES if self.axes.continuous else constants.UPDATES
        per_step = min(updates / math.sqrt(steps / share), constants.MOST_UPDATES / 2)
        return self.settings.replay_ratio * per_step * steps / constants.FIT

    def _forecast(self, schedule: Schedule) -> Forecast:
        steps = self.replay.rows(constants.SURVEY, recent=True)
        return Forecast(self.shifted, self.critic, steps, self.spent.latest_length, schedule.std)

    def _step_multipliers(self, forecast: Forecast, margins: Tensor) -> None:
        """Look ahead: shift the multipliers until the forecast totals are those `margins` inside their budgets."""
        before = forecast(self.dual.shift)
        gaps = self.dual.budgets.gaps(self.totals.mean) + margins
        fixed = self.settings.rates.dual_step_size
        damping = self.dual.multipliers[0] / fixed if fixed else self.totals.error
        self.dual.close(gaps, lambda shift: self.totals.gain * forecast(shift)[1:-1], damping)
        self.totals.expect((forecast(self.dual.shift) - before)[1:-1])

    def _prepare_fits(self, forecast: Forecast, schedule: Schedule) -> Tensor:
        """Rescale the critic and recentre the multipliers. Return the weight of the bonus in the Lagrangian."""
        self.totals.forget()
        self._rescale_critic(schedule)
        return self._recentre(forecast, schedule)

    def _rescale_critic(self, schedule: Schedule) -> None:
        latest = self.replay.latest(max(2 * constants.FIT * self.settings.minibatch_size, self.settings.horizon))
        self.critic.measure(self._with_components(latest, schedule), self.settings.horizon, schedule.discount)

    def _recentre(self, forecast: Forecast, schedule: Schedule) -> Tensor:
        reward, others = forecast.sizes[0], forecast.sizes[1:]
        # What a unit of each component must be worth, for its advantages to be as large as the reward's.
        even = (torch.where(reward > 0, reward, 1.0) / others).nan_to_num(0.0, 0.0)
        # Until a reward has been found, any multiplier would make doing nothing best.
        cap = schedule.cap * even[:-1] * ((reward > 0) | (not schedule.exploring))
        # Multipliers that pull against each other add up their critics' noise, while their effects cancel.
        cap = cap / self.dual.how_many_matter(even[:-1]) ** 2
        if fixed := self.settings.rates.multiplier_cap:
            cap = torch.full_like(cap, fixed)
        unmet = (self.dual.budgets.gaps(self.totals.mean) / self.totals.variance.sqrt()).nan_to_num(0.0).clamp(0, 1)
        self.shifted.recentre(self.dual.recentre(even[:-1], cap, unmet.float()))
        return schedule.bonus * even[-1]

    def _sample(self, schedule: Schedule) -> tuple[Steps, Tensor]:
        """Return segments of the replay, and the anchor's blocks there."""
        rows, features = constants.FIT * self.settings.minibatch_size, self.actor.features
        if features.is_costly and not features.frozen:
            rows = min(rows, constants.MOST_PASSES * len(self.replay))
        steps = self.replay.segments(math.ceil(rows / constants.SEGMENT), constants.SEGMENT)
        return self._with_components(steps, schedule), self.shifted.anchor.blocks(steps)

    def _fit_critic(self, steps: Steps, blocks: Tensor, schedule: Schedule) -> Tensor:
        """It evaluates the policy at no shift."""
        states, (logits, means) = self.critic.states(steps), self.axes.split(blocks[:, 0])
        probs = masked_log_softmax(logits, self.axes.allowed(steps.masks)).exp()
        values = self.critic.cautious(states, steps.stages, self._drawn(means, schedule))
        targets = self.critic.targets(steps, values, probs)
        known = None if self.critic.trains_features else states
        return self.critic.fit(steps, known, targets, self.critic_optimiser, self.critic_lr_factor * schedule.lr_factor)

    def _actor_targets(self, steps: Steps, blocks: Tensor, bonus_weight: Tensor, schedule: Schedule) -> ActorTargets:
        """Each row draws a shift of its own, and takes a step on the Lagrangian at those multipliers."""
        axes, one = self.axes, blocks.new_ones(len(steps), 1)
        shifts = self.largest_shift * torch.empty_like(blocks[:, 1:, 0]).uniform_(-1, 1, generator=self.generator)
        weights = torch.cat([one, self.dual.signed(shifts), bonus_weight * one], dim=1)
        allowed, (logits, means) = axes.allowed(steps.masks), axes.split(at_shift(blocks, shifts))
        log_probs, states = masked_log_softmax(logits, allowed), self.critic.states(steps)
        with torch.set_grad_enabled(axes.continuous > 0):
            continuous = self._drawn(means, schedule).requires_grad_()
            values = self.critic(states, steps.stages, continuous)
            slopes = slope_of((weights * values.under(log_probs.exp())).sum(), continuous)
        by_level, scale = (weights[..., None, None] * values.by_level).sum(1), (weights.abs() * values.scale).sum(1)
        logits, stepped = self._policy_step(
            steps, Lagrangian(log_probs, allowed, by_level, means, slopes, scale), schedule
        )
        return ActorTargets(shifts, logits, coreset_weights(log_probs, allowed), axes.moved(means, stepped))

    def _drawn(self, means: Tensor, schedule: Schedule) -> Tensor:
        """Draw the continuous actions of the policy that is fitted. Shares explore far more widely than that."""
        std = constants.LAST_STD if self.axes.has_shares else schedule.std
        return self.axes.clip(means + std * torch.empty_like(means).normal_(generator=self.generator))

    def _with_components(self, steps: Steps, schedule: Schedule) -> Steps:
        """Put what the critic is charged in place of the signals, with the bonus last."""
        signals = torch.cat([self._charged(steps).signals, self._widths(steps, schedule)[:, None]], dim=1)
        return replace(steps, signals=signals)

    def _charged(self, steps: Steps) -> Steps:
        """Put the forecasts of rare costs in place of what happened."""
        signals = steps.signals.clone()
        for each in self._rare_costs:
            signals[:, each.column] = each.charge(steps)
        return replace(steps, signals=signals)

    def _rare_cost_variance(self, totals: Tensor) -> Tensor:
        """Return the variance of these `totals` that comes from charging forecasts, `[constraint]`."""
        variance = torch.zeros_like(totals)
        for each in self._rare_costs:
            variance[each.column - 1] = (each.credence * each.doubt * totals[each.column - 1]).square()
        return variance

    def _widths(self, steps: Steps, schedule: Schedule) -> Tensor:
        """Return the bonus at each row, before its weight. It is 0 once it has faded."""
        if not schedule.bonus:
            return torch.zeros_like(steps.weights)
        return self.bonus(self.replay, steps) * steps.weights

    def _report(
        self, batch: BatchTotals, estimates: Tensor, margins: Tensor, entropy: Tensor, bonus: Tensor, errors: Tensor
    ) -> Figures:
        """Give each figure its run axis. `errors` are those of the latest `fit`."""
        critic_error, actor_error = errors.double().sqrt()[:, None]
        return Figures(
            batch=batch,
            estimates=estimates[None],
            margins=margins[None],
            cap=self.dual.cap[None],
            jumps=(self.replay.high - self.replay.low).double()[None, 1:],
            entropy=entropy.double()[None],
            bonus=bonus.double()[None],
            actor_error=actor_error,
            critic_error=critic_error,
        )


class NeuralAlgorithm(ActorCritic):
    """Gaussians explore in every other batch. The rest are rolled out as the policy would be deployed, and measure it.

    Attributes:
        owed: The fits that the steps so far have earned and not had.
        errors: Of the latest fits of the critic and of the actor.
        lengths: What to expect of an episode that measures, and of one that explores. Noise can make them far shorter.
        explored, explored_length: Of the latest batch that explored: a step's mean signals, and an episode's length.
        is_behind: Whether the critic has yet to be fitted to a policy or to data that came from elsewhere.
    """

    def __init__(self, sampler: Sampler, **parts: Any) -> None:
        super().__init__(**parts)
        device = self.replay.low.device
        self.collector = EnvironmentCollector(sampler, self.actor.rule, self.replay.add_episodes, device)
        self.errors, self.lengths = torch.zeros(2, device=device), torch.zeros(2, device="cpu")
        self.owed, self.is_behind, self.caution = 1.0, False, Caution()
        self.explored, self.explored_length = torch.zeros_like(self.replay.low, dtype=torch.float64), 0.0
        self.champion, self.progress = Champion(self._policy_state), Progress(torch.zeros_like(self.explored))

    @torch.no_grad()
    def update(self, allowance: Allowance) -> Figures:
        spent, time = self.spent, allowance.time(self.spent)
        schedule = self.schedule(time)
        if self._probes(allowance):
            return self._probe(allowance, schedule)
        explores = self.axes.continuous > 0 and schedule.learning and spent.updates % 2 == 0
        # After an imitation the actor waits, until the critic has seen other actions than the baseline's.
        is_held = spent.steps < 2 * self.caution.imitated

        # Line 4: collect.
        self.shifted.set_policy(self.dual.shift, schedule.std if explores else constants.LAST_STD)
        spent.latest_length = float(self.lengths[int(explores)]) or spent.latest_length
        self.replay.pending = []
        batch, own = collect_batch(self.collector, self.baseline, allowance, spent)
        if self.baseline and self.baseline.episodes == spent.episodes:
            self._keep_baselines_batch(batch, imitates=self.baseline.is_imitated(spent.updates))
            return Figures.without_update(batch)
        share = allowance.time(spent) - time
        # A batch that is sized for a passing collapse would use up much of the allowance.
        self.lengths[int(explores)].div_(2).clamp_(min=spent.latest_length)
        # Another normalisation would be another policy than the baseline's like.
        keeps_scale = is_held or (self.caution.imitated > 0 and self.axes.continuous > 0)
        fresh = self.replay.store(rescale=schedule.exploring and not keeps_scale)

        # Line 5: evaluate. The totals come from the policy's own episodes, and their slopes from the critic.
        if self.baseline and own and not explores:
            self.caution.see_returns(float(own.means[0, 0]), own.episodes, time, is_held=is_held)
        elif self.baseline and own and self.baseline.bank:
            self.caution.see_exploring(bool((self.dual.budgets.gaps(own.means[0, 1:]) <= 0).all()))
        for each in self._rare_costs:
            each.learn(self.replay, fresh, schedule.lr_factor)
        if self.is_behind:
            self._catch_up(schedule)
        measured = own.episodes if own and not explores else 0
        if measured:
            self.totals.observe(fresh.by_episode(self._charged(fresh).signals[:, 1:])[-measured:])
            self._judge(fresh, measured, time)
        if self._learns_a_gait:
            self.progress.see(batch.means[0], self.dual.lagrangian, time, explores=explores)
        if self._zooms and schedule.learning:
            self._follow_actions(fresh, batch, explores=explores)
        margins = self._margins(batch.episodes / share)
        forecast = self._forecast(schedule)

        # Line 7: step the multipliers. The actor answers to their shift at once.
        if measured:
            self._step_multipliers(forecast, margins)
        entropy = forecast.entropy(self.dual.shift)

        # Line 6: fit the actor, in turns with the critic.
        if schedule.learning or self._is_stuck(1.0):
            bonus_weight = self._prepare_fits(forecast, schedule)
            self.owed += self._fits_for(batch.steps, share)
            for _ in self.repeat(int(self.owed)):
                self.errors = self.fit(bonus_weight, schedule, is_held=is_held)
            self.owed %= 1
        self.shifted.set_policy(self.dual.shift, constants.LAST_STD)

        width = self._widths(self.replay.latest(self.settings.minibatch_size), schedule).mean()
        bonus = schedule.bonus * spent.latest_length * width
        return self._report(batch, self.totals.mean, margins, entropy, bonus, self.errors)

    def schedule(self, time: float) -> Schedule:
        """A robot that can fall needs the bonus to do more than stand. One that cannot, it lures onto its back."""
        usual = replace(self._usual_schedule(time), noise_scale=self.caution.noise_scale)
        if not self._learns_a_gait:
            return usual
        if self.spent.steps < self.spent.episodes * self.settings.horizon:
            return replace(usual, fading=constants.LATE_FADING)
        return replace(usual, first_bonus=usual.first_bonus * self.progress.stalled(time))

    @property
    def _learns_a_gait(self) -> bool:
        return self.axes.continuous > 0 and self.replay.endless and not self.baseline

    @property
    def _zooms(self) -> bool:
        """Near a baseline the noise follows the trust instead."""
        return self.axes.continuous > 0 and not (self.axes.has_shares or self.baseline or self.settings.paper)

    def _probes(self, allowance: Allowance) -> bool:
        """Whether this batch goes to finding the scale of the actions. Only a long run from nothing can afford that."""
        left = self.axes.zoom.probes_left if self._zooms and not (len(self.replay) or self.is_behind) else 0
        return 0 < left < len(PROBES) or 0 < left <= constants.OPENING * allowance.batches()

    def _probe(self, allowance: Allowance, schedule: Schedule) -> Figures:
        """The episodes are not kept: most are far from anything of use, and would set the inputs' normalisation."""
        self.shifted.set_policy(self.dual.shift, schedule.std)
        self.replay.pending = []
        batch, _ = collect_batch(self.collector, None, allowance, self.spent)
        self.axes.zoom.probe(Episodes.join(self.replay.pending).totals()[:, 0])
        self.shifted.set_policy(self.dual.shift, constants.LAST_STD)
        return Figures.without_update(batch)

    def _follow_actions(self, fresh: Steps, batch: BatchTotals, *, explores: bool) -> None:
        """Zoom by a batch that measures. The noise hurts if the one before, which explored, has a lower Lagrangian.

        Noise that ends episodes early does not count: falling is how a robot that stands learns to move.
        """
        by_step = batch.means[0] * batch.episodes / batch.steps
        if explores:
            self.explored, self.explored_length = by_step, batch.steps / batch.episodes
            return
        hurts = self.dual.lagrangian(by_step - self.explored) > 0
        lasts = self.explored_length > constants.LASTING * batch.steps / batch.episodes
        actions = self.axes.bounded(fresh.actions[fresh.weights > 0, self.axes.discrete :])
        self.rezoom(*self.axes.zoom.fitted_to(actions, hurts & lasts))

    def _judge(self, fresh: Steps, episodes: int, time: float) -> None:
        """The last `episodes` of the `fresh` ones have measured the policy. It may be kept, or give way to the best."""
        if self.settings.paper:
            return
        returns = fresh.by_episode(fresh.signals[:, :1])[-episodes:, 0]
        is_within = bool(((self.dual.budgets.gaps(self.totals.mean) <= 0) & ~self.dual.is_at_limit).all())
        if self.champion.see(returns, time, is_within=is_within, is_stuck=self._is_stuck(constants.CLEARLY)):
            self.shifted.fitted.load_state_dict(self.shifted.anchor.state_dict())

    def _policy_state(self) -> dict[str, Tensor]:
        """Return what the champion keeps. Weights that never move are left out, and shared ones come once."""
        networks = nn.ModuleDict({"actor": self.shifted.anchor, "critic": self.critic})
        maps = [each for each in networks.modules() if isinstance(each, FeatureMap)]
        frozen = {weight for each in maps for weight in set(each.parameters()) - set(each.trained)}
        named = networks.state_dict(keep_vars=True).items()
        names = {each: name for name, each in named if isinstance(each, Tensor) and each not in frozen}
        state = {name: each for each, name in names.items()}
        for name, part in (("dual", self.dual), ("totals", self.totals), ("zoom", self.axes.zoom)):
            state |= {f"{name}.{key}": each for key, each in vars(part).items() if isinstance(each, Tensor)}
        return state

    def _policy_step(self, steps: Steps, at: Lagrangian, schedule: Schedule) -> tuple[Tensor, Tensor]:
        assert isinstance(self.settings.rates, FixedRates)
        logits, means = policy_step(at, schedule, self.settings.rates)
        if self.axes.continuous and self.caution.trust < 1:
            means = self.shifted.imitated(steps)[1].lerp(means, self.caution.trust)
        return logits, means

    def _is_stuck(self, errors: float) -> bool:
        """Whether a budget is missed by that many standard `errors`, at the largest multiplier that the actor knows.

        The miss must be more than noise. Learning on makes the estimates noisy again, so it would never stop.
        """
        is_missed = self.dual.budgets.gaps(self.totals.mean) > errors * self.totals.error
        return bool((self.dual.is_at_limit & is_missed).any())

    def _margins(self, episodes: float) -> Tensor:
        """Return how far inside each budget to aim, in a run of that many `episodes`.

        That allows for the error of those that will measure the last policy, and for the certificate's bounds.
        """
        totals, margin = self.totals, self.settings.margin
        measuring = max(episodes * (1 - constants.LEARNING), 1)
        errors = (totals.variance / measuring + self._rare_cost_variance(totals.mean)).sqrt()
        # An aim that no episode has reached would only wind the multiplier up.
        room = -self.dual.budgets.gaps(torch.stack([totals.low, totals.high])).amin(0)
        most = room.nan_to_num(0.0, 0.0, 0.0).clamp(min=0) / 2
        to_show = self._certificates_radii(episodes) + errors
        return (margin * errors).maximum(to_show * (to_show < most) * (margin > 0)).minimum(most)

    def _certificates_radii(self, episodes: float) -> Tensor:
        """Return about those of a default trial. Besides the variance, they allow for a rare, extreme episode."""
        horizon, constraints = self.settings.horizon, self.replay.spec.lowering.constraints
        training = Experience(math.ceil(episodes), math.ceil(episodes * self.spent.latest_length), [])
        plan = plan_trial(CertificateConfig(), training, horizon, tabular=False)
        share = math.log(4 * len(plan.looks) * max(len(constraints), 1) / (1 - plan.confidence)) / plan.looks[-1]
        spans = horizon * (self.replay.high - self.replay.low)[1:].double()
        for at, each in enumerate(constraints):
            if span := lowered(each).on_the_mean().episode_range:
                spans[at] = span[1] - span[0]
        return (2 * share * self.totals.variance).sqrt() + share * spans

    def _keep_baselines_batch(self, batch: BatchTotals, *, imitates: bool) -> None:
        """Store a batch from before the policy's first rollout. If it `imitates`, clone the baseline."""
        fresh = self.replay.store(rescale=imitates)
        if imitates:
            self.caution.begin(fresh.by_episode(fresh.signals[:, :1]), batch.steps)
            imitate(self.shifted, self.replay, self.actor_optimiser, self._fits_for(len(self.replay), 1.0))
            self.is_behind = True
        self.shifted.set_policy(self.dual.shift, constants.LAST_STD)

    def _catch_up(self, schedule: Schedule) -> None:
        """Fit the critic alone, so that neither the actor nor the multipliers move on what it does not know."""
        self.is_behind = False
        self._rescale_critic(schedule)
        for _ in self.repeat(math.ceil(self._fits_for(len(self.replay), 1.0) / 4)):
            self._fit_critic(*self._sample(schedule), replace(schedule, time=constants.EXPLORING))
