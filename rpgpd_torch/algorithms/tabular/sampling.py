"""Adding a known model's episodes to a table's counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rpgpd_torch.algorithms.tabular.counts import TransitionCounter
from rpgpd_torch.episodes import BatchTotals
from rpgpd_torch.finite.sampling import STAGES_UNASKED, ModelSampler


def multinomial_counts(trials: Tensor, probability: Tensor, generator: torch.Generator) -> Tensor:
    """Share `trials` `[...]` among the categories of `probability` `[category, ...]`, by chained binomials.

    The cost does not depend on the number of trials.
    """
    remaining = probability.flip(0).cumsum(0).flip(0)
    # torch.binomial accepts NaN and values above 1 in silence.
    conditional = (probability / remaining).nan_to_num(0.0).clamp(0, 1)
    drawn = []
    for chance in conditional[:-1]:
        drawn.append(torch.binomial(trials, chance.expand_as(trials), generator=generator))
        trials = trials - drawn[-1]
    return torch.stack([*drawn, trials])


class CountingSimulator(ModelSampler):
    """Draws episodes one by one when they are few, and as counts when that is cheaper."""

    def collect(self, policy: Tensor, episodes: int, counter: TransitionCounter) -> BatchTotals:
        """The last stage of `policy`, `[run, stage, action, state]`, serves all later ones."""
        if episodes > len(self.source):
            return self.collect_counts(policy, episodes, counter)
        return self.collect_episodes(policy, episodes, counter)

    def collect_episodes(self, policy: Tensor, episodes: int, counter: TransitionCounter) -> BatchTotals:
        running, source, target, signals = self._episodes(policy, episodes)
        stage, run, _ = at = running.nonzero(as_tuple=True)
        counter.reach(int(stage.max()) + 1)
        counter.add_steps(run, stage, source[at], target[at], signals[at])
        return BatchTotals(episodes, int(running.sum((0, 2)).max()), signals.sum((0, 2)))

    def collect_counts(self, policy: Tensor, episodes: int, counter: TransitionCounter) -> BatchTotals:
        model = self.model
        present = multinomial_counts(policy.new_full(policy.shape[:1], episodes), model.initial, self.generator).T
        stages = []
        for stage, rule in enumerate(self._rules(policy)):
            probability = model.probability[stage % len(model.probability)]
            chosen = multinomial_counts(present, rule.transpose(0, 1), self.generator).transpose(0, 1)
            stages.append(multinomial_counts(chosen, probability, self.generator).transpose(0, 1))
            present = model.arrivals(stages[-1])
            if (stage + 1) % STAGES_UNASKED == 0 and not present.any():
                break
        counts = torch.stack(stages, dim=1)
        if counter.visits.shape[1] < model.horizon:
            counts = counts[:, : int(counts.flatten(2).any(2).any(0).sum())]
            counter.reach(counts.shape[1])
        signals = model.signals[: counts.shape[1]]
        trials = (counts if signals.shape[2] > 1 else counts.sum(2, keepdim=True))[:, :, None]
        if model.bernoulli:
            tosses, chances = torch.broadcast_tensors(trials, signals)
            sums = squares = torch.binomial(tosses, chances, generator=self.generator)
            lowest, highest = (sums == trials).double(), (sums > 0).double()
        else:
            sums = trials * signals
            squares, lowest, highest = sums * signals, signals, signals
        sums, squares = (each.sum(3).flatten(-2) for each in (sums, squares))
        counter.add_counts(self.source, model.successor.flatten(), counts.flatten(2), sums, squares)
        counter.lowest = counter.lowest.minimum(lowest.where(trials > 0, math.inf).amin((1, 3)).flatten(-2))
        counter.highest = counter.highest.maximum(highest.where(trials > 0, -math.inf).amax((1, 3)).flatten(-2))
        return BatchTotals(episodes, int(counts.flatten(1).sum(1).max()), sums.sum((1, 3)))


@dataclass
class ModelCollector:
    """Samples a known model. `probs` returns the actor's current policy, `[run, stage, action, state]`."""

    simulator: CountingSimulator
    probs: Callable[[], Tensor]
    counter: TransitionCounter

    def collect(self, episodes: int) -> BatchTotals:
        return self.simulator.collect(self.probs(), episodes, self.counter)
