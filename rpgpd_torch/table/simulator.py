"""Sampling a known model with tensors, for many independent runs at once."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, repeat

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.envs.model import Model
from rpgpd_torch.streams import torch_generator
from rpgpd_torch.table.counts import TransitionCounter

# Whether all episodes are over is asked once in this many stages, since on a device asking waits for it.
STAGES_UNASKED = 128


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


class Simulator:
    """Draws episodes one by one when they are few, and as counts when that is cheaper."""

    def __init__(self, model: Model, seed: np.random.SeedSequence) -> None:
        self.model = model
        device = model.initial.device
        self.generator = torch_generator(seed, device)
        outcomes = len(model.successor)
        self.source = torch.arange(model.actions * model.states, device=device).repeat(outcomes)
        self.thresholds = model.by_stage(
            rearrange(model.probability.cumsum(1), "stage outcome action state -> stage (action state) outcome")
        )
        signals = model.signals.expand(-1, -1, outcomes, -1, -1)
        self.signals = model.by_stage(rearrange(signals, "stage signal ... -> stage (...) signal"))

    def collect(self, policy: Tensor, episodes: int, counter: TransitionCounter) -> BatchTotals:
        """The last stage of `policy`, `[run, stage, action, state]`, serves all later ones."""
        if episodes > len(self.source):
            return self.collect_counts(policy, episodes, counter)
        return self.collect_episodes(policy, episodes, counter)

    def play(self, policy: Tensor, episodes: int) -> tuple[np.ndarray, int]:
        """Return the first run's signals `[stage, episode, signal]`, 0 after an episode's end, and its steps."""
        running, _, _, signals = self._episodes(policy, episodes)
        return signals[:, 0].cpu().numpy(), int(running[:, 0].sum())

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
        counter.add_extremes(
            torch.where(trials > 0, lowest, math.inf).amin((1, 3)).flatten(-2),
            torch.where(trials > 0, highest, -math.inf).amax((1, 3)).flatten(-2),
        )
        return BatchTotals(episodes, int(counts.flatten(1).sum(1).max()), sums.sum((1, 3)))

    def _episodes(self, policy: Tensor, episodes: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return whether each step happened, its pair, its target and its signals: `[stage, run, episode]`."""
        model, shape = self.model, (len(policy), episodes)
        state = torch.multinomial(model.initial.expand(len(policy), -1), episodes, True, generator=self.generator)
        running = torch.ones_like(state, dtype=torch.bool)
        steps = []
        for stage, rule in enumerate(self._rules(policy)):
            first, second = self._uniform((2, *shape))
            chances = rule.gather(2, state[:, None].expand(-1, model.actions - 1, -1))
            source = (chances.cumsum(1) <= first[:, None]).sum(1) * model.states + state
            outcome = (self.thresholds[stage][source][..., :-1] <= second[..., None]).sum(-1)
            edge = outcome * (model.actions * model.states) + source
            target = model.successor.take(edge)
            steps.append((running, source, target, self.signals[stage][edge]))
            running = running & (target < model.states)
            state = target.clamp(max=model.states - 1)
            if (stage + 1) % STAGES_UNASKED == 0 and not running.any():
                break
        running, source, target, signals = (torch.stack(each) for each in zip(*steps, strict=True))
        if model.bernoulli:
            signals = (self._uniform(signals.shape) < signals).double()
        return running, source, target, signals * running[..., None]

    def _rules(self, policy: Tensor) -> Iterator[Tensor]:
        return islice(chain(policy.unbind(1), repeat(policy[:, -1])), self.model.horizon)

    def _uniform(self, shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.source.device)


@dataclass
class ModelCollector:
    """Samples a known model. `probs` returns the actor's current policy, `[run, stage, action, state]`."""

    simulator: Simulator
    probs: Callable[[], Tensor]
    counter: TransitionCounter

    def collect(self, episodes: int) -> BatchTotals:
        return self.simulator.collect(self.probs(), episodes, self.counter)
