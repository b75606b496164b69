"""Certifying a policy in a problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.certificate.certify import Experience, plan_trial, with_model, with_suspicions, with_training
from rpgpd_torch.certificate.miss import Advice, with_causes
from rpgpd_torch.certificate.trial import Outcomes, Plan, run_trial
from rpgpd_torch.features.encoder import Custom
from rpgpd_torch.features.hugging_face import HuggingFace
from rpgpd_torch.features.repeatable import require_repeatable
from rpgpd_torch.policy.policy import Policy, log_table, policy_hash
from rpgpd_torch.policy.rules import rule_of, table_probs
from rpgpd_torch.settings.schema import CertificateConfig
from rpgpd_torch.table.simulator import Simulator
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.progress import Progress
from rpgpd_torch.training.resets import Resets
from rpgpd_torch.training.trial_episodes import TrialEpisodes


class Certifier:
    """Plays the trials of one problem, and remembers what they have shown of its `resets`."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        self.problem, self.device, self.resets = problem, device, Resets(problem)

    def certify(
        self,
        policy: Policy,
        seed: np.random.SeedSequence,
        request: CertificateConfig,
        training: Experience,
        progress: Progress,
        advice: Advice,
        *,
        cached: bool,
    ) -> Certificate:
        """Play a trial with a policy. If `cached`, its encoder is costly, and sees each distinct observation once."""
        problem, name = self.problem, policy_hash(policy)
        plan = partial(plan_trial, request, training, problem.horizon, problem.tabular)

        def trial(play: Callable[[int], Outcomes], plan: Plan) -> Certificate:
            with progress.of_trial(plan.looks[-1]) as advance:

                def shown(episodes: int) -> Outcomes:
                    outcomes = play(episodes)
                    advance(episodes)
                    return outcomes

                return run_trial(shown, problem.constraints, plan, [each.jump for each in training.records])

        per_sample = 1
        if problem.source is None:
            simulator = Simulator(problem.require_model().to(self.device), seed)
            certificate = trial(partial(_simulate, simulator, table_probs(policy)[None].to(self.device)), plan(1))
        else:
            rule = rule_of(policy, self.device, cached=cached)
            with problem.in_use():
                features = check_features(policy, problem)
                self.resets.examine(rule, (name, repr(problem.source.changes)), plan(1).looks[-1])
                while True:  # Again, if its episodes show that the environment must be played in another way.
                    episodes = TrialEpisodes(problem, self.resets, rule, seed)
                    certificate = trial(episodes.play, plan(per_sample := episodes.per_sample))
                    if episodes.are_confirmed():
                        break
                check_features(policy, problem, features)
            self.resets.conclude()
            findings = problem.audit.findings
            doubts, notes = (*findings.doubts, *certificate.doubts), (*findings.notes, *episodes.notes())
            certificate = replace(certificate, doubts=doubts, notes=notes)
        certificate = with_training(replace(certificate, subject=self._subject(name, per_sample)), training)
        if (solution := problem.solution) is None:
            certificate = with_suspicions(certificate, problem.constraints, training)
        else:
            certificate = with_model(certificate, solution.out_of_reach, solution.broken(exact_probs(policy, problem)))
        return with_causes(certificate, training, advice)

    def _subject(self, policy: str, per_sample: int) -> dict[str, Any]:
        problem = self.problem
        changes = problem.source.changes if problem.source else {}
        return {
            "policy": policy,
            "observation_space": str(problem.observations.space),
            "action_space": str(problem.actions.space),
            "horizon": problem.horizon,
            "horizon_source": problem.time.source,
            "time_limit": problem.time.limit,
            "env_attributes": {path: repr(value) for path, value in changes.items()},
            "episodes_per_sample": per_sample,
            "resets_examined": self.resets.examined[1],
        }


def check_features(policy: Policy, problem: Problem, before: Tensor | None = None) -> Tensor | None:
    """Refuse features that would make the certified policy another than the saved one. See `require_repeatable`."""
    encoder = getattr(policy.network, "encoder", None)
    if not isinstance(encoder, Custom | HuggingFace):
        return None
    return require_repeatable(encoder, problem.audit.report.observations, next(policy.parameters()).device, before)


def exact_probs(policy: Policy, problem: Problem) -> Tensor:
    """Return `[stage, action, state]`: how a policy plays in a problem whose model is known."""
    model = problem.require_solution().model
    return model.as_played(log_table(policy, model))


def _simulate(simulator: Simulator, probs: Tensor, episodes: int) -> Outcomes:
    signals, steps = simulator.play(probs, episodes)
    return Outcomes(signals.sum(0), signals.min((0, 1)), signals.max((0, 1)), steps)
