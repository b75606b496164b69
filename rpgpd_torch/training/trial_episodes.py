"""The episodes of one trial in an environment, and whether they were a sample of those that its certificate names."""

from functools import partial

import numpy as np

from rpgpd_torch.certificate.bounds import sample_means
from rpgpd_torch.certificate.order import depends_on_order
from rpgpd_torch.certificate.trial import Outcomes
from rpgpd_torch.envs.checks.findings import FIRSTS_UNKNOWN, ORDERED
from rpgpd_torch.envs.controller import Controller, Replay
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.envs.spec import Request
from rpgpd_torch.policy.recall import MEMORY, OwnController
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.resets import Resets
from rpgpd_torch.training.sampling import ProblemSampler, TrialSampler

# How many episodes are played again in the environment, for a controller that looks into it.
REPLAYS = 8


class TrialEpisodes:
    """A vector environment plays all its copies at each reset. Those that a look does not need wait for the next.

    Args:
        per_sample: How many consecutive episodes count as one sample. A baseline that plays one copy at a time plays
            one episode of the same reset, which stands for them all.
    """

    def __init__(
        self, problem: Problem, resets: Resets, rule: Actor, seed: np.random.SeedSequence, per_sample: int = 1
    ) -> None:
        self.problem, self.resets, self.rule, self.per_sample = problem, resets, rule, per_sample
        self.sampler, self.at_once = TrialSampler(problem, seed), max(resets.copies(rule), per_sample)
        self.sampler.stride = self.at_once // resets.copies(rule)
        self.totals, self.lengths, self.used = np.empty((0, 1 + len(problem.constraints))), np.arange(0), 0
        self.lowest, self.highest = (np.full(self.totals.shape[1], each) for each in (np.inf, -np.inf))
        self.first_failure, self.cut, self.warm_up = "", False, problem.warm_up

    def play(self, episodes: int) -> Outcomes:
        """Return the next episodes. One that failed keeps its place, with totals of NaN."""
        if (missing := self.used + episodes - len(self.totals)) > 0:
            self._add((missing + -missing % self.at_once) // self.sampler.stride)
        taken, self.used = slice(self.used, self.used + episodes), self.used + episodes
        return Outcomes(self.totals[taken], self.lowest, self.highest, int(self.lengths[taken].sum()))

    def are_confirmed(self) -> bool:
        """Return False if the trial must be played anew, in a way that its episodes have shown to be right."""
        problem, resets, findings = self.problem, self.resets, self.problem.audit.findings
        is_confirmed = problem.audit.confirms(self.sampler.ends)
        if findings.doubts or not is_confirmed:
            return bool(findings.doubts)
        if problem.constraints and self.lengths.min() < problem.horizon:
            resets.compare_firsts(self.rule, self.used)
        # Where the horizon stops a first episode, it stands in for the second, which favours those that last.
        if self.warm_up and self.cut:
            findings.doubt(FIRSTS_UNKNOWN)
        return self.warm_up == problem.warm_up

    def are_independent(self) -> bool:
        """Test what cannot be replayed. Return False if the trial must be played anew, with a reset as one sample."""
        problem, resets, findings = self.problem, self.resets, self.problem.audit.findings
        if (problem.copies or not findings.seeded) and not findings.doubts and (name := self._ordered()):
            resets.are_seeded_apart = False
            if resets.per_sample(self.rule) > self.per_sample:
                return False
            findings.doubt(ORDERED.format(name))
        return True

    def doubt(self) -> str | None:
        """Say why a user's controller may not have played independent episodes. The environment's doubts come first."""
        if not isinstance(self.rule, OwnController):
            return None
        if doubt := self.rule.doubt(partial(self._replays, self.rule)):
            return doubt
        return MEMORY.format(self.rule.name) if not self.problem.audit.findings.doubts and self._ordered() else None

    def notes(self, whose: str = "the") -> list[str]:
        notes = list(self.rule.notes) if isinstance(self.rule, Controller) else []
        if failed := np.isnan(self.totals[: self.used : self.sampler.stride, 0]).sum():
            failure = self.first_failure
            notes.insert(
                0, f"{failed:,} of {whose} episodes failed, and count as the worst total. The first: {failure}"
            )
        return notes

    def _ordered(self) -> str | None:
        """Return the first signal whose totals depend on the order of the episodes."""
        names = ["the reward", *(f"'{each.name}'" for each in self.problem.constraints)]
        may_alternate = self.problem.pool.source.kind != "separate"
        for name, column in zip(names, self.totals[np.isfinite(self.totals[:, 0])].T, strict=True):
            if depends_on_order(sample_means(column, self.per_sample), may_alternate=may_alternate):
                return name
        return None

    def _replays(self, controller: Controller) -> list[Replay]:
        def again(seed: int, stages: int | None) -> np.ndarray:
            sampler = ProblemSampler(self.problem, np.random.SeedSequence(seed), self.problem.accounts.add_check)
            return sampler.attempt(controller.repeatable(np.array([seed])), 1, Request(stages=stages))[0].actions

        return [Replay(first, partial(again, seed)) for seed in range(REPLAYS) if len(first := again(seed, None))]

    def _add(self, episodes: int) -> None:
        played, log = self.sampler.attempt(self.rule, episodes, Request(keep=False, warm_up=self.warm_up))
        if log.lost.all() and not np.isfinite(self.totals).any():
            raise self.sampler.error(log.failures[0])
        totals, lengths = np.full((episodes, self.totals.shape[1]), np.nan), np.zeros(episodes, int)
        if len(played.lengths):
            totals[~log.lost], lengths[~log.lost] = played.totals(), played.lengths
            self.lowest = np.minimum(self.lowest, played.signals.min(0))
            self.highest = np.maximum(self.highest, played.signals.max(0))
        self.totals = np.concatenate([self.totals, totals.repeat(self.sampler.stride, axis=0)])
        self.lengths = np.concatenate([self.lengths, lengths.repeat(self.sampler.stride)])
        self.first_failure = self.first_failure or "".join(map(str, log.failures[:1])).rstrip(".")
        self.cut |= log.cut
