"""Training's rollouts: how many episodes each update gets, and whether the policy or a baseline acts in them."""

import math
import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.bank import FEWEST, Bank
from rpgpd_torch.algorithms.settings import MethodSettings, NetworkSettings
from rpgpd_torch.envs.actors import Controller, Rule
from rpgpd_torch.envs.reach import reseeded
from rpgpd_torch.envs.sampler import Sampler
from rpgpd_torch.episodes import BatchTotals, Episodes
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.controllers import NO_HISTORY
from rpgpd_torch.sources.checked_env import TrainingSampler
from rpgpd_torch.sources.simulator import Simulator
from rpgpd_torch.streams import Stream, stream

# The number of updates that an allowance is spread over, unless the user fixes the batch.
OFF_POLICY_UPDATES = 400
ON_POLICY_UPDATES = 200
# The batch when the allowance is itself a number of updates.
OFF_POLICY_EPISODES = 32
ON_POLICY_EPISODES = 1000
# The most steps in a network's batch. A long allowance gets more updates, not larger ones.
NEURAL_STEPS = 4000
# The first episodes of such a batch are so few that, at full length, they take this many times its steps.
OVERRUN = 4
# A vector environment steps all its copies anyway. So a network's batch has an episode for each, as long as that leaves
# this many updates, and is within this many steps, since it is held in memory.
FEWEST_UPDATES = 100
MOST_STEPS = 256_000
# A run that starts from another, or from a baseline, skips this much of its schedules, which would explore away
# what it was given.
HEAD_START = 0.4
# The share of an allowance that a baseline rolls out first, to be imitated, and the most steps that this takes.
IMITATED = 0.1
IMITATED_STEPS = 20_000
# While the policy is held back, the baseline rolls out this share of a batch before the bank is asked again.
TOP_UP = 1 / 8


@dataclass
class Spent:
    """Running counts of what training has used, and the mean length of the latest episodes."""

    steps: int = 0
    episodes: int = 0
    updates: int = 0
    latest_length: float = 0.0


@dataclass(frozen=True)
class Allowance:
    """What one call to `learn` may spend: `amount` more of `unit`, counted from `start`.

    Episodes are whole, and steps are never overspent.

    Attributes:
        head_start: The time in the schedules at which it begins. They end at 1.
        copies: Of a vector environment that is stepped as a whole; else 0.
    """

    unit: str
    amount: int
    start: int
    settings: MethodSettings
    head_start: float
    copies: int

    @property
    def most_steps(self) -> int:
        return self.amount if self.unit == "steps" else self._episodes * self.settings.horizon

    @property
    def is_sized_by_length(self) -> bool:
        """Whether a batch is meant to have a number of steps, and can be collected a few episodes at a time."""
        is_free = not (self.settings.episodes_per_update or self.copies)
        return self.unit == "steps" and is_free and isinstance(self.settings, NetworkSettings)

    def progress(self, spent: Spent) -> float:
        return self._used(spent) / self.amount

    def time(self, spent: Spent) -> float:
        """Return where the schedules stand."""
        return self.head_start + (1 - self.head_start) * self.progress(spent)

    def affordable(self, spent: Spent) -> float:
        """Return how many more episodes are sure to fit."""
        left = self.amount - self._used(spent)
        if self.unit == "updates":
            return math.inf if left > 0 else 0
        return left // self.settings.horizon if self.unit == "steps" else left

    def batches(self) -> float:
        """Return about how many updates it holds, if its episodes are of full length."""
        if self.unit == "updates":
            return self.amount
        episodes = self.amount / self.settings.horizon if self.unit == "steps" else self.amount
        return episodes / (self.settings.episodes_per_update or math.ceil(episodes / ON_POLICY_UPDATES))

    def first_batch(self, spent: Spent) -> int:
        """Return the number of a baseline's episodes that should be imitated, by their length so far."""
        length = self._mean_length(spent)
        episodes = self.amount * (1 / length) if self.unit == "steps" else self._episodes
        return math.ceil(min(IMITATED * episodes, IMITATED_STEPS / length))

    def batch(self, spent: Spent) -> int:
        """Return the number of episodes that the next update should have."""
        settings, is_neural = self.settings, isinstance(self.settings, NetworkSettings)
        if settings.episodes_per_update:
            return settings.episodes_per_update
        if self.unit == "updates":
            return ON_POLICY_EPISODES if settings.on_policy and not is_neural else OFF_POLICY_EPISODES
        length = spent.latest_length if is_neural and spent.episodes else self._mean_length(spent)
        per_episode = length if self.unit == "steps" else 1.0
        in_all, left = self.amount / per_episode, (self.amount - self._used(spent)) / per_episode
        wanted = in_all / (ON_POLICY_UPDATES if settings.on_policy or is_neural else OFF_POLICY_UPDATES)
        if is_neural:
            wanted = max(min(wanted, NEURAL_STEPS / length), 1)
        if is_neural and self.copies:
            for_all_copies = math.ceil(wanted / self.copies) * self.copies
            wanted = max(wanted, min(for_all_copies, in_all / FEWEST_UPDATES, MOST_STEPS / length))
        # A sliver left over for the last update would make the last policy the noisiest.
        return math.ceil(2 * left if left < 1.5 * wanted else wanted)

    @property
    def _episodes(self) -> int:
        """The episodes of an allowance that is not in steps."""
        if self.unit == "episodes":
            return self.amount
        return self.amount * (self.settings.episodes_per_update or OFF_POLICY_EPISODES)

    def _used(self, spent: Spent) -> int:
        return getattr(spent, self.unit) - self.start

    def _mean_length(self, spent: Spent) -> float:
        return spent.steps / spent.episodes if spent.episodes else self.settings.horizon


def between(ends: tuple[float, float], share: float) -> float:
    """Run geometrically from the first end to the last, as `share` goes from 0 to 1."""
    first, last = ends
    return first * (last / first) ** min(max(share, 0.0), 1.0)


class Collector(Protocol):
    def collect(self, episodes: int) -> BatchTotals:
        """Roll out the policy of each run for that many episodes, and add them to the replay."""


@dataclass
class EnvironmentCollector:
    """Really steps environments. `rule` returns the current policy, and `store` adds episodes to the replay."""

    sampler: Sampler
    rule: Callable[[], Rule]
    store: Callable[[Episodes], None]
    device: torch.device

    def collect(self, episodes: int) -> BatchTotals:
        return self.totals(self.roll_out(episodes))

    def roll_out(self, episodes: int) -> Episodes:
        played = self.sampler.roll_out(self.rule(), episodes, keep=True)
        self.store(played)
        return played

    def totals(self, played: Episodes) -> BatchTotals:
        def summed(by_step: np.ndarray) -> Tensor:
            return torch.as_tensor(by_step.sum(0, keepdims=True), device=self.device)

        spec = self.sampler.runner.spec
        pers = summed(spec.lowering.pers(played)) if spec.lowering else None
        return BatchTotals(len(played.lengths), len(played.actions), summed(spec.counted(played).signals), pers)


class Baseline:
    """The user's controller. It acts first, to be imitated, and later whenever `overspend` holds the policy back.

    Args:
        collector: The policy's. The baseline's episodes have seeds of their own.
        store: Adds them to the replay.

    Attributes:
        episodes: How many it has rolled out in training.
    """

    def __init__(
        self, given: Any, problem: Simulator, collector: EnvironmentCollector, store: Callable[[Episodes], None]
    ) -> None:
        seed = stream(problem.settings.seed, Stream.BASELINE)
        self.problem, self.collector, self.store = problem, collector, store
        self.controller: Controller = problem.controller(given, "baseline", seed)
        self.bank: Bank | None = None
        if problem.settings.overspend:
            if problem.copies:
                raise InputError(
                    "overspend counts every episode, but a vector environment also steps the copies that are idle. "
                    "Pass a function that makes one environment, or drop overspend."
                )
            self.bank = Bank(problem.constraints, problem.settings.overspend)
            problem.audit.controller = self.controller
        self.sampler = TrainingSampler(problem.require_env(), seed)
        self.episodes = 0
        self._has_tried_memory = False

    def is_imitated(self, update: int) -> bool:
        """Whether that update imitates it. The first does, unless the run begins with an earlier run's policy."""
        return update == 1 and self.problem.settings.start_from is None

    def collect(self, most: int, wanted: int, update: int) -> tuple[BatchTotals, bool]:
        """Collect up to `most` episodes of a batch of `wanted`. Return their totals, and whether the policy acted."""
        if self.is_imitated(update):
            return self._roll_out(most), False
        if self.bank is None:
            return self.collector.collect(most), True
        # An episode that has once stopped the run is replaced by another if it fails again, and both spend.
        accounts = self.problem.accounts
        spare, skipped = len(set(accounts.stopped_by)), accounts.skipped_episodes
        if (affordable := int(min(most, self.bank.affordable() - spare))) <= 0:
            return self._roll_out(min(most, max(math.ceil(TOP_UP * wanted), FEWEST - self.episodes))), False
        with self.bank.at_risk(affordable + spare):
            played = self.collector.roll_out(affordable)
        self.bank.add_lost(accounts.skipped_episodes - skipped)
        self._charge(self.bank, played, of_baseline=False)
        return self.collector.totals(played), True

    def figures(self) -> dict[str, Any]:
        """Return what a summary shows."""
        return {"baseline_episodes": self.episodes} | ({"overspend": self.bank.figures()} if self.bank else {})

    def warn_if_alone(self, episodes: int) -> None:
        """Tell the user if, of that many in all, the policy has had next to none."""
        if self.bank and self.episodes > max(0.9 * episodes, FEWEST):
            warnings.warn(
                f"overspend let the learner play only {episodes - self.episodes:,} of {episodes:,} episodes. It plays "
                "when the baseline has saved enough for the worst episode: train for longer, narrow the episode_range, "
                "or give a baseline that spends less.",
                stacklevel=1,
            )

    def _roll_out(self, episodes: int) -> BatchTotals:
        # A baseline that is random then does the same after a resume.
        with reseeded(self.controller.generators, int(self.sampler.choices.integers(2**31))):
            played = self.sampler.roll_out(self.controller, episodes, keep=True)
            self._warn_of_memory()
        played = replace(played, actions=self.controller.actions.learnt.nearest(played.actions))
        self.store(played)
        if self.bank is not None:
            if not self.episodes:
                for each in self.problem.checked:
                    self._charge(self.bank, each, of_baseline=False)
            self._charge(self.bank, played, of_baseline=True)
            self.bank.require_sound_baseline(self.controller.name)
        self.episodes += episodes
        return self.collector.totals(played)

    def _warn_of_memory(self) -> None:
        """Once there are two episodes to compare, tell of a baseline with memory that the policy lacks."""
        if self.problem.history == 1 and self.sampler.asked > 1 and not self._has_tried_memory:
            self._has_tried_memory = True
            if self.controller.remembers():
                warnings.warn(f"{NO_HISTORY.format(self.controller.name)}.", stacklevel=1)

    def _charge(self, bank: Bank, played: Episodes, *, of_baseline: bool) -> None:
        bank.add(self.problem.spec.counted(played).totals()[:, 1:], of_baseline=of_baseline)


def collect_batch(
    collector: Collector, baseline: Baseline | None, allowance: Allowance, spent: Spent
) -> tuple[BatchTotals, BatchTotals | None]:
    """Collect an update's batch, and count both as `spent`. Return the batch, and the policy's own part of it.

    It comes in several parts if episodes of full length could overspend the allowance. A network's episodes can also
    get a hundred times longer at once, as when a robot first stands. So its batch ends early if its first ones do.
    """
    wanted, update, collected, start = allowance.batch(spent), spent.updates + 1, 0, spent.steps
    most_steps = first = math.inf
    if allowance.is_sized_by_length and spent.latest_length:
        most_steps = OVERRUN * wanted * spent.latest_length
        first = math.ceil(most_steps / allowance.settings.horizon)
    parts: list[BatchTotals] = []
    own_parts: list[BatchTotals] = []
    while True:
        if baseline and baseline.is_imitated(update):
            wanted, most_steps, first = allowance.first_batch(spent), math.inf, math.inf
        episodes = int(min(wanted - collected, allowance.affordable(spent), max(first, 3 * collected)))
        if episodes <= 0 or spent.steps - start > most_steps / 2:
            break
        part, is_own = baseline.collect(episodes, wanted, update) if baseline else (collector.collect(episodes), True)
        parts.append(part)
        if is_own:
            own_parts.append(part)
        spent.steps += part.steps
        spent.episodes += part.episodes
        collected += part.episodes
    batch, own = reduce(operator.add, parts), reduce(operator.add, own_parts) if own_parts else None
    spent.updates, spent.latest_length = update, (own or batch).steps / (own or batch).episodes
    return batch, own
