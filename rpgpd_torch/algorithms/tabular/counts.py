"""Weighted transitions of a finite problem: duplicates are merged, so size does not grow with the data."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.episodes import Episodes

# A table has this many times the stages of its longest episode, so that a stage is learnt apart before it is reached.
HEADROOM = 2


@dataclass(frozen=True)
class TransitionCounts:
    """What the critic regresses on. A pair is `action * states + state`; an edge is a pair and its outcome.

    A stage axis of size 1 means that every stage uses the same data.

    Attributes:
        stages: How many are told apart. The last of them stands for all later ones too.
        source: `[edge]`, the pair.
        target: `[edge]`, the next state, or `states` for the end of the episode.
        counts: `[run, stage, edge]`.
        visits: `[run, stage, pair]`.
        sums: `[run, stage, signal, pair]`.
        starts: `[run, state]`, the observed distribution of first states.
        low, high: `[run, signal]`, the extremes of one step's signal, widened to include 0.
        blocked: `[action, state]`, the pairs that masks have never allowed; None without masks.
    """

    stages: int
    source: Tensor
    target: Tensor
    counts: Tensor
    visits: Tensor
    sums: Tensor
    starts: Tensor
    low: Tensor
    high: Tensor
    blocked: Tensor | None = None


class TransitionCounter:
    """Running counts of every transition seen, stage by stage. The `states` include the cells of the spending.

    A table begins with one stage, and gains those that its episodes need, so that a distant time limit costs nothing.
    """

    def __init__(self, runs: int, horizon: int, signals: int, actions: int, states: int, device: torch.device) -> None:
        self.horizon, self.states = horizon, states
        self.sums = torch.zeros(runs, 1, signals, actions * states, dtype=torch.float64, device=device)
        self.squares = torch.zeros_like(self.sums)
        self.visits = self.sums.new_zeros(runs, 1, actions * states)
        self.counts = self.sums.new_zeros(runs, 1, 0)
        self.lowest = self.sums.new_full((runs, signals, actions * states), math.inf)
        self.highest = -self.lowest
        self.keys = torch.zeros(0, dtype=torch.int64, device=device)
        self.allowed: np.ndarray | None = None
        self.masks_vary = False

    def clear(self) -> None:
        """Forget the transitions, but not the extremes of the signals."""
        for tensor in (self.counts, self.visits, self.sums, self.squares):
            tensor.zero_()

    def reach(self, length: int) -> None:
        """Make room for an episode of that many steps."""
        self.lengthen(min(HEADROOM * length, self.horizon))

    def lengthen(self, stages: int) -> None:
        if (more := stages - self.visits.shape[1]) > 0:
            self.sums, self.squares, self.visits, self.counts = (
                torch.cat([each, each.new_zeros(len(each), more, *each.shape[2:])], dim=1)
                for each in (self.sums, self.squares, self.visits, self.counts)
            )

    def edges(self, source: Tensor, target: Tensor) -> Tensor:
        """Return the column of each edge in `counts`, making room for new ones."""
        keys = source * (self.states + 1) + target
        columns = torch.searchsorted(self.keys, keys)
        if len(self.keys) and torch.equal(self.keys[columns.clamp(max=len(self.keys) - 1)], keys):
            return columns
        merged = torch.cat([self.keys, keys]).unique()
        counts = self.counts.new_zeros(*self.counts.shape[:2], len(merged))
        counts[..., torch.searchsorted(merged, self.keys)] = self.counts
        self.keys, self.counts = merged, counts
        return torch.searchsorted(merged, keys)

    def add_episodes(self, spec: EnvironmentSpec, played: Episodes) -> None:
        """Count a single run's episodes."""
        self.reach(int(played.lengths.max()))
        states, last = played.observations, played.last_observations
        played = spec.counted(played)
        if spending := spec.spending:
            states, last = spending.states(states, played.spent), spending.states(last, played.last_spent)
        target = np.roll(states, -1)
        target[played.lengths.cumsum() - 1] = np.where(played.terminated, self.states, last)
        columns = played.stages, played.actions * self.states + states, target, played.signals
        stage, source, ends, signals = (torch.as_tensor(each, device=self.sums.device) for each in columns)
        self.add_steps(torch.zeros_like(stage), stage, source, ends, signals)
        if self.allowed is None and played.masks is not None:
            self.allowed = np.zeros((self.states, played.masks.shape[1]), bool)
        if self.allowed is not None:
            masks = True if played.masks is None else played.masks
            np.logical_or.at(self.allowed, states, masks)
            self.masks_vary |= bool((self.allowed[states] != masks).any())

    def add_steps(self, run: Tensor, stage: Tensor, source: Tensor, target: Tensor, signals: Tensor) -> None:
        """Count single steps: `signals` is `[step, signal]` and the rest are `[step]`."""
        one = signals.new_ones(())
        edge = self.edges(source, target)
        self.counts.index_put_((run, stage, edge), one, accumulate=True)
        self.visits.index_put_((run, stage, source), one, accumulate=True)
        self.sums.mT.index_put_((run, stage, source), signals, accumulate=True)
        self.squares.mT.index_put_((run, stage, source), signals.square(), accumulate=True)
        _, count, pairs = self.lowest.shape
        cells = ((run[:, None] * count + torch.arange(count, device=run.device)) * pairs + source[:, None]).flatten()
        self.lowest.view(-1).scatter_reduce_(0, cells, signals.flatten(), "amin")
        self.highest.view(-1).scatter_reduce_(0, cells, signals.flatten(), "amax")

    def add_counts(self, source: Tensor, target: Tensor, counts: Tensor, sums: Tensor, squares: Tensor) -> None:
        """Add merged steps of the first stages, shaped as in `TransitionCounts`."""
        edge, stages = self.edges(source, target), counts.shape[1]
        self.counts[:, :stages].scatter_add_(2, edge.expand_as(counts), counts)
        self.visits[:, :stages].scatter_add_(2, source.expand_as(counts), counts)
        self.sums[:, :stages] += sums
        self.squares[:, :stages] += squares

    def transitions(self) -> TransitionCounts:
        """Return the data with each stage on its own."""
        source, target = self.keys // (self.states + 1), self.keys % (self.states + 1)
        starts = self.visits[:, 0].unflatten(-1, (-1, self.states)).sum(1)
        starts = starts / starts.sum(-1, keepdim=True)
        low, high = self.lowest.amin(-1).clamp(max=0), self.highest.amax(-1).clamp(min=0)
        blocked = None
        if self.allowed is not None:
            blocked = torch.as_tensor(self.allowed.any(1) & ~self.allowed.T, device=low.device)
        counted = self.counts, self.visits, self.sums
        return TransitionCounts(self.visits.shape[1], source, target, *counted, starts, low, high, blocked)


def with_stages(values: Tensor, stages: int) -> Tensor:
    """Lengthen `[run, stage, ...]` by repeating its last stage."""
    more = stages - values.shape[1]
    return torch.cat([values, values[:, -1:].expand(-1, more, *values.shape[2:])], dim=1) if more > 0 else values
