"""What one reset of a vector environment is worth as evidence, and whether the episodes that it starts are whole."""

import numpy as np
from gymnasium.vector import AutoresetMode
from scipy import stats

from rpgpd_torch.envs.adapters.vector import autoreset_mode, is_batched_simulator, resets_itself
from rpgpd_torch.envs.checks.findings import FIRSTS_UNKNOWN, SHORT_FIRSTS
from rpgpd_torch.envs.controller import copies_at_once
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.layers import layers
from rpgpd_torch.envs.reach import is_own
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.envs.spec import Request
from rpgpd_torch.streams import Stream, stream
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.sampling import ProblemSampler

# The fewest and the most first episodes that are compared with second ones.
FEWEST_COMPARED, MOST_COMPARED = 64, 256
# A sound simulator's first episodes are passed over with about this chance, which costs it time.
CHANCE = 5e-4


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
