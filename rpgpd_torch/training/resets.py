"""Showing that the episodes which one reset of a vector environment starts are whole, and independent of each other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from rpgpd_torch.certificate.independence import firsts_are_shorter, shares_a_draw
from rpgpd_torch.envs.adapters.vector import autoreset_mode, is_batched_simulator, resets_itself
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.layers import layers
from rpgpd_torch.envs.log import Log
from rpgpd_torch.envs.reach import is_own
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.envs.spec import Request
from rpgpd_torch.streams import Stream, stream
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.sampling import ProblemSampler

# A shared draw shows, 19 times in 20, if it matters in at least 3 of the resets that are examined. Whole episodes get
# this many calls of step(), from a number of resets within these bounds.
CALLS, WHOLE_RESETS = 8192, (8, 512)
# If that is fewer than this many resets, so many also play their first stages.
LEAST_RESETS, FIRST_STAGES = 128, 32
# First episodes are compared with second ones until there are this many, or there have been this many resets.
COMPARED, COMPARING_RESETS = 256, 16

SHARED_DRAW = (
    "the copies of the vector environment share a random draw, so the {:,} episodes of one reset are not independent, "
    "and count as one sample. Draw it for each copy, or use fewer copies"
)
SHORT_FIRSTS = "the simulator shortens its first episodes after a reset, so each copy's first is passed over"
FIRSTS_UNKNOWN = (
    "the simulator seems to shorten its first episodes after a reset, and whole ones cannot be played instead. State "
    "its metadata['autoreset_mode'], and make the horizon its time limit"
)


class Evidence(NamedTuple):
    """What some whole resets came to.

    Attributes:
        figures: For each reset with an episode left, `[copy, figure]`: totals, length and first observation, or NaN.
        shortest, cut: The fewest steps of an episode, and whether the horizon stopped any.
    """

    figures: list[np.ndarray]
    shortest: float
    cut: bool


class Resets:
    """What is known of a vector environment's resets. The evidence is played by the policy that it is to speak for.

    Attributes:
        copies: How many episodes a reset starts; 0 unless this is a vector environment.
        shared: Whether they have been seen to share a draw.
        examined: What the latest evidence was gathered for, and from how many resets.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.copies, self.shared = (
            problem,
            min(problem.spec.at_once(problem.copies), problem.copies),
            False,
        )
        self.examined: tuple[Any, int] = None, 0
        self.samplers = 0

    def examine(self, rule: Actor, subject: Any, episodes: int) -> None:
        """Gather the evidence for a trial of at most that many episodes, unless the same `subject` already has it."""
        problem, horizon = self.problem, self.problem.horizon
        if not self.copies or not problem.constraints or problem.audit.findings.doubts:
            return
        # Ordinary environments under a library's wrappers have a seed each. The trial's own resets still test them.
        if not is_batched_simulator(problem.sample) and not any(
            is_own(type(each).__module__) for each in layers(problem.sample)
        ):
            return
        fewest, most = WHOLE_RESETS
        whole = min(max(CALLS // horizon, fewest), most if self.copies > 1 else fewest, episodes)
        short = min(LEAST_RESETS, episodes) if self.copies > 1 else 0
        if self.examined[0] == subject and self.examined[1] >= max(whole, short):
            return
        if min(each.shortest for each in self._survey(rule, whole, None)) < horizon:
            self.compare_firsts(rule)
        if whole < short and not self.shared:
            self._survey(rule, short, FIRST_STAGES)
        self.examined = subject, max(whole, short)

    def compare_firsts(self, rule: Actor) -> None:
        """See whether a copy's first episode is shorter than the one that the simulator itself starts after it."""
        problem, env = self.problem, self.problem.sample
        if problem.warm_up or not is_batched_simulator(env) or autoreset_mode(env) == AutoresetMode.DISABLED:
            return
        sampler, resets = self._sampler(), min(-(-COMPARED // self.copies), COMPARING_RESETS)
        request = Request(keep=False, chain=True)
        played = Episodes.join([sampler.attempt(rule, 2 * self.copies, request)[0] for _ in range(resets)])
        if played.slots is not None and firsts_are_shorter(played.lengths, ~played.terminated, played.slots[:, 1] == 0):
            problem.warm_up = resets_itself(env)
            if problem.warm_up:
                problem.audit.findings.note(SHORT_FIRSTS)
            else:
                problem.audit.findings.doubt(FIRSTS_UNKNOWN)

    def confirms(self, trial: Sequence[Evidence]) -> bool:
        """Judge a trial's own episodes. Return False if it must be played anew, with a reset as one sample."""
        problem = self.problem
        # Where the horizon stops a first episode, it stands in for the second, which favours those that last.
        if problem.warm_up and any(each.cut for each in trial):
            problem.audit.findings.doubt(FIRSTS_UNKNOWN)
        return self.shared or not self._finds_sharing(trial)

    def conclude(self) -> None:
        """Tell of a shared draw. A fault that voids the guarantee may look like one, and then says more."""
        findings = self.problem.audit.findings
        if self.shared and not findings.doubts:
            findings.note(SHARED_DRAW.format(self.copies))
            findings.announce()

    def evidence(self, played: Episodes, log: Log) -> Evidence:
        tables = []
        if (
            self.copies > 1
            and self.problem.constraints
            and played.slots is not None
            and played.first_observations is not None
        ):
            figures = np.column_stack([played.totals(), played.lengths, played.first_observations])
            table = np.full((len(log.lost) // self.copies, self.copies, figures.shape[1]), np.nan)
            table[np.flatnonzero(~log.lost) // self.copies, played.slots[:, 0]] = figures
            tables = list(table)
        return Evidence(tables, played.lengths.min(initial=self.problem.horizon), log.cut)

    def _survey(self, rule: Actor, resets: int, stages: int | None) -> list[Evidence]:
        """It stops early for a common draw, which shows in a few resets."""
        sampler, request, seen = self._sampler(), Request(keep=False, stages=stages), []
        for count in range(1, resets + 1):
            seen.append(self.evidence(*sampler.attempt(rule, self.copies, request)))
            if count in (2 * WHOLE_RESETS[0], resets) and self._finds_sharing(seen):
                break
        return seen

    def _finds_sharing(self, seen: Sequence[Evidence]) -> bool:
        tables = [table for each in seen for table in each.figures][-WHOLE_RESETS[1] :]
        if not self.shared and len(tables) > 1:
            # An observation near 0 has no size of its own to measure its jitter by.
            units = np.arange(tables[0].shape[1]) > 1 + len(self.problem.constraints)
            self.shared = shares_a_draw(np.stack(tables), 1.0 * units)
        return self.shared

    def _sampler(self) -> ProblemSampler:
        self.samplers += 1
        seed = stream(self.problem.settings.seed, Stream.CHECKING, self.samplers)
        sampler = ProblemSampler(self.problem, seed, self.problem.accounts.add_check)
        sampler.warns = False
        return sampler
