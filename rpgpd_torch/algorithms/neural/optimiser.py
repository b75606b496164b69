"""Least squares by Adam on minibatches. Nothing here waits on the host."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.models.encoder import Norm, fitting


class Optimiser:
    """One optimiser for a whole run.

    Args:
        rates: Each parameter's learning rate.
        epochs: Passes over the rows in one fit.
        norms: The new batch norms among the layers that are fitted.
    """

    def __init__(
        self,
        rates: dict[nn.Parameter, float],
        epochs: float,
        size: int,
        generator: torch.Generator,
        norms: Sequence[Norm] = (),
        decay: float = constants.DECAY,
    ) -> None:
        self.norms = norms
        self.epochs, self.size, self.generator, self.parameters = epochs, size, generator, list(rates)
        groups = [
            {"params": [each for each in rates if rates[each] == rate], "peak": rate}
            for rate in dict.fromkeys(rates.values())
        ]
        fused = all(each.device.type in ("cpu", "cuda") for each in self.parameters)
        self.adam = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=decay, fused=fused)

    def set_rates(self, lr_factor: float) -> None:
        for group in self.adam.param_groups:
            group["lr"] = lr_factor * group["peak"]

    def minimise(self, loss_at: Callable[[Tensor], Tensor], rows: int, lr_factor: float) -> Tensor:
        """Return the mean loss. `loss_at` takes the positions of a minibatch, and `lr_factor` scales the rates."""
        self.set_rates(lr_factor)
        device, losses = self.parameters[0].device, []
        passes = [torch.randperm(rows, generator=self.generator, device=device) for _ in range(math.ceil(self.epochs))]
        with fitting(self.norms, lambda: list(map(loss_at, passes[0].split(4 * self.size)))):
            for positions in torch.cat(passes)[: math.ceil(self.epochs * rows)].split(self.size):
                with torch.enable_grad():
                    loss = loss_at(positions)
                    loss.backward(inputs=self.parameters)
                self.adam.step()
                self.adam.zero_grad()
                losses.append(loss.detach())
        return torch.stack(losses).mean()
