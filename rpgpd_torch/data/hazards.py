"""What a network's critic is charged for a cost that is rare and random: what each step was expected to cost.

A batch holds a few such events, too few to fit advantages on or to judge a policy by. But the chance of one, given the
state and the action, is the same under every policy. So it is learnt from all of training, by Poisson regression.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.data.reservoir import Reservoir
from rpgpd_torch.data.steps import Steps
from rpgpd_torch.envs.spec import EnvironmentSpec
from rpgpd_torch.solvers.minibatch import MinibatchSolver
from rpgpd_torch.spaces.axes import Axes

# A cost is rare if under the first share of the steps have it. It is random if, where it came, its chance was under the
# second. Otherwise the critic sees it coming, and is charged what happened.
RARE, RANDOM = 0.01, 0.1
# The regression's hidden units, its learning rate, and the most events and other steps that it keeps.
WIDTH, RATE, EVENTS, OTHERS = 16, 0.03, 512, 16_384
# Forecasts are checked against about this many batches, and lose credence beyond this many standard errors.
CHECKED, LUCK = 50, 2.0
# The most numbers in an observation. A few events say nothing about more.
WIDEST = 1024


class Numbers(Protocol):
    """Turns codes into `width` standardised numbers."""

    width: int

    def __call__(self, rows: Tensor) -> Tensor: ...

    def observe(self, rows: Tensor) -> None:
        """Update the normalisation."""


class Charges(NamedTuple):
    """The `signals` to fit, `[row, signal]`. The others are as in a `StepBatch`."""

    signals: Tensor
    luck: Tensor | float = 0.0
    doubt: Tensor | float = 0.0


class Hazard(nn.Module):
    """One signal's expected size at a step. Its log is linear in the inputs and in a small hidden layer.

    Every weight has a standard normal prior, with the observation counted as one input. So a few events give a simple
    model, in which the effects of the state and of the action multiply.

    Attributes:
        events, others: Rows of steps with the signal, and without. The signal is their last entry.
        recent: The events that lately came, and those that were forecast before they were fitted.
    """

    level: Tensor
    recent: Tensor

    def __init__(self, observed: int, own: int, generator: torch.Generator) -> None:
        super().__init__()
        self.hidden = nn.Linear(observed + own, WIDTH, device="cpu")
        self.output = nn.Parameter(torch.zeros(observed + own + WIDTH, device="cpu"))
        nn.init.normal_(self.hidden.bias)
        self.register_buffer("level", torch.tensor(-math.inf, device="cpu"))
        self.register_buffer("recent", torch.zeros(2, device="cpu"))
        self.observed = observed
        self.events, self.others = Reservoir(EVENTS, generator), Reservoir(OTHERS, generator)
        self.solver = MinibatchSolver(dict.fromkeys(self.parameters(), RATE), 1, EVENTS, generator)

    @property
    def is_rare(self) -> bool:
        return 0 < self.events.count < RARE * self.others.count

    def chances(self, inputs: Tensor) -> Tensor:
        """Return each step's expected number of events of the mean size."""
        return (self._logs(inputs) + self.level).exp().clamp(max=1)

    def check(self, inputs: Tensor, weights: Tensor, events: Tensor) -> None:
        """Compare fresh steps with their forecast. `events` counts theirs, in units of the mean size."""
        foreseen = weights @ self.chances(inputs)
        self.recent.lerp_(torch.stack([events * (foreseen > 0), foreseen]), 1 / CHECKED)

    def credence(self) -> Tensor:
        """Return 1, or less as fresh episodes prove the forecasts wrong, as when a cause is unobserved."""
        seen, foreseen = self.recent
        by_chance = LUCK**2 * foreseen / (2 * CHECKED)
        return (by_chance / (seen - foreseen).square()).nan_to_num(1.0).clamp(max=1)

    def fit(self, events: Tensor, sizes: Tensor, others: Tensor) -> None:
        """`events` and `others` are inputs, and `sizes` has mean 1."""

        def objective(rows: Tensor) -> Tensor:
            misfit = self._logs(others[rows]).logsumexp(0) - (sizes * self._logs(events)).mean()
            return misfit + self._prior() / self.events.count

        self.solver.minimise(objective, len(others), len(others) // 2)
        steps_per_row = (self.events.count + self.others.count) / len(others)
        self.level.copy_(math.log(self.events.count / steps_per_row) - self._logs(others).logsumexp(0))

    def _logs(self, inputs: Tensor) -> Tensor:
        return torch.cat([inputs, self.hidden(inputs).tanh()], dim=1) @ self.output

    def _prior(self) -> Tensor:
        squares = self.output.square(), self.hidden.weight.square()
        return (
            torch.stack([each.sum() + (self.observed - 1) * each[..., : self.observed].sum() for each in squares]).sum()
            / 2
        )


class Hazards(nn.Module):
    """A `Hazard` for the signal in each of the `columns`."""

    def __init__(
        self,
        columns: Sequence[int],
        spec: EnvironmentSpec,
        numbers: Numbers,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.numbers, self.horizon, self.actions = numbers, spec.horizon, spec.actions
        self.own = 1 + (self.actions.axes if isinstance(self.actions, Axes) else self.actions.options)
        self.signals = nn.ModuleDict({str(each): Hazard(numbers.width, self.own, generator) for each in columns})

    @torch.no_grad()
    def forward(self, steps: Steps, fresh: np.ndarray, episodes: int) -> Charges:
        """The first rows of `steps` are those of the fresh `episodes`.

        Args:
            fresh: Their signals on the host, with NaN in a row that only lends its value.
        """
        rows = self._rows(steps)
        self.numbers.observe(steps.codes[: len(fresh)])
        charged, doubt = steps.signals.clone(), torch.zeros_like(steps.signals[:1], dtype=torch.float64)
        for name, hazard in self.signals.items():
            assert isinstance(hazard, Hazard)
            column, signal = int(name), steps.signals[:, int(name)]
            happened, quiet = np.abs(fresh[:, column]) > 0, fresh[:, column] == 0
            labelled = torch.cat([rows, signal[:, None]], dim=1)
            hazard.events.add(labelled, np.flatnonzero(happened))
            hazard.others.add(labelled, np.flatnonzero(quiet))
            if hazard.is_rare:
                charged[:, column], doubt[0, column] = self._charge(
                    hazard, labelled, steps.weights, len(fresh), episodes
                )
        luck = (steps.signals - charged)[: len(fresh)].sum(0, keepdim=True).double()
        return Charges(charged, luck, doubt)

    def _charge(self, hazard: Hazard, rows: Tensor, played: Tensor, fresh: int, episodes: int) -> tuple[Tensor, Tensor]:
        """Return what each row is charged, and the standard error of an episode's total."""
        inputs, events, others = map(self._inputs, (rows, hazard.events.rows, hazard.others.rows))
        signal, unit = rows[:, -1], hazard.events.rows[:, -1].mean()
        sizes = (hazard.events.rows[:, -1] / unit).nan_to_num(0.0, 0.0, 0.0)
        hazard.check(inputs[:fresh], played[:fresh], (signal[:fresh].sum() / unit).nan_to_num(0.0, 0.0, 0.0))
        hazard.fit(events, sizes.clamp(min=0), others)
        expected = unit * hazard.chances(inputs) * played
        # The events leave the model's level in doubt, and its shape about as much again.
        relative = (2 * sizes.square().mean() / hazard.events.count).sqrt()
        error = relative * expected[:fresh].sum().abs() / episodes
        is_random = (hazard.chances(events).mean() < RANDOM) & (sizes > 0).all()
        credence = hazard.credence()
        charged = signal.lerp(expected, credence)
        return torch.where(is_random, charged, signal), torch.where(is_random, credence * error, 0.0)

    def _rows(self, steps: Steps) -> Tensor:
        """Return the codes, then the stage and the action."""
        actions = steps.actions
        if not isinstance(self.actions, Axes):
            actions = actions[:, None] == torch.arange(self.own - 1, device=actions.device)
        return torch.cat([steps.codes.float(), steps.stages[:, None] / self.horizon - 0.5, actions.float()], dim=1)

    def _inputs(self, rows: Tensor) -> Tensor:
        codes, own, _ = rows.split([rows.shape[1] - self.own - 1, self.own, 1], dim=1)
        return torch.cat([self.numbers(codes), own], dim=1)
