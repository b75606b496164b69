"""Least squares by Adam on minibatches, for networks. Nothing here waits on the host."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

# However small the batch, a fit takes this many steps; a small batch gets smaller minibatches first.
FEWEST_STEPS, SMALLEST_MINIBATCH = 16, 32
# The most inputs of a layer that learns at the full rate. Centred inputs partly cancel, so there may be more of them.
WIDEST_AT_FULL_RATE, WIDEST_CENTRED = 32, 128


def by_fan_in(parameter: nn.Parameter, rate: float, *, centred: bool = False) -> float:
    """Slow a layer with many inputs. Adam moves every weight alike, and under noise the sum switches its units off."""
    widest = WIDEST_CENTRED if centred else WIDEST_AT_FULL_RATE
    return rate * min(1.0, widest / parameter.shape[-1]) if parameter.ndim == 2 else rate


class MinibatchSolver:
    """The learning rate falls to zero within each fit, so the weights come to rest rather than jitter.

    Args:
        rates: Each parameter's learning rate.
        epochs: Rows visited in a fit, in multiples of its `effort`.
    """

    def __init__(self, rates: dict[nn.Parameter, float], epochs: float, size: int, generator: torch.Generator) -> None:
        self.epochs, self.size, self.generator, self.parameters = epochs, size, generator, list(rates)
        listed = [
            {"params": [each for each in rates if rates[each] == rate], "peak": rate}
            for rate in dict.fromkeys(rates.values())
        ]
        fused = all(each.device.type in ("cpu", "cuda") for each in self.parameters)
        self.optimiser = torch.optim.Adam(listed, betas=(0.9, 0.99), fused=fused)

    def minimise(
        self, objective: Callable[[Tensor], Tensor], rows: int, effort: int, pace: Tensor | float = 1.0
    ) -> None:
        """`objective` maps the positions of a minibatch among `rows` to its loss. `pace` scales the rates."""
        visits = self.epochs * effort
        size = min(self.size, max(int(visits / FEWEST_STEPS), SMALLEST_MINIBATCH), rows)
        steps, device = max(math.ceil(visits / size), FEWEST_STEPS), self.parameters[0].device
        passes = [
            torch.randperm(rows, generator=self.generator, device=device) for _ in range(steps * size // rows + 1)
        ]
        for step, positions in enumerate(torch.cat(passes)[: steps * size].view(steps, size)):
            with torch.enable_grad():
                objective(positions).backward(inputs=self.parameters)
            self._step(pace, 1 - step / steps)
            for each in self.parameters:
                each.grad = None

    @torch.no_grad()
    def _step(self, pace: Tensor | float, remaining: float) -> None:
        """Adam would read a rate that is a tensor on the host, so such a pace shortens the step afterwards."""
        if isinstance(pace, Tensor):
            starts = [(each, each.clone()) for each in self.parameters if each.grad is not None]
            self._step(1.0, remaining)
            for each, start in starts:
                each.copy_(start.lerp_(each, pace))
            return
        for group in self.optimiser.param_groups:
            group["lr"] = pace * group["peak"] * remaining
        self.optimiser.step()
