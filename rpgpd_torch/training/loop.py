"""The training loop: Algorithm 1 of the paper. A table and a network each fill in its steps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import torch

from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.training.allowance import Allowance, Spent
from rpgpd_torch.training.metrics import Figures

Evaluation = TypeVar("Evaluation")
Prices = TypeVar("Prices")


class Collector(Protocol):
    def collect(self, episodes: int) -> BatchTotals:
        """Play that many episodes with the actor in each run, and add them to the replay."""


@dataclass(kw_only=True)
class Loop(ABC, Generic[Evaluation, Prices]):
    """`time` is where the schedules stand, from 0 to 1.

    Attributes:
        differentiates: Whether any part uses autograd. Without its bookkeeping, small tensors are a fifth faster.
    """

    collector: Collector
    differentiates: bool = True
    spent: Spent = field(default_factory=Spent)

    def run(self, allowance: Allowance) -> Iterator[Figures]:
        while allowance.affordable(self.spent):
            yield self.update(allowance)

    def update(self, allowance: Allowance) -> Figures:
        """Lines 4 to 7. The dual step comes before the actor's, so that a look-ahead can price it."""
        time = allowance.time(self.spent)
        with torch.no_grad() if self.differentiates else torch.inference_mode():
            self.begin_update(time)
            batch = self._play(allowance)
            self.spent.updates += 1
            evaluation = self.evaluate(batch, time, allowance.time(self.spent) - time)
            prices = self.update_dual(evaluation)
            return self.update_actor(evaluation, prices)

    @abstractmethod
    def begin_update(self, time: float) -> None:
        """Get ready for line 4, in which a batch of episodes is played."""

    @abstractmethod
    def evaluate(self, batch: BatchTotals, time: float, share: float) -> Evaluation:
        """Line 5: evaluate the policy that played the `batch`, which took that `share` of the time."""

    @abstractmethod
    def update_dual(self, evaluation: Evaluation) -> Prices:
        """Line 7: a damped step of the multipliers along the constraints' gaps."""

    @abstractmethod
    def update_actor(self, evaluation: Evaluation, prices: Prices) -> Figures:
        """Line 6: ActorFit."""

    def _play(self, allowance: Allowance) -> BatchTotals:
        """A batch is played in several goes if episodes of full length could overspend the allowance."""
        spent, wanted, batches = self.spent, allowance.batch(self.spent), []
        while episodes := int(min(wanted, allowance.affordable(spent))):
            batches.append(self.collector.collect(episodes))
            spent.steps += batches[-1].steps
            spent.episodes += episodes
            wanted -= episodes
        batch = sum(batches[1:], batches[0])
        spent.latest_length = batch.steps / batch.episodes
        return batch
