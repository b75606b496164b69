"""`RPGPD`, the public face of the loop."""

import math
import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from rpgpd_torch import assembly
from rpgpd_torch.allowance import Allowance
from rpgpd_torch.config import Amount, CertificateConfig, Config, Settings, validate
from rpgpd_torch.config_file import describe, open_problem
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.problem import EnvSource, Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.certificate import Certificate
from rpgpd_torch.evaluation.certify import certify
from rpgpd_torch.ledger import Ledger
from rpgpd_torch.metrics import Callback
from rpgpd_torch.policy import LogitTable, Policy
from rpgpd_torch.runs.curves import Curves
from rpgpd_torch.runs.directory import SUMMARY_VERSION, RunDirectory
from rpgpd_torch.runs.policy_file import save_policy
from rpgpd_torch.runs.recorder import Recorder
from rpgpd_torch.streams import Stream, stream


class RPGPD:
    """Learns one policy that earns the most reward within the constraints.

    Args:
        env: A Gymnasium id, a function without arguments that returns an environment, or a `FiniteCMDP`.
        out: A new directory for the config, curves, policy and summary. Without it nothing is written.
        runs: Independent runs to train in one batch, for a `FiniteCMDP` or with `simulate=True`.
        settings: Any learning key of a config file: `horizon`, `seed`, `device`, `method` and so on.
    """

    def __init__(
        self,
        env: EnvSource,
        constraints: Sequence[Constraint],
        *,
        out: str | os.PathLike[str] | None = None,
        runs: int = 1,
        **settings: Any,
    ) -> None:
        chosen = validate(Settings, settings)
        if not isinstance(runs, int) or runs < 1 or (runs > 1 and out is not None):
            raise InputError(f"runs must be a positive integer, and 1 when out is given; found {runs!r}.")
        self._directory = None if out is None else RunDirectory(Path(out))
        self._problem = Problem(env, constraints, chosen.horizon)
        self._settings = assembly.resolve(chosen, self._problem)
        self._config = describe(env, constraints, self._settings)
        self._loop = assembly.build_loop(self._problem, self._settings, runs)
        self._runs = runs
        self._ledger = Ledger(runs, self._loop.budgets.signs)
        self._seconds, self._trials = 0.0, 0
        self._snapshot: tuple[int, list[Policy]] | None = None
        self._certificate: Certificate | None = None

    @classmethod
    def _from_config(cls, config: Config, out: Path | None = None, runs: int = 1) -> Self:
        settings = {key: getattr(config, key) for key in Settings.model_fields}
        agent = cls(*open_problem(config), out=out, runs=runs, **settings)
        agent._config = config.model_copy(update=dict(agent._settings))
        return agent

    def learn(
        self,
        steps: int | None = None,
        *,
        episodes: int | None = None,
        updates: int | None = None,
        callback: Callback | None = None,
    ) -> Self:
        """Train for that much more. Each call explores first and then settles, so prefer one long call.

        Args:
            callback: Called with the `Metrics` of every update.
        """
        amount = validate(Amount, {"steps": steps, "episodes": episodes, "updates": updates})
        allowance = Allowance.of(amount, self._loop.spent, self._settings)
        self._config = self._config.model_copy(update=amount.model_dump())
        recorder = None
        if self._directory is not None:
            recorder = Recorder(self._directory, self._config, self._curves, self._loop.spent.steps + 1)
        callbacks = [each for each in (self._ledger, recorder, callback) if each is not None]
        began, self._certificate = time.perf_counter(), None
        try:
            for metrics in self._loop.run(allowance):
                for each in callbacks:
                    each(metrics)
        finally:
            self._seconds += time.perf_counter() - began
            self._loop.collector.close()
            if recorder is not None:
                recorder.close()
                self._save()
        return self

    @property
    def policy(self) -> Policy:
        """A frozen copy of the current policy."""
        return self.policies[0]

    @property
    def policies(self) -> list[Policy]:
        """The policy of each of the `runs`."""
        problem, updates = self._problem, self._loop.spent.updates
        if self._snapshot is None or self._snapshot[0] != updates:
            tables = map(LogitTable, self._loop.actor())
            policies = [Policy(each, problem.observations, problem.actions, problem.horizon) for each in tables]
            for run, policy in enumerate(policies):
                policy.seed(stream(self._settings.seed, Stream.ACTING, updates, run))
            self._snapshot = updates, policies
        return self._snapshot[1]

    def certify(self, episodes: int | None = None, confidence: float = 0.95, *, run: int = 0) -> Certificate:
        """Play fresh episodes with the frozen, sampling policy, and judge every budget.

        Args:
            episodes: Play exactly this many. By default the trial stops once the verdict is clear.
            run: Which of the `runs` to certify.
        """
        request = validate(CertificateConfig, {"episodes": episodes, "confidence": confidence})
        if run not in range(self._runs):
            raise InputError(f"run must be from 0 to {self._runs - 1}, found {run!r}.")
        seed = stream(self._settings.seed, Stream.CERTIFYING, self._trials)
        self._trials += 1
        with closing(assembly.build_collector(self._problem, self._settings, seed)) as collector:
            self._certificate = certify(
                partial(collector.totals, self._loop.actor()[run, None].exp()),
                self._problem.constraints,
                request,
                self._ledger.experience(run),
                self._ledger.episodes,
                self._problem.truth,
            )
        self._save()
        return self._certificate

    def _summary(self) -> dict[str, Any]:
        """Return the content of `summary.json`."""
        names, truth = [each.name for each in self._problem.constraints], self._problem.truth
        return {
            "version": SUMMARY_VERSION,
            **vars(self._loop.spent),
            "seconds": self._seconds,
            "kappa": self._loop.actor_fit.kappa,
            "multipliers": dict(zip(names, self._loop.dual.multipliers[0].tolist(), strict=True)),
            "training": dict(zip(names, map(asdict, self._ledger.experience(0)), strict=True)),
            "exact": truth and truth.assess(self._loop.actor()[0].exp().cpu()),
            "certificate": self._certificate and self._certificate.to_dict(),
        }

    def _save(self) -> None:
        if self._directory is not None and self._directory.claimed:
            save_policy(self.policy, self._directory.path)
            self._directory.write_summary(self._summary())

    @cached_property
    def _curves(self) -> Curves:
        settings, truth = self._settings, self._problem.truth
        # A moving anchor takes the regulariser's bias away, which leaves the optimum itself as the target.
        tau = settings.tau if settings.method == "paper" and not settings.anchor_rate else 0.0
        saddle = truth.saddle(tau or 0.0, settings.multiplier_cap or math.inf) if truth else None
        return Curves(self._problem.constraints, truth, saddle, lambda: self._loop.actor()[0])
