"""A loop with everything that belongs to its run: the problem, the allowance in hand, and what was spent."""

import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rpgpd_torch.allowance import Allowance, Spent
from rpgpd_torch.assembly.defaults import resolve
from rpgpd_torch.assembly.neural import build_neural_loop
from rpgpd_torch.assembly.shared import build_collector, choose_device
from rpgpd_torch.assembly.table import build_table_loop
from rpgpd_torch.config import Amount, CertificateConfig, Settings
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.certificate import Certificate
from rpgpd_torch.evaluation.certify import certify
from rpgpd_torch.features.choice import choose_features
from rpgpd_torch.ledger import Ledger
from rpgpd_torch.metrics import Metrics
from rpgpd_torch.policy import Policy
from rpgpd_torch.streams import Stream, borrowed_global_state, stream


class Learner:
    """Builds the loop, and trains and certifies with it. It writes nothing.

    Args:
        features, function_class: The user's objects that those settings name, if any.
        encoder: The description of a resumed run's encoder.

    Attributes:
        begun: What had been spent when the latest allowance began.
    """

    saved = ("loop", "ledger", "begun", "seconds", "trials")

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        runs: int,
        features: Any = None,
        function_class: Any = None,
        encoder: dict[str, Any] | None = None,
    ) -> None:
        self.problem, self.runs, self.device = problem, runs, choose_device(settings.device)
        self.settings = settings = resolve(settings, problem)
        if runs > 1 and problem.make is not None:
            raise InputError("runs above 1 need frozen features, and a FiniteCMDP or simulate=True with a known model.")
        if problem.tabular:
            self.loop = build_table_loop(problem, settings, runs, self.device)
        else:
            assert settings.actor_width is not None
            with borrowed_global_state(stream(settings.seed, Stream.WEIGHTS)):
                feature_map = choose_features(problem.observations, settings, features, encoder, settings.actor_width)
                self.loop = build_neural_loop(problem, settings, feature_map, function_class, self.device)
        self.ledger = Ledger(runs, self.loop.budgets.signs)
        self.begun, self.seconds, self.trials = Spent(), 0.0, 0
        self.certificate: Certificate | None = None
        self._snapshot: tuple[int, list[Policy]] | None = None

    def allow_more(self, amount: Amount) -> Allowance:
        allowance = Allowance.of(amount, self.loop.spent, self.settings, neural=not self.problem.tabular)
        self.begun = replace(self.loop.spent)
        return allowance

    def allow_up_to(self, total: Amount) -> Allowance:
        """Go on with the latest allowance, until the run has spent `total` in all."""
        for unit, size in total.given().items():
            if size < (spent := getattr(self.loop.spent, unit)):
                raise InputError(
                    f"{unit} is the run's new total, and it has already spent {spent:,}. Give more than that."
                )
        more = Amount(**{unit: max(size - getattr(self.begun, unit), 1) for unit, size in total.given().items()})
        return Allowance.of(more, self.begun, self.settings, neural=not self.problem.tabular)

    def train(self, allowance: Allowance) -> Generator[Metrics]:
        began = time.perf_counter()
        with closing(self.loop.collector):
            for metrics in self.loop.run(allowance):
                if not (metrics.actor_error + metrics.critic_error + metrics.multipliers.sum()).isfinite().all():
                    raise InputError(
                        f"update {metrics.updates} gave NaN. The features returned NaN, a signal is too large for "
                        "floating point, or a step size or learning rate is too high."
                    )
                self.ledger(metrics)
                self.certificate = None
                self.seconds += time.perf_counter() - began
                began = time.perf_counter()
                yield metrics

    @property
    def policies(self) -> list[Policy]:
        problem, updates = self.problem, self.loop.spent.updates
        if self._snapshot is None or self._snapshot[0] != updates:
            interface = problem.observations, problem.actions, problem.horizon, self.loop.replay.masked
            policies = [Policy(each, *interface) for each in self.loop.actor.networks()]
            for run, policy in enumerate(policies):
                policy.seed(stream(self.settings.seed, Stream.ACTING, updates, run))
            self._snapshot = updates, policies
        return self._snapshot[1]

    def log_table(self) -> Tensor:
        """Return the first run's log-probabilities, `[stage, action, state]`, for a known model."""
        return self.policies[0]._log_table(self.problem.require_model().states)

    def certify(self, request: CertificateConfig, run: int) -> Certificate:
        seed, rule = stream(self.settings.seed, Stream.CERTIFYING, self.trials), self.loop.actor.rule()
        self.trials += 1
        with closing(build_collector(self.problem, self.settings, seed)) as collector:
            play = partial(collector.totals, rule[run, None] if isinstance(rule, torch.Tensor) else rule)
            self.certificate = certify(play, self.problem, request, self.ledger.experience(run), self.ledger.episodes)
        return self.certificate

    def summary(self) -> dict[str, Any]:
        names, truth = [each.name for each in self.problem.constraints], self.problem.truth
        return {
            **self.loop.spent.counts(),
            "seconds": self.seconds,
            "kappa": self.loop.actor_fit.kappa,
            "multipliers": dict(zip(names, self.loop.dual.multipliers[0].tolist(), strict=True)),
            "training": dict(zip(names, map(asdict, self.ledger.experience(0)), strict=True)),
            "exact": truth and truth.assess(self.log_table().exp()),
            "certificate": self.certificate and self.certificate.to_dict(),
        }
