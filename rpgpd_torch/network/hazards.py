"""A cost that is rare and random is charged at what each step was expected to cost.

A few events are too few to fit advantages on, or to judge a policy by. But the chance of one, given the state and the
action, is the same under every policy. So it is learnt from all the data, by Poisson regression.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from rpgpd_torch.network import constants
from rpgpd_torch.network.descent import Descent
from rpgpd_torch.network.replay import Replay, Steps

# The regression's hidden units, its learning rate, and the most events and other steps that it is fitted on.
WIDTH, RATE, EVENTS, OTHERS = 16, 0.02, 512, 8192
# Forecasts are checked against about this many batches, and lose credence beyond this many standard errors.
CHECKED, LUCK = 50, 2.0


class Hazard(nn.Module):
    """The log of a step's expected signal is linear in the inputs and in a small hidden layer.

    Every weight has a standard normal prior, with the observation counted as one input. So a few events give a simple
    model, in which the effects of the state and of the action multiply.

    Args:
        column: Of the signal.
        inputs: Returns `[row, observed + own]`: the standardised observation, then the stage and the action.

    Attributes:
        unit, level: The mean size of an event, and the offset that gets their number right.
        credence: The share of the charge that is the forecast. It is 0 unless the cost is rare and random.
        doubt: The relative standard error of a forecast total.
        recent: The events that lately came, and those that were forecast before they were fitted.
    """

    unit: Tensor
    level: Tensor
    credence: Tensor
    doubt: Tensor
    recent: Tensor
    precisions: Tensor

    def __init__(
        self, column: int, inputs: Callable[[Steps], Tensor], observed: int, own: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.column, self.inputs, self.is_rare = column, inputs, False
        self.hidden = nn.Linear(observed + own, WIDTH, device="cpu")
        self.output = nn.Parameter(torch.zeros(observed + own + WIDTH, device="cpu"))
        nn.init.normal_(self.hidden.bias)
        for name, shape in (("unit", ()), ("level", ()), ("credence", ()), ("doubt", ()), ("recent", (2,))):
            self.register_buffer(name, torch.zeros(shape, device="cpu"))
        self.register_buffer("precisions", torch.ones_like(self.output), persistent=False)
        self.precisions[:observed] = observed
        self.descent = Descent(dict.fromkeys(self.parameters(), RATE), 1, EVENTS, generator)

    def charge(self, steps: Steps) -> Tensor:
        """Return what each row is charged, `[row]`."""
        signal = steps.signals[:, self.column]
        return signal.lerp(self._expected(steps), self.credence) if self.is_rare else signal

    def learn(self, replay: Replay, fresh: Steps, pace: float) -> None:
        """Check the forecast for the `fresh` steps, and then fit all of the replay, which holds them."""
        signal = replay.steps.signals[:, self.column]
        positions = signal.nonzero()[:, 0]
        sizes = signal[positions] / signal[positions].mean()
        self.is_rare = 0 < len(positions) < constants.RARE * len(replay) and bool((sizes > 0).all())
        if not self.is_rare:
            self.credence.zero_()
            return
        if self.unit:
            latest = torch.stack([fresh.signals[:, self.column].sum(), self._expected(fresh).sum()])
            self.recent.lerp_(latest / self.unit, 1 / CHECKED)
        self.unit.copy_(signal[positions].mean())
        chosen = torch.randperm(len(sizes), generator=replay.generator, device=sizes.device)[:EVENTS]
        events = self.inputs(replay.steps[positions[chosen]])
        self._fit(events, sizes[chosen] / sizes[chosen].mean(), len(sizes), replay, pace)
        # The events leave the model's level in doubt, and its shape about as much again.
        self.doubt.copy_((2 * sizes.square().mean() / len(sizes)).sqrt())
        # Where a cause is unobserved, the hazard does depend on the policy, and fresh episodes prove it wrong.
        seen, foreseen = self.recent
        agreement = (LUCK**2 * foreseen / (2 * CHECKED) / (seen - foreseen).square()).nan_to_num(1.0).clamp(max=1)
        self.credence.copy_(agreement * (self._chances(events).mean() < constants.RANDOM))

    def _fit(self, events: Tensor, sizes: Tensor, count: int, replay: Replay, pace: float) -> None:
        others = self.inputs(replay.rows(OTHERS))

        def loss_at(rows: Tensor) -> Tensor:
            misfit = self._logs(others[rows]).logsumexp(0) - (sizes * self._logs(events)).mean()
            prior = self.precisions @ self.output.square()
            prior = prior + (self.hidden.weight.square() @ self.precisions[:-WIDTH]).sum()
            return misfit + prior / (2 * count)

        self.descent.minimise(loss_at, OTHERS, pace)
        sample = replay.rows(4 * OTHERS)
        logs = self._logs(self.inputs(sample)) + sample.weights.log()
        self.level.copy_(math.log(count * len(sample) / len(replay)) - logs.logsumexp(0))

    def _expected(self, steps: Steps) -> Tensor:
        return self.unit * self._chances(self.inputs(steps)) * steps.weights

    def _chances(self, inputs: Tensor) -> Tensor:
        return (self._logs(inputs) + self.level).exp().clamp(max=1)

    def _logs(self, inputs: Tensor) -> Tensor:
        return torch.cat([inputs, self.hidden(inputs).tanh()], dim=1) @ self.output
