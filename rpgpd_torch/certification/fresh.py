"""The episodes of one trial in an environment, and whether they were a sample of those that its certificate names."""

from functools import partial

import numpy as np
from gymnasium.vector import AutoresetMode
from scipy import stats

from rpgpd_torch.certification.bounds import sample_means
from rpgpd_torch.certification.trial import Outcomes
from rpgpd_torch.checks.order import depends_on_order
from rpgpd_torch.checks.recall import MEMORY, OwnController
from rpgpd_torch.envs.actors import Actor, Controller, Replay, Request, copies_at_once
from rpgpd_torch.envs.adapters import autoreset_mode, is_batched_simulator, resets_itself
from rpgpd_torch.envs.findings import FIRSTS_UNKNOWN, ORDERED, SHORT_FIRSTS
from rpgpd_torch.envs.reach import is_own
from rpgpd_torch.envs.wrappers import layers
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.sources.simulator import Problem, ProblemSampler, TrialSampler
from rpgpd_torch.streams import Stream, stream

# The fewest and the most first episodes that are compared with second ones.
FEWEST_COMPARED, MOST_COMPARED = 64, 256
# A sound simulator's first episodes are passed over with about this chance, which costs it time.
CHANCE = 5e-4

# How many episodes are played again in the environment, for a controller that looks into it.
REPLAYS = 8


class Resets:
    """What is known of a vector environment's resets.

    Attributes:
        are_seeded_apart: Whether the copies are ordinary environments, with only a library's code around them.
        examined: How many resets have had their first episodes compared with the second.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.examined, env = problem, 0, problem.sample
        self.is_batched = bool(problem.copies) and is_batched_simulator(env)
        self.are_seeded_apart = not self.is_batched and not any(is_own(type(each).__module__) for each in layers(env))

    def copies(self, rule: Actor) -> int:
        """Return how many episodes of this actor a reset starts."""
        return copies_at_once(rule, self.problem.spec.at_once(max(self.problem.copies, 1)), self.problem.horizon)

    def per_sample(self, rule: Actor) -> int:
        """Return how many episodes are one sample. No trial could rule out a rare draw that the copies share."""
        problem = self.problem
        are_independent = self.are_seeded_apart and problem.audit.findings.seeded
        return 1 if problem.settings.independent_copies or are_independent else self.copies(rule)

    def compare_firsts(self, rule: Actor, episodes: int = MOST_COMPARED) -> None:
        """See whether a copy's first episode is shorter than the one that the simulator itself starts after it."""
        problem, env, copies = self.problem, self.problem.sample, self.copies(rule)
        if problem.warm_up or not self.is_batched or autoreset_mode(env) == AutoresetMode.DISABLED:
            return
        seed = stream(problem.settings.seed, Stream.CHECKING, self.examined)
        sampler, request = ProblemSampler(problem, seed, problem.accounts.add_check), Request(keep=False, chain=True)
        sampler.warns, resets = False, -(-min(max(episodes, FEWEST_COMPARED), MOST_COMPARED) // copies)
        played = Episodes.join([sampler.attempt(rule, 2 * copies, request)[0] for _ in range(resets)])
        self.examined += resets
        if played.slots is not None and firsts_are_shorter(played.lengths, ~played.terminated, played.slots[:, 1] == 0):
            problem.warm_up = resets_itself(env)
            if problem.warm_up:
                problem.audit.findings.note(SHORT_FIRSTS)
            else:
                problem.audit.findings.doubt(FIRSTS_UNKNOWN)


def firsts_are_shorter(lengths: np.ndarray, truncated: np.ndarray, is_first: np.ndarray) -> bool:
    """Whether the first episodes after a reset end sooner than later ones, or are more often timed out early."""
    early = truncated & (lengths < lengths.max())
    return bool(is_first.any() and not is_first.all()) and any(
        np.ptp(each) and stats.mannwhitneyu(each[is_first], each[~is_first], alternative="greater").pvalue < CHANCE
        for each in (-lengths, 1 * early)
    )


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
