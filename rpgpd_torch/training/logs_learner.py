"""A `Learner` whose problem is logs: it chooses its own amount, and is certified on the held-out episodes."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rpgpd_torch.certificate.certificate import Certificate, Finding
from rpgpd_torch.certificate.miss import Advice
from rpgpd_torch.errors import InputError
from rpgpd_torch.logs.certification import certify_on_logs
from rpgpd_torch.logs.findings import one_more_event
from rpgpd_torch.logs.signals import signals_of
from rpgpd_torch.offline.estimate import standard_errors
from rpgpd_torch.offline.learner import OfflineLearner
from rpgpd_torch.policy.policy import policy_hash
from rpgpd_torch.settings.resolved import NetworkSettings
from rpgpd_torch.settings.schema import Amount, CertificateConfig
from rpgpd_torch.streams import Stream, borrowed_global_state, stream
from rpgpd_torch.training.allowance import Allowance, Spent
from rpgpd_torch.training.build_network import build_network
from rpgpd_torch.training.certification import check_features
from rpgpd_torch.training.features import choose_features
from rpgpd_torch.training.learner import Learner, OwnCode
from rpgpd_torch.training.logged_problem import LoggedProblem
from rpgpd_torch.training.logs_intake import LogsIntake
from rpgpd_torch.training.logs_judge import ModelJudge
from rpgpd_torch.training.logs_loop import LogsLoop
from rpgpd_torch.training.progress import Progress

ESTIMATED_MEANS = "the return and the means are the run's own estimates"
OUT_OF_REACH = "the run too estimates it beyond the budget. The logs may show no way to keep it"


class LogsLearner(Learner):
    problem: LoggedProblem
    loop: LogsLoop

    def _build_loop(self, own: OwnCode, encoder: dict[str, Any] | None, seed: np.random.SeedSequence) -> LogsLoop:
        problem, settings = self.problem, self.settings
        assert isinstance(settings, NetworkSettings)
        with borrowed_global_state(stream(settings.seed, Stream.WEIGHTS)):
            features = choose_features(problem.observations, settings, own.features, encoder)
            learner, intake = build_network(
                OfflineLearner, problem, settings, features, None, self.device, imitates=True
            )
        return LogsLoop(collector=None, replay=LogsIntake(intake, problem), learner=learner)

    def _allowance(self, amount: Amount, spent: Spent) -> Allowance:
        if amount.steps or amount.episodes:
            raise InputError("logs have no steps or episodes to allow. Give no amount, and the run chooses its own.")
        return super()._allowance(amount, spent)

    def certify(
        self, request: CertificateConfig, run: int, seed: int | None, progress: Progress, advice: Advice
    ) -> Certificate:
        """Every use of the held-out episodes counts: this run's, and any other of the same `Logs`."""
        problem, policy, logs = self.problem, self.policies[run], self.problem.logs
        check_features(policy, problem)
        logs.uses = max(logs.uses, self.trials)
        certificate = certify_on_logs(
            policy, logs, problem.constraints, problem.horizon, request, None, self.given.reward_range
        )
        self.trials = logs.uses
        self.certificate = self.with_estimates(certificate, [each.name for each in problem.constraints])
        return self.certificate

    def summary(self) -> dict[str, Any]:
        """Nothing was played, so nothing was spent."""
        problem, usual = self.problem, super().summary()
        parts = {"fitted": problem.fitted, "validation": problem.validation, "held_out": problem.logs.held_out}
        logs = {"name": problem.logs.table.name} | {name: len(each) for name, each in parts.items()}
        return usual | {"training": {}, "logs": logs}

    @torch.no_grad()
    def with_estimates(self, certificate: Certificate, names: Collection[str]) -> Certificate:
        """Add the run's own estimates of the return, and of the constraints of these `names`."""
        if not self.spent.updates or certificate.policy != policy_hash(self.policies[0]):
            return certificate
        totals, problem = self._estimated_totals(), self.problem
        held_out = problem.logs.held_out.up_to(problem.horizon)
        logged = held_out.totals(signals_of(problem.logs, held_out, problem.constraints)).T
        spans = [self.given.reward_range, *(each.episode_range for each in problem.constraints)]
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
        learner = self.loop.learner
        if self.loop.replay.is_modelled:
            assert isinstance(self.loop.judge, ModelJudge)
            return self.loop.judge.dynamics.totals(learner.actor, learner.dual.shift)
        held_out = self.loop.replay.sample(self.problem.logs.held_out.up_to(self.problem.horizon))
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
