"""The network learner's steps, where nothing can be played."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.algorithm import Loop
from rpgpd_torch.algorithms.allowance import Allowance
from rpgpd_torch.algorithms.metrics import Figures
from rpgpd_torch.algorithms.neural.actor import Priced, masked_log_softmax, policy_step, relative_slopes
from rpgpd_torch.algorithms.neural.algorithm import NetworkLearner
from rpgpd_torch.algorithms.neural.constants import DAMPING, EVEN_WEIGHT, FIT, LAST_DEVIATION, LEARNING, SURVEY
from rpgpd_torch.algorithms.neural.multipliers import Forecast
from rpgpd_torch.algorithms.neural.replay import Steps
from rpgpd_torch.algorithms.neural.schedule import Schedule
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.algorithms.offline.behaviour import LoggedSteps, better_half, fit_logger
from rpgpd_torch.algorithms.offline.dynamics import Dynamics
from rpgpd_torch.algorithms.offline.estimate import Sample, Survey, estimated_totals, standard_errors
from rpgpd_torch.algorithms.offline.intake import LogsIntake
from rpgpd_torch.algorithms.offline.margins import Margin
from rpgpd_torch.algorithms.settings import FixedRates
from rpgpd_torch.certification.certificate import Certificate, Finding
from rpgpd_torch.certification.findings import one_more_event
from rpgpd_torch.config.schema import Amount
from rpgpd_torch.data.signals import signals_of
from rpgpd_torch.episodes import BatchTotals
from rpgpd_torch.streams import Stream, stream

ESTIMATED_MEANS = "the return and the means are the run's own estimates"
OUT_OF_REACH = "the run too estimates it beyond the budget. The logs may show no way to keep it"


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


class Judge:
    """There are two estimates, and the policy must keep its budgets by both.

    That from the `validation` episodes is fair, and noisy. That from the `fitted` ones is more precise, but hopeful,
    since the policy was chosen on their noise.
    """

    def __init__(self, learner: OfflineLearner, intake: LogsIntake, validation: Sample) -> None:
        self.learner, self.intake, self.validation, part = learner, intake, validation, intake.problem.fitted
        self.fitted = intake.sample(part.take((part.starts < constants.MOST_FITTED).nonzero()[0]))
        self.chances, self.fitted_chances = map(learner.loggers_chances, (validation, self.fitted))
        self.rehearsals = intake.rehearsals(validation.steps)
        self.halves = self.chances.new_tensor([each.most_room / 2 for each in self.rehearsals]).double()

    def survey(self, shift: Tensor) -> Survey:
        return self.validation.survey(self.learner.actor, self.learner.critic, shift)

    def totals(self, survey: Survey, shift: Tensor) -> Tensor:
        """Return the validation episodes' estimate, `[episode, signal]`, from their `survey` at that `shift`."""
        return self.learner.estimate(self.learner.charged(self.validation.steps), survey, self.chances)

    def fitted_margins(self, shift: Tensor, totals: Tensor) -> Tensor:
        """Return how far inside the budgets the validation's `totals` must be, for the other estimate to be safe."""
        learner, steps, gaps = self.learner, self.fitted.steps, self.learner.dual.budgets.gaps
        survey = self.fitted.survey(learner.actor, learner.critic, shift)
        own = learner.estimate(learner.charged(steps), survey, self.fitted_chances)[:, 1:]
        # A logged event says less of a policy, the more its actions differ from the logger's.
        dilution = learner.ratios(steps, survey, self.fitted_chances).square().mean()
        errors = (standard_errors(own).square() + dilution * learner.hazards_variance(own.mean(0))).sqrt()
        return gaps(own.mean(0)) - gaps(totals.mean(0)[1:]) + (learner.settings.margin * errors).minimum(self.halves)

    def margins(self, survey: Survey, totals: Tensor) -> tuple[Tensor, Tensor]:
        """Allow for the error of these `totals` and, where that is affordable, for the certificate's bounds.

        Return the margins and their slopes.
        """
        errors, margin = standard_errors(totals[:, 1:]), self.learner.settings.margin
        weights = self.intake.weights(self.validation, self.chances, survey)
        probs, pairs = survey.probs.flatten(1).cpu().numpy(), zip(self.rehearsals, errors.tolist(), strict=True)
        to_show = [each.margin(weights, probs, error) if margin else Margin() for each, error in pairs]
        sizes, slopes = errors.new_tensor(to_show).view(-1, 2).T
        return (min(constants.LUCK, margin) * errors).minimum(self.halves).maximum(sizes), slopes.float()


class ModelJudge(Judge):
    """Where the critic cannot see to the horizon, the policy plays in a model. Its members stand in for episodes."""

    def __init__(self, learner: OfflineLearner, intake: LogsIntake, validation: Sample) -> None:
        super().__init__(learner, intake, validation)
        seed = stream(learner.settings.seed, Stream.FITTING, 1)
        self.dynamics = Dynamics(learner.replay.steps, learner.actor.axes, learner.settings.horizon, seed)

    def totals(self, survey: Survey, shift: Tensor) -> Tensor:
        return self.dynamics.totals(self.learner.actor, shift)

    def fitted_margins(self, shift: Tensor, totals: Tensor) -> Tensor:
        return (self.learner.settings.margin * standard_errors(totals[:, 1:])).minimum(self.halves)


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

    @property
    def own_amount(self) -> Amount:
        return Amount(updates=constants.ROUNDS)

    def figures(self) -> dict[str, Any]:
        """Nothing was played, so nothing was spent."""
        return self.replay.figures() | {"training": {}}

    @torch.no_grad()
    def annotated(self, certificate: Certificate, names: Collection[str]) -> Certificate:
        """Add the run's own estimates of the return, and of the constraints of these `names`."""
        if not self.spent.updates:
            return certificate
        totals, problem = self._estimated_totals(), self.replay.problem
        held_out = problem.logs.held_out.up_to(problem.horizon)
        logged = held_out.totals(signals_of(problem.logs, held_out, problem.constraints)).T
        spans = [problem.settings.reward_range, *(each.episode_range for each in problem.constraints)]
        events = [one_more_event(*each, len(held_out)) for each in zip(logged, spans, strict=True)]
        for at, each in enumerate(problem.constraints):
            events[1 + at] = 1 / len(held_out) if each.probability else events[1 + at]
        errors = np.hypot(standard_errors(totals).tolist(), events).tolist()
        (reward, error), *others = zip(totals.mean(0).tolist(), errors, strict=True)
        estimates = dict(zip((each.name for each in problem.constraints), others, strict=True))
        findings = tuple(
            _with_estimate(each, *estimates[each.name]) if each.name in names else each
            for each in certificate.constraints
        )
        certificate = replace(certificate, constraints=findings, estimate=reward, estimate_error=error)
        if not math.isnan(certificate.reward_error):
            return certificate
        gain = certificate.improvement
        assert gain is not None
        return replace(
            certificate,
            reward=reward,
            reward_error=error,
            constraints=tuple(_as_mean(each) for each in findings),
            improvement=replace(gain, mean=float(np.clip(reward - gain.baseline_reward, gain.lower, gain.upper))),
            notes=(*certificate.notes, ESTIMATED_MEANS),
        )

    def _estimated_totals(self) -> torch.Tensor:
        learner = self.learner
        if self.replay.is_modelled:
            assert isinstance(self.judge, ModelJudge)
            return self.judge.dynamics.totals(learner.actor, learner.dual.shift)
        held_out = self.replay.sample(self.replay.problem.logs.held_out.up_to(self.replay.problem.horizon))
        survey = held_out.survey(learner.actor, learner.critic, learner.dual.shift)
        return learner.estimate(held_out.steps, survey, learner.loggers_chances(held_out))


def _with_estimate(finding: Finding, mean: float, error: float) -> Finding:
    is_beyond = finding.verdict != "met" and finding.room(mean) < -2 * error
    return replace(finding, estimate=mean, estimate_error=error, cause=OUT_OF_REACH if is_beyond else finding.cause)


def _as_mean(finding: Finding) -> Finding:
    """Weights that give no mean give no share of single episodes either."""
    if finding.estimate is None:
        return finding
    mean = float(np.clip(finding.estimate, finding.lower, finding.upper))
    return replace(finding, mean=mean, share_over_budget=mean if finding.probability else math.nan)
