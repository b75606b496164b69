"""A model of the next observation and of the signals, in which a policy with continuous actions is rolled out.

Over hundreds of steps a small change of the actions leads to another gait, and a critic's errors add up to more than
the budget. A model's errors are those of one step. It sets the multipliers, and has no part in the critic or in a
certificate's bounds.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural.actor import ActionAxes, Actor, at_shift, masked_log_softmax
from rpgpd_torch.algorithms.neural.constants import FIT
from rpgpd_torch.algorithms.neural.critic import Ensemble, following
from rpgpd_torch.algorithms.neural.optimiser import Optimiser
from rpgpd_torch.algorithms.neural.replay import Steps
from rpgpd_torch.streams import borrowed_global_state, torch_generator

# The members, their hidden units, and the episodes that each rolls out for one estimate.
MEMBERS = 4
WIDTH = 128
EPISODES = 12
# A fit to N rows makes this · √N updates, of that size. The learning rate falls evenly from this one to 0.
UPDATES = 25
MINIBATCH = 256
RATE = 5e-3


class Dynamics:
    """Each member gives the mean and the spread of a step's change, its mean signals, and its probability of ending.

    It follows from the `steps` and the `seed`, so a checkpoint does not hold it.
    """

    def __init__(self, steps: Steps, axes: ActionAxes, horizon: int, seed: np.random.SeedSequence) -> None:
        self.axes, self.horizon, self.seed = axes, horizon, seed
        codes, goes_on = steps.codes.float(), steps.continues[:, None]
        inputs = self._inputs(codes, steps.stages, *axes.taken(steps.actions))
        targets = torch.cat([goes_on * (following(codes) - codes), steps.signals], dim=1)
        known = torch.cat([goes_on.expand_as(codes), steps.weights[:, None].expand_as(steps.signals)], dim=1)
        # The horizon ends an episode by itself.
        ends = (1 - steps.continues) * steps.weights * (steps.stages < horizon - 1)
        self.firsts, self.seen, self.usual_end = steps[steps.stages == 0], codes.aminmax(dim=0), ends.mean().logit()
        (self.input_unit, self.input_mean), (self.unit, self.mean) = map(_moments, (inputs, targets))
        with borrowed_global_state(seed):
            self.ensemble = Ensemble(MEMBERS, inputs.shape[1], WIDTH, 2 * targets.shape[1] + 1).to(codes.device)
        self._fit(inputs, ((targets - self.mean) / self.unit).nan_to_num(0.0, 0.0, 0.0), known, ends)

    def totals(self, actor: Actor, shift: Tensor) -> Tensor:
        """Return each member's mean of the policy's totals, `[member, signal]`. Every call has the same luck."""
        device, size = self.mean.device, self.firsts.codes.shape[1]
        luck, rows = torch_generator(self.seed, device), torch.arange(MEMBERS * EPISODES, device=device)
        steps = self.firsts[torch.randint(len(self.firsts), rows.shape, generator=luck, device=device)]
        totals, alive = torch.zeros_like(steps.signals), torch.ones_like(steps.weights)[:, None]
        for _ in range(self.horizon):
            logits, means = self.axes.split(at_shift(actor.anchor.blocks(steps), shift))
            levels = _drawn(masked_log_softmax(logits, self.axes.allowed(steps.masks)).exp(), luck)
            inputs = self._inputs(steps.codes, steps.stages, levels, self.axes.clip(means))
            mean, spread, end = (each[rows // EPISODES, rows] for each in self._outputs(inputs))
            # A spread is a mean absolute error.
            noise = math.sqrt(math.pi / 2) * spread * torch.empty_like(mean).normal_(generator=luck)
            change = (self.mean + self.unit * (mean + noise))[:, :size]
            totals, alive = totals + alive * (self.mean + self.unit * mean)[:, size:], alive * (1 - end)
            steps = replace(steps, codes=(steps.codes + change).clamp(*self.seen), stages=steps.stages + 1)
        return totals.view(MEMBERS, EPISODES, -1).mean(1).double()

    def _fit(self, inputs: Tensor, targets: Tensor, known: Tensor, ends: Tensor) -> None:
        generator, size = torch_generator(self.seed, inputs.device), FIT * MINIBATCH
        optimiser = Optimiser(dict.fromkeys(self.ensemble.parameters(), RATE), 1, MINIBATCH, generator)
        fits = math.ceil(UPDATES * math.sqrt(len(inputs)) / FIT)

        def loss_at(drawn: Tensor, positions: Tensor) -> Tensor:
            rows = drawn[positions]
            mean, spread, end = self._outputs(inputs[rows])
            errors = mean - targets[rows]
            squares = known[rows] * (errors.square() + (spread - errors.detach().abs()).square())
            return squares.mean() + nn.functional.binary_cross_entropy(end, ends[rows, None].expand_as(end))

        for fit in range(fits):
            drawn = torch.randint(len(inputs), (size,), generator=generator, device=inputs.device)
            optimiser.minimise(partial(loss_at, drawn), size, 1 - fit / fits)

    def _inputs(self, codes: Tensor, stages: Tensor, levels: Tensor, continuous: Tensor) -> Tensor:
        return torch.cat([codes.float(), stages[:, None] / self.horizon, levels.flatten(1), continuous], dim=1)

    def _outputs(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the standardised means and spreads, and the probability of ending, `[member, row, ...]` each."""
        outputs = self.ensemble(((inputs - self.input_mean) / self.input_unit).nan_to_num(0.0, 0.0, 0.0))
        mean, spread, end = outputs.split(len(self.mean), dim=2)
        return mean, spread, (end + self.usual_end).sigmoid()


def _drawn(probs: Tensor, generator: torch.Generator) -> Tensor:
    """Return one-hot levels, `[row, axis, level]`. There may be no axis."""
    scores = probs / torch.empty_like(probs).exponential_(generator=generator)
    return (scores == scores.amax(-1, keepdim=True)).float() if probs.numel() else probs


def _moments(columns: Tensor) -> tuple[Tensor, Tensor]:
    return torch.std_mean(columns, dim=0, correction=0)
