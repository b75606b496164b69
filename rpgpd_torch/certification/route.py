"""Certifying a policy or a controller in a problem."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.certification.causes import (
    Advice,
    Experience,
    plan_trial,
    with_causes,
    with_lack_of_mixing,
    with_model,
    with_suspicions,
    with_training,
)
from rpgpd_torch.certification.certificate import Certificate, Comparison
from rpgpd_torch.certification.fresh import Resets, TrialEpisodes
from rpgpd_torch.certification.logged import certify_on_logs
from rpgpd_torch.certification.trial import Outcomes, Play, Rival, run_trial
from rpgpd_torch.config.schema import CertificateConfig
from rpgpd_torch.envs.actors import Actor
from rpgpd_torch.envs.findings import Findings
from rpgpd_torch.finite.sampling import Simulator
from rpgpd_torch.models.encoder import Custom
from rpgpd_torch.models.feature_map import require_repeatable
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.policy.controllers import NO_HISTORY, subject_names
from rpgpd_torch.policy.policy import Policy, log_table, rule_of, table_probs
from rpgpd_torch.progress import Progress
from rpgpd_torch.sources.logs import LoggedProblem
from rpgpd_torch.sources.simulator import Problem

UNSURE_GAIN = "the bounds on the gain are approximate, since {}"
ONE_SAMPLE = (
    "the {:,} copies of a reset may share a random draw, so they count as one sample, and the trial had {:,}. If they "
    "share none, say independent_copies=True: each episode is then a sample, and the bounds are narrower"
)


@dataclass(frozen=True)
class Trial:
    """One request for a certificate.

    Attributes:
        baseline: A controller to compare with, as the user gave it.
        cached: Whether a policy's encoder is costly, and should see each distinct observation once.
    """

    seed: np.random.SeedSequence
    request: CertificateConfig
    training: Experience
    progress: Progress
    advice: Advice
    baseline: Any = None
    cached: bool = False
    attempt: int = 1


class Certifier:
    """Plays the trials of one problem, and remembers what they have shown of its `resets`."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        self.problem, self.device, self.resets = problem, device, Resets(problem)

    def certify(self, given: Any, trial: Trial) -> Certificate:
        """Judge a `Policy` whose spaces are the problem's, or a user's own controller."""
        problem, training, policy = self.problem, trial.training, given if isinstance(given, Policy) else None
        if isinstance(problem, LoggedProblem):
            check_features(given, problem)
            problem.logs.uses = max(problem.logs.uses, trial.attempt - 1)
            options = problem.horizon, trial.request, None, problem.settings.reward_range
            return certify_on_logs(given, problem.logs, problem.constraints, *options)
        if problem.source is None:
            simulator = Simulator(problem.require_model().to(self.device), trial.seed)
            play = partial(_simulate, simulator, table_probs(given)[None].to(self.device))
            certificate, per_sample = self._run(play, trial, 1), 1
        else:
            with problem.in_use():
                features = check_features(policy, problem) if policy else None
                certificate, per_sample = self._play(given, trial)
                if policy:
                    check_features(policy, problem, features)
            certificate = _with_findings(certificate, problem.audit.findings)
        certificate = with_training(
            replace(certificate, subject=self._subject(given, per_sample), attempt=trial.attempt), training
        )
        if policy is None or (solution := problem.solution) is None:
            certificate = with_suspicions(certificate, problem.constraints, training)
        else:
            certificate = with_model(certificate, solution.out_of_reach, solution.broken(exact_probs(policy, problem)))
        certificate = with_causes(certificate, training, trial.advice)
        return with_lack_of_mixing(certificate) if policy and policy.actions.is_deterministic else certificate

    def _play(self, given: Any, trial: Trial) -> tuple[Certificate, int]:
        """Return the certificate, and how many episodes counted as one sample."""
        problem, resets = self.problem, self.resets
        assert problem.source is not None
        draws = np.random.SeedSequence(trial.seed.generate_state(4))
        if isinstance(given, Policy):
            actor: Actor = rule_of(given, self.device, cached=trial.cached)
        else:
            actor = problem.controller(given, "controller", draws)
        baseline = None if trial.baseline is None else problem.controller(trial.baseline, "baseline", draws)
        if baseline and resets.copies(actor) < problem.copies:
            baseline.alone = True  # Its episodes are then those of the same copies.
        while True:  # Again, if its episodes show that the environment must be played in another way.
            per_sample, same_seed = resets.per_sample(actor), copy.deepcopy(trial.seed)
            sides, rival = [TrialEpisodes(problem, resets, actor, trial.seed, per_sample)], None
            if baseline:
                sides.append(TrialEpisodes(problem, resets, baseline, same_seed, per_sample))
                rival = Rival(sides[1].play, Comparison(baseline.name, problem.settings.reward_range))
            certificate = self._run(sides[0].play, trial, per_sample, rival)
            if all(each.are_confirmed() for each in sides) and sides[0].are_independent():
                break
        certificate = _with_remarks(certificate, *sides)
        if baseline and isinstance(given, Policy) and given.history == 1 and baseline.remembers():
            certificate = replace(certificate, notes=(*certificate.notes, NO_HISTORY.format(baseline.name)))
        return certificate, per_sample

    def _run(self, play: Play, trial: Trial, per_sample: int, rival: Rival | None = None) -> Certificate:
        plan = plan_trial(trial.request, trial.training, self.problem.horizon, self.problem.tabular, per_sample)
        with trial.progress.of_trial(plan.looks[-1]) as advance:

            def shown(episodes: int) -> Outcomes:
                outcomes = play(episodes)
                advance(episodes)
                return outcomes

            jumps = [each.jump for each in trial.training.records]
            return run_trial(shown, self.problem.constraints, plan, jumps, rival)

    def _subject(self, given: Any, per_sample: int) -> dict[str, Any]:
        problem = self.problem
        changes = problem.source.changes if problem.source else {}
        return subject_names(given) | {
            "observation_space": str(problem.observations.space),
            "action_space": str(problem.actions.space),
            "horizon": problem.horizon,
            "horizon_source": problem.time.source,
            "time_limit": problem.time.limit,
            "env_attributes": {path: repr(value) for path, value in changes.items()},
            "episodes_per_sample": per_sample,
            "resets_examined": self.resets.examined,
        }


def _with_remarks(certificate: Certificate, ours: TrialEpisodes, theirs: TrialEpisodes | None = None) -> Certificate:
    """Add what was seen of whoever played. A baseline's faults put only the gain in doubt."""
    if doubt := ours.doubt():
        certificate = replace(certificate, doubts=(*certificate.doubts, doubt))
    notes = ours.notes()
    if ours.per_sample > 1 and any(each.verdict == "undecided" for each in certificate.constraints):
        notes.append(ONE_SAMPLE.format(ours.per_sample, certificate.episodes // ours.per_sample))
    if theirs:
        if doubt := theirs.doubt():
            notes.append(UNSURE_GAIN.format(doubt))
            certificate = _with_unsure_gain(certificate)
        notes += theirs.notes("the baseline's")
    return replace(certificate, notes=tuple(notes))


def _with_findings(certificate: Certificate, findings: Findings) -> Certificate:
    doubts, notes = (*findings.doubts, *certificate.doubts), (*findings.notes, *certificate.notes)
    return replace(_with_unsure_gain(certificate) if doubts else certificate, doubts=doubts, notes=notes)


def _with_unsure_gain(certificate: Certificate) -> Certificate:
    gain = certificate.improvement
    return replace(certificate, improvement=gain and replace(gain, method="approximate"))


def check_features(policy: Policy, problem: Problem, before: Tensor | None = None) -> Tensor | None:
    """Refuse features that would make the certified policy another than the saved one. See `require_repeatable`."""
    encoder = getattr(policy.network, "encoder", None)
    if not isinstance(encoder, Custom | HuggingFace):
        return None
    return require_repeatable(encoder, problem.probed_observations, next(policy.parameters()).device, before)


def exact_probs(policy: Policy, problem: Problem) -> Tensor:
    """Return `[stage, action, state]`: how a policy plays in a problem whose model is known."""
    model = problem.require_solution().model
    return model.as_played(log_table(policy, model))


def _simulate(simulator: Simulator, probs: Tensor, episodes: int) -> Outcomes:
    signals, steps = simulator.play(probs, episodes)
    return Outcomes(signals.sum(0), signals.min((0, 1)), signals.max((0, 1)), steps)
