"""Algorithm 1 on logs: nothing is collected, and off-policy evaluation takes the place of fresh episodes."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.algorithm import Figures
from rpgpd_torch.algorithms.neural.actor import (
    Lagrangian,
    keys_and_side,
    masked_log_softmax,
    policy_step,
    relative_slopes,
)
from rpgpd_torch.algorithms.neural.algorithm import ActorCritic
from rpgpd_torch.algorithms.neural.constants import DAMPING, EVEN_WEIGHT, FIT, LAST_STD, LEARNING, SURVEY
from rpgpd_torch.algorithms.neural.replay import Buffer, Steps, steps_of
from rpgpd_torch.algorithms.neural.schedule import Schedule
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.algorithms.offline.behaviour import LoggedSteps, better_half, fit_behaviour, key_leverage, leverage_of
from rpgpd_torch.algorithms.offline.dynamics import Dynamics
from rpgpd_torch.algorithms.offline.evaluation import OffPolicyEvaluation, Predictions, standard_errors
from rpgpd_torch.algorithms.offline.margins import rehearsals
from rpgpd_torch.algorithms.rollouts import Allowance
from rpgpd_torch.algorithms.settings import FixedRates
from rpgpd_torch.certification.bounds import one_more_event
from rpgpd_torch.certification.causes import with_estimates
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.certification.weighted import FEWEST, effective_size
from rpgpd_torch.config.schema import Amount
from rpgpd_torch.data.logs import Part
from rpgpd_torch.data.signals import totals_of
from rpgpd_torch.envs.lowering import offsets
from rpgpd_torch.episodes import BatchTotals, Episodes
from rpgpd_torch.sources.logs import LoggedSource
from rpgpd_torch.spaces.columns import Labels
from rpgpd_torch.streams import Stream, stream

# The most rows that are normalised at once. One-hot categories make them wide.
PIECE = 4096


class OfflineAlgorithm(ActorCritic):
    """The actor's step is anchored to the behaviour policy, and the bonus is taken off the values.

    The policy must keep its budgets by two estimates. That from the validation episodes is fair, and noisy. That from
    the fitted ones is more precise, but hopeful, since the policy was chosen on their noise.

    What is `spent` counts the rows that fits have drawn, and the episodes that so many would make. A checkpoint holds
    nothing that `_load` sets, so a run keeps no copy of the logs.

    Attributes:
        is_long: Whether continuous actions run on beyond what the critic can see.
        is_modelled: Whether the totals are estimated in a model of the `dynamics`, whose members stand in for episodes.
        fitted_margins: The latest that the fitted episodes asked for.
        noise: The size of the Lagrangian's temporal differences on the validation episodes, in the critic's scale.
        predicted: At the validation episodes, at no shift.
        pers: `[episode, constraint]`, of the validation episodes. Only with `per` or `by`.
    """

    predicted: Predictions

    def __init__(self, problem: LoggedSource, **parts: Any) -> None:
        super().__init__(**parts)
        self.problem, self.own_amount = problem, Amount(updates=constants.ROUNDS)
        self.is_long = self.replay.endless and bool(self.axes.continuous)
        # A model takes one vector of numbers, and counts no spending.
        are_numbers = all(np.dtype(each.space.dtype).kind == "f" for each in problem.observations.leaves)
        self.is_modelled = self.is_long and are_numbers and not (problem.spending or self.replay.windows)
        self.fitted_margins = torch.zeros_like(self.dual.budgets.bounds)
        self.is_loaded, self.noise = False, 0.0

    @torch.no_grad()
    def update(self, allowance: Allowance) -> Figures:
        spent, dual = self.spent, self.dual

        # Line 4: the data is all there from the start.
        if not self.is_loaded:
            self._load()
        schedule, is_held = self.schedule(allowance.time(spent)), spent.updates < constants.HELD_ROUNDS
        drawn = self._fits * FIT * self.settings.minibatch_size
        spent.latest_length = float(self.problem.fitted.lengths.mean())
        episodes = math.ceil(drawn / spent.latest_length)
        spent.steps, spent.episodes, spent.updates = spent.steps + drawn, spent.episodes + episodes, spent.updates + 1

        # Line 5: evaluate, at no shift.
        dual.shift, before = 0 * dual.shift, self.predicted
        totals = self._totals(before, dual.shift)
        if spent.updates % math.ceil(len(self.fitted.steps) / constants.FITTED_A_ROUND) == 0:
            self.fitted_margins = self._fitted_margins(dual.shift, totals)
        margins = self._margins(before, totals).maximum(self.fitted_margins)
        self.totals.restart(totals[:, 1:])
        forecast = self._forecast(schedule)

        # Line 7: step the multipliers.
        if not is_held:
            self._step_multipliers(forecast, margins)
        entropy = forecast.entropy(dual.shift)

        # Line 6: fit the actor, in turns with the critic. Each round checks the rare costs' forecasts on other rows.
        steps = self.validation.steps
        checked = steps[spent.updates % min(constants.ROUNDS, len(steps)) :: constants.ROUNDS]
        for each in self._rare_costs:
            each.learn(self.replay, checked, schedule.lr_factor)
        bonus_weight, charged = self._prepare_fits(forecast, schedule), self._charged(steps)
        self._measure_noise(charged, before)
        for _ in self.repeat(self._fits):
            errors = self.fit(bonus_weight, schedule, is_held=is_held)
        self.predicted = self.validation.predict(0 * dual.shift)
        self._adapt_learning_rate(charged, before, self.predicted)
        if not allowance.affordable(spent):
            totals, margins = self._last_shift()
            before = self.validation.predict(dual.shift) if self.problem.lowering else before
        self.shifted.set_policy(dual.shift, LAST_STD)

        pers = None
        if self.problem.lowering:
            pers = episodes * totals.new_tensor(_weighted_mean(self.pers, self.validation.weights(before)))[None]
        batch = BatchTotals(episodes, drawn, episodes * totals.mean(0)[None], pers)
        return self._report(batch, totals.mean(0)[1:], margins, entropy, totals.new_zeros(()), errors)

    def schedule(self, time: float) -> Schedule:
        """No episodes will measure the last policy, so no time is kept for them.

        Nor is anything explored: the discount and the cap begin where they would end.
        """
        usual = self._usual_schedule(time * LEARNING)
        horizon, cap = usual.effective_horizons[-1], usual.caps[-1]
        return Schedule(usual.time, (horizon, horizon), 0.0, (cap, cap, cap), constants.SMOOTHING)

    def figures(self) -> dict[str, Any]:
        """Nothing was rolled out, so nothing was spent."""
        return super().figures() | {"training": {}}

    @torch.no_grad()
    def annotated(self, certificate: Certificate, names: Collection[str]) -> Certificate:
        """Add the run's own estimates of the return, and of the constraints of these `names`."""
        if not self.spent.updates:
            return certificate
        problem = self.problem
        held_out = problem.logs.held_out.up_to(problem.horizon)
        totals = self._held_out_totals(held_out)
        logged, count = totals_of(problem.logs, held_out, problem.lowering), len(held_out)
        events = [one_more_event(logged[:, 0], problem.settings.reward_range, count)]
        for each, signal, *_ in problem.lowering.budgets(logged):
            events.append(1 / count if each.probability else one_more_event(signal, each.episode_range, count))
        means, errors = totals.mean(0).cpu().numpy(), np.hypot(standard_errors(totals).tolist(), events)
        if problem.lowering:
            evaluation = self._evaluation(*self._read(held_out))
            pers = _weighted_mean(self._pers(held_out), evaluation.weights(evaluation.predict(self.dual.shift)))
            pers[pers == 0] = np.nan
            means[1:], errors[1:] = offsets(problem.constraints) + means[1:] / pers, errors[1:] / pers
        return with_estimates(certificate, names, problem.constraints, means, errors)

    @property
    def _fits(self) -> int:
        """Those of a round. A run makes as many as it would on that many steps of a simulator."""
        return max(math.ceil(self._fits_for(len(self.replay), 1.0) / constants.ROUNDS), constants.FEWEST_FITS)

    def _load(self) -> None:
        """Fill the replay, and clone the behaviour policy. A resumed run has that, and its normalisation, already."""
        problem, replay, actor, is_new = self.problem, self.replay, self.shifted, not self.spent.updates
        played, _ = problem.episodes(problem.fitted, replay.endless)
        if is_new:
            for start in range(0, len(played.observations), PIECE):
                replay.coder.observe(played.observations[start : start + PIECE], True)
        replay.keep(replay.counted(played, replay.endless))
        replay.observe(replay.steps, rescale=is_new)

        validation, logged = self._read(problem.validation)
        cloned, checked = replay.holding(replay.steps), validation
        if self.is_long:
            cloned, checked = (replay.holding(better_half(each.steps, self.dual.budgets)) for each in (cloned, checked))
        if is_new:
            fit_behaviour(actor, cloned, checked, self.actor_optimiser, self._fits * constants.ROUNDS / 4)
        leverage = leverage_of(actor, replay, self._categories(played), self.settings.ridge)
        replay.keep(LoggedSteps(**replay.columns, leverage=leverage))
        steps = checked.at(slice(8 * SURVEY))
        misses = self.axes.taken(steps.actions)[1] - actor.imitated(steps)[1].clamp(-1, 1)
        self.behaviour_stds = (misses.square().T @ steps.weights / steps.weights.sum()).sqrt()

        first = problem.fitted.take((problem.fitted.starts < constants.MOST_FITTED).nonzero()[0])
        self.fitted, self.validation = self._evaluation(*self._read(first)), self._evaluation(validation, logged)
        if problem.lowering:
            self.pers = self._pers(problem.validation)
        self.rehearsals = rehearsals(problem, validation.steps)
        self.largest_margins = leverage.new_tensor([each.most_room / 2 for each in self.rehearsals]).double()
        if self.is_modelled:
            seed = stream(self.settings.seed, Stream.FITTING, 1)
            self.dynamics = Dynamics(replay.steps, self.axes, problem.horizon, seed)
        self.predicted = self.validation.predict(0 * self.dual.shift)
        self.is_loaded = True

    def _read(self, part: Part) -> tuple[Buffer, Tensor | None]:
        """Return those episodes, and the logged probability of each row's action if the logs have it."""
        played, rows = self.problem.episodes(part)
        steps, probabilities = self.replay.counted(played, endless=False), self.problem.logs.probabilities
        logged = None
        if probabilities is not None:
            logged = torch.ones_like(steps.weights)
            logged[steps.weights > 0] = torch.as_tensor(probabilities[rows], device=logged.device).float()
        return self.replay.holding(steps), logged

    def _pers(self, part: Part) -> np.ndarray:
        played, _ = self.problem.episodes(part)
        return np.add.reduceat(self.problem.lowering.pers(played), played.starts)

    def _evaluation(self, episodes: Buffer, logged: Tensor | None) -> OffPolicyEvaluation:
        return OffPolicyEvaluation(episodes, logged, self.shifted, self.critic, self.problem.horizon)

    def _categories(self, played: Episodes) -> Tensor:
        """Return the categorical columns at each row of the replay, `[row, column]`."""
        leaves, replay = self.problem.observations.leaves, self.replay
        are_labels = [isinstance(leaf.space, Labels) for leaf in leaves for _ in range(leaf.width)]
        steps = steps_of(played, replay.spec, lambda rows: torch.as_tensor(rows[:, are_labels]), replay.endless, 0)
        return steps.codes.long().to(replay.low.device)

    def _totals(self, predicted: Predictions, shift: Tensor) -> Tensor:
        """Return the fair estimate, `[episode, signal]`, from what is `predicted` of the validation at that `shift`."""
        if self.is_modelled:
            return self.dynamics.totals(self.shifted, shift)
        return self.validation.totals(self._charged(self.validation.steps), predicted)

    def _held_out_totals(self, held_out: Part) -> Tensor:
        if not self.is_modelled:
            evaluation = self._evaluation(*self._read(held_out))
            return evaluation.totals(evaluation.steps, evaluation.predict(self.dual.shift))
        if not self.is_loaded:
            self._load()
        return self.dynamics.totals(self.shifted, self.dual.shift)

    def _margins(self, predicted: Predictions, totals: Tensor) -> Tensor:
        """They allow for the error of these `totals` and, where that is affordable, for the certificate's bounds."""
        errors, margin = standard_errors(totals[:, 1:]), self.settings.margin
        weights, probs = self.validation.weights(predicted), predicted.probs.flatten(1).cpu().numpy()
        pairs = zip(self.rehearsals, errors.tolist(), strict=True)
        to_show = [each.margin(weights, probs, error) if margin else 0.0 for each, error in pairs]
        return (min(constants.LUCK, margin) * errors).minimum(self.largest_margins).maximum(errors.new_tensor(to_show))

    def _fitted_margins(self, shift: Tensor, totals: Tensor) -> Tensor:
        """Return how far inside the budgets the validation's `totals` must be, for the other estimate to be safe."""
        margin, gaps = self.settings.margin, self.dual.budgets.gaps
        if self.is_modelled:
            return (margin * standard_errors(totals[:, 1:])).minimum(self.largest_margins)
        predicted = self.fitted.predict(shift)
        own = self.fitted.totals(self._charged(self.fitted.steps), predicted)[:, 1:]
        # A logged event says less of a policy, the more its actions differ from the behaviour policy's.
        dilution = self.fitted.ratios(predicted).square().mean()
        errors = (standard_errors(own).square() + dilution * self._rare_cost_variance(own.mean(0))).sqrt()
        return gaps(own.mean(0)) - gaps(totals.mean(0)[1:]) + (margin * errors).minimum(self.largest_margins)

    def _last_shift(self) -> tuple[Tensor, Tensor]:
        """Find it by the estimate itself, and not by the critic's forecast. Return the totals and the margins there."""
        dual = self.dual

        def evaluated(shift: Tensor) -> tuple[Tensor, Tensor]:
            predicted = self.validation.predict(shift)
            totals = self._totals(predicted, shift)
            return totals, self._margins(predicted, totals).maximum(self._fitted_margins(shift, totals))

        def with_margins(shift: Tensor) -> Tensor:
            totals, margins = evaluated(shift)
            return totals.mean(0)[1:] - dual.budgets.signs * margins

        gaps = dual.budgets.gaps(with_margins(dual.shift))
        dual.close(gaps, with_margins, 0 * gaps)
        return evaluated(dual.shift)

    def _measure_noise(self, steps: Steps, predicted: Predictions) -> None:
        weights = torch.cat([predicted.scale.new_ones(1), self.dual.signed(self.dual.shift)])
        relative = predicted.errors(steps, self.critic.discount) @ weights / (predicted.scale @ weights.abs())
        self.noise = float(relative.nan_to_num(0.0, 0.0, 0.0).square().mean().sqrt())

    def _adapt_learning_rate(self, steps: Steps, before: Predictions, after: Predictions) -> None:
        """The critic's fits have helped if they moved the validation's values toward their targets, taken halfway."""
        errors = before.errors(steps, self.critic.discount) + after.errors(steps, self.critic.discount)
        gain = ((after.taken - before.taken) * errors / after.scale.square()).nan_to_num(0.0, 0.0, 0.0).sum()
        factor = constants.FASTER if gain >= 0 else constants.SLOWER
        self.critic_lr_factor = min(max(self.critic_lr_factor * factor, constants.SLOWEST), 1.0)

    def _policy_step(self, steps: Steps, at: Lagrangian, schedule: Schedule) -> tuple[Tensor, Tensor]:
        """An action's width is that of the paper's bonus, if its behaviour probability is its share of the rows."""
        rates = self.settings.rates
        assert isinstance(steps, LoggedSteps) and isinstance(rates, FixedRates)
        logits, means = self.shifted.imitated(steps)
        behaviour = masked_log_softmax(logits, at.allowed)
        # The imitation gives `EVEN_WEIGHT` to actions that were never logged.
        is_logged = behaviour.exp() * at.allowed.sum(-1, keepdim=True) > 2 * EVEN_WEIGHT
        keys, _ = keys_and_side(self.critic.items, steps)
        leverage = steps.leverage[:, None, None]
        leverage = leverage / behaviour.exp() if keys is None else leverage * key_leverage(keys, behaviour.exp())
        widths = leverage.sqrt() * is_logged
        radius = constants.PESSIMISM if rates.bonus_radius is None else rates.bonus_radius
        values = at.values - radius * self.noise * at.scale[:, None, None] * widths.nan_to_num(0.0)
        logits, _ = policy_step(at._replace(values=values, allowed=is_logged), schedule, rates, behaviour)
        reach = constants.REACH / math.sqrt(max(self.axes.continuous, 1)) * self.behaviour_stds
        return logits, at.means.lerp(means + reach * relative_slopes(at), DAMPING / 2)


def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the policy's mean of `[episode, column]`, or the behaviour policy's where the weights say too little."""
    return np.average(values, 0, weights if effective_size(weights) >= FEWEST else None)
