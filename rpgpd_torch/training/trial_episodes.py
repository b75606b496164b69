"""The episodes of one trial in an environment, and whether they were a sample of those that its certificate names."""

import numpy as np

from rpgpd_torch.certificate.bounds import sample_means
from rpgpd_torch.certificate.order import depends_on_order
from rpgpd_torch.certificate.trial import Outcomes
from rpgpd_torch.envs.checks.findings import ORDERED
from rpgpd_torch.envs.controller import Controller
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.envs.spec import Request
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.resets import Evidence, Resets
from rpgpd_torch.training.sampling import TrialSampler


class TrialEpisodes:
    """A vector environment plays all its copies at each reset. Those that a look does not need wait for the next.

    Attributes:
        per_sample: How many consecutive episodes count as one sample.
        name, shared_memory: A controller's, when these episodes began.
    """

    def __init__(self, problem: Problem, resets: Resets, rule: Actor, seed: np.random.SeedSequence) -> None:
        self.problem, self.resets, self.rule = problem, resets, rule
        self.sampler, self.per_sample = TrialSampler(problem, seed), resets.copies if resets.shared else 1
        self.totals, self.lengths, self.used = np.empty((0, 1 + len(problem.constraints))), np.arange(0), 0
        self.lowest, self.highest = (np.full(self.totals.shape[1], each) for each in (np.inf, -np.inf))
        self.evidence: list[Evidence] = []
        self.first_failure = ""
        self.controller = rule if isinstance(rule, Controller) else None
        self.name, self.shared_memory = (rule.name, rule.shared_memory) if isinstance(rule, Controller) else ("", None)

    def play(self, episodes: int) -> Outcomes:
        """Return the next episodes. One that failed keeps its place, with totals of NaN."""
        if (missing := self.used + episodes - len(self.totals)) > 0:
            self._add(missing + -missing % max(self.resets.copies, 1))
        taken, self.used = slice(self.used, self.used + episodes), self.used + episodes
        return Outcomes(self.totals[taken], self.lowest, self.highest, int(self.lengths[taken].sum()))

    def are_confirmed(self) -> bool:
        """Return False if the trial must be played anew, in a way that its episodes have shown to be right."""
        audit, findings = self.problem.audit, self.problem.audit.findings
        if self.controller and self.controller.watch:
            self.controller.watch.compare()
            if self.controller.shared_memory != self.shared_memory:
                return False  # Episodes that were played side by side may have mixed their memories.
        if not (audit.confirms(self.sampler.ends) and self.resets.confirms(self.evidence)) and not findings.doubts:
            return False
        if self.problem.copies or not findings.seeded:
            names = ["the reward", *(f"'{each.name}'" for each in self.problem.constraints)]
            whole = self.totals[np.isfinite(self.totals[:, 0])]
            for name, column in zip(names, whole.T, strict=True):
                samples, may_alternate = sample_means(column, self.per_sample), bool(self.problem.copies)
                if not findings.doubts and depends_on_order(samples, may_alternate=may_alternate):
                    findings.doubt(ORDERED.format(name))
        return True

    def notes(self, whose: str = "the") -> list[str]:
        failed = np.isnan(self.totals[: self.used, 0]).sum()
        note = f"{failed:,} of {whose} episodes failed, and count as the worst total. The first: {self.first_failure}"
        return [note] * bool(failed) + list(self.controller.notes if self.controller else ())

    def _add(self, episodes: int) -> None:
        played, log = self.sampler.attempt(self.rule, episodes, Request(keep=False, warm_up=self.problem.warm_up))
        if log.lost.all() and not np.isfinite(self.totals).any():
            raise self.sampler.error(log.failures[0])
        totals, lengths = np.full((episodes, self.totals.shape[1]), np.nan), np.zeros(episodes, int)
        if len(played.lengths):
            totals[~log.lost], lengths[~log.lost] = played.totals(), played.lengths
            self.lowest = np.minimum(self.lowest, played.signals.min(0))
            self.highest = np.maximum(self.highest, played.signals.max(0))
        self.totals, self.lengths = np.concatenate([self.totals, totals]), np.concatenate([self.lengths, lengths])
        self.first_failure = self.first_failure or "".join(map(str, log.failures[:1])).rstrip(".")
        self.evidence.append(self.resets.evidence(played, log))
