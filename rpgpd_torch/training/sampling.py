"""A problem's samplers, which keep its accounts and pass on what its episodes show."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rpgpd_torch.data.sampler import Sampler
from rpgpd_torch.envs.checks.audit import Played
from rpgpd_torch.envs.controller import Controller
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.log import Failure, Log
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.envs.spec import Request
from rpgpd_torch.errors import extended
from rpgpd_torch.training.problem import Problem

# Beyond this share of failed episodes, or `skip_failures` if that is more, a trial or a check stops with their error.
TRIAL_FAILURES = 0.05

NOT_WHOLE = (
    "episodes go on beyond the horizon of {0.steps}, which was taken from the {0.source}, so only their beginnings are "
    "played. Give the horizon: the most steps in an episode"
)


class ProblemSampler(Sampler):
    """`record` is one of the methods of the problem's `Accounts`."""

    def __init__(
        self,
        problem: Problem,
        seed: np.random.SeedSequence,
        record: Callable[[Episodes, Log], None],
        may_fail: float = TRIAL_FAILURES,
    ) -> None:
        super().__init__(problem.player, problem.constraints, seed, max(may_fail, problem.settings.skip_failures))
        self.problem, self.record = problem, record

    def _play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request) -> tuple[Episodes, Log]:
        problem, findings = self.problem, self.problem.audit.findings
        played, log = self.player.play(rule, seeds, draws, request)
        self.record(played, log)
        for doubt in sorted(log.doubts):
            findings.doubt(doubt)
        if log.cut and not request.stages and problem.promises_whole_episodes:
            findings.doubt(NOT_WHOLE.format(problem.time))
        findings.announce()
        return played, log


class TrainingSampler(ProblemSampler):
    """`is_uneven` says whether a vector environment has timed out first episodes at different stages."""

    def __init__(self, problem: Problem, seed: np.random.SeedSequence) -> None:
        super().__init__(problem, seed, problem.accounts.add_training, may_fail=0.0)
        self.is_uneven = False

    def _play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request) -> tuple[Episodes, Log]:
        self.excused.update(self.problem.accounts.stopped_by)
        request = request._replace(warm_up=self.problem.warm_up, excused=frozenset(self.excused))
        played, log = super()._play(rule, seeds, draws, request)
        if played.slots is not None:
            self.is_uneven |= len(np.unique(played.lengths[~played.terminated & (played.slots[:, 1] == 0)])) > 1
        return played, log

    def error(self, failure: Failure) -> Exception:
        self.problem.accounts.stopped_by.append(failure.seed)
        advice = "Raise skip_failures" if self.may_fail else "Set skip_failures=0.01"
        return extended(
            super().error(failure),
            "If you resume the run, it goes on from its last checkpoint and skips this episode should it fail again. "
            f"{advice} to skip up to that share of all episodes.",
        )


class TrialSampler(ProblemSampler):
    """Keeps in `ends` the first and the latest episodes in full.

    One copy plays where that is safer: copies that ignore the seed cannot be shown to leave each other alone, and a
    number that builds up would be spread thinly over many.
    """

    def __init__(self, problem: Problem, seed: np.random.SeedSequence) -> None:
        super().__init__(problem, seed, problem.accounts.add_trial)
        findings = problem.audit.findings
        self.player = problem.player if findings.seeded else problem.pool
        self.width = 1 if findings.counters or not findings.seeded else None
        self.ends: list[Played] = []

    def _play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request) -> tuple[Episodes, Log]:
        given = rule.actions if isinstance(rule, Controller) else None
        play = partial(super()._play, rule, seeds, draws, request._replace(width=self.width))
        played, log = play()
        if len(played.lengths):
            self.ends[1:] = [Played(seeds[~log.lost], played, lambda: play()[0], given)]
        return played, log
