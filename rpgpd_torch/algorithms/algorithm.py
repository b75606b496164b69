"""The training loop: Algorithm 1 of the paper. A table and a network each fill in its steps."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Generic, Protocol, TypeVar

import torch

from rpgpd_torch.algorithms.allowance import Allowance, Spent
from rpgpd_torch.algorithms.metrics import Figures
from rpgpd_torch.algorithms.rollouts import Baseline
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.config.schema import Amount
from rpgpd_torch.episodes import BatchTotals

Evaluation = TypeVar("Evaluation")
Prices = TypeVar("Prices")


class Collector(Protocol):
    def collect(self, episodes: int) -> BatchTotals:
        """Play that many episodes with the actor in each run, and add them to the replay."""


@dataclass(kw_only=True)
class Loop(ABC, Generic[Evaluation, Prices]):
    """`time` is where the schedules stand, from 0 to 1.

    Attributes:
        collector: None where nothing is played.
        upkeep: What is called after each update.
        differentiates: Whether any part uses autograd. Without its bookkeeping, small tensors are a fifth faster.
    """

    collector: Collector | None
    differentiates: bool = True
    spent: Spent = field(default_factory=Spent)
    baseline: Baseline | None = None
    upkeep: list[Callable[[], None]] = field(default_factory=list)

    @property
    def own_amount(self) -> Amount | None:
        """How much it trains unless it is told otherwise, if it has no steps or episodes to count."""
        return None

    def figures(self) -> dict[str, Any]:
        """Return what it adds to a run's summary."""
        return self.baseline.figures() if self.baseline else {}

    def annotated(self, certificate: Certificate, names: Collection[str]) -> Certificate:
        """Add what it knows of its policy to that policy's certificate. It was trained under these constraints."""
        return certificate

    def update(self, allowance: Allowance) -> Figures:
        """Lines 4 to 7. The dual step comes before the actor's, so that a look-ahead can price it."""
        time = allowance.time(self.spent)
        with torch.no_grad() if self.differentiates else torch.inference_mode():
            self.begin_update(time)
            imitates = self.baseline is not None and self.baseline.is_imitated and not self.spent.updates
            batch, own = self._play(allowance, imitates)
            self.spent.updates += 1
            if self.baseline and self.baseline.episodes == self.spent.episodes:
                return self.take_in(batch, imitates)
            evaluation = self.evaluate(batch, own, time, allowance.time(self.spent) - time)
            prices = self.update_dual(evaluation)
            return self.update_actor(evaluation, prices)

    @abstractmethod
    def begin_update(self, time: float) -> None:
        """Get ready for line 4, in which a batch of episodes is played."""

    @abstractmethod
    def evaluate(self, batch: BatchTotals, own: BatchTotals | None, time: float, share: float) -> Evaluation:
        """Line 5: evaluate the policy. It played its `own` part of the `batch`, which took that `share` of the time."""

    @abstractmethod
    def update_dual(self, evaluation: Evaluation) -> Prices:
        """Line 7: a damped step of the multipliers along the constraints' gaps."""

    @abstractmethod
    def update_actor(self, evaluation: Evaluation, prices: Prices) -> Figures:
        """Line 6: ActorFit."""

    @abstractmethod
    def take_in(self, batch: BatchTotals, imitates: bool) -> Figures:
        """Keep a baseline's batch from before the policy has played. If it `imitates`, take up the baseline's ways."""

    def _play(self, allowance: Allowance, imitates: bool) -> tuple[BatchTotals, BatchTotals | None]:
        """Return the batch, and the part of it that the policy played.

        It is played in several goes if episodes of full length could overspend the allowance.
        """
        spent, wanted, played, own = self.spent, allowance.batch(self.spent), 0, list[BatchTotals]()
        batches = own.copy()
        while True:
            wanted = allowance.first_batch(spent) if imitates else wanted
            if (episodes := int(min(wanted - played, allowance.affordable(spent)))) <= 0:
                break
            if self.baseline is None:
                assert self.collector is not None
                part, is_own = self.collector.collect(episodes), True
            else:
                part, is_own = self.baseline.collect(episodes, wanted, imitates=imitates)
            batches.append(part)
            own += [part] * is_own
            spent.steps, spent.episodes = spent.steps + part.steps, spent.episodes + part.episodes
            played += part.episodes
        batch, own_batch = reduce(operator.add, batches), reduce(operator.add, own) if own else None
        spent.latest_length = (own_batch or batch).steps / (own_batch or batch).episodes
        return batch, own_batch
