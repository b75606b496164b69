"""Least squares by Adam on minibatches: eager, compiled, or replayed as CUDA graphs. Nothing here waits on the host."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.errors import InputError
from rpgpd_torch.models.encoder import Norm, fitting

Loss = Callable[[Tensor], Tensor]
"""From the positions of a minibatch in a sample, to its loss."""

# The fewest fits that are worth a CUDA graph. Capturing one costs about two.
WORTH_A_GRAPH = 4

NOT_COMPILED = "compile: a minibatch step cannot be compiled as one graph: {}. Drop compile; a resume may do so too."


class Optimiser:
    """One optimiser for a whole run.

    Args:
        rates: Each parameter's learning rate.
        epochs: Passes over the rows in one fit.
        norms: The new batch norms among the layers that are fitted.
        compiled_rows: The size of the samples whose whole minibatches are compiled, if any. Other shapes are rare.
    """

    def __init__(
        self,
        rates: dict[nn.Parameter, float],
        epochs: float,
        size: int,
        generator: torch.Generator,
        norms: Sequence[Norm] = (),
        decay: float = constants.DECAY,
        compiled_rows: int = 0,
    ) -> None:
        if compiled_rows and norms:
            raise InputError(NOT_COMPILED.format("a module of yours has a new batch norm, which is fitted by hooks"))
        self.norms, self.compiled_rows = norms, compiled_rows
        self.epochs, self.size, self.generator, self.parameters = epochs, size, generator, list(rates)
        groups = [
            {"params": [each for each in rates if rates[each] == rate], "peak": rate}
            for rate in dict.fromkeys(rates.values())
        ]
        fused = all(each.device.type in ("cpu", "cuda") for each in self.parameters)
        self.adam = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=decay, fused=fused)
        self._compiled = _compiled_call() if compiled_rows else None

    def set_rates(self, lr_factor: float) -> None:
        for group in self.adam.param_groups:
            group["lr"] = lr_factor * group["peak"]
            # A fused step is the same either way, but PyTorch insists that this is true of it.
            group["capturable"] = self.parameters[0].is_cuda and torch.cuda.is_current_stream_capturing()

    def minimise(self, loss_at: Loss, rows: int, lr_factor: float) -> Tensor:
        """Return the mean loss. `lr_factor` scales the rates."""
        self.set_rates(lr_factor)
        device, losses = self.parameters[0].device, []
        passes = [torch.randperm(rows, generator=self.generator, device=device) for _ in range(math.ceil(self.epochs))]
        with fitting(self.norms, lambda: list(map(loss_at, passes[0].split(4 * self.size)))):
            for positions in torch.cat(passes)[: math.ceil(self.epochs * rows)].split(self.size):
                is_compiled = rows == self.compiled_rows and len(positions) == self.size
                losses.append((self._compiled_backward if is_compiled else self._backward)(loss_at, positions))
                self.adam.step()
                self.adam.zero_grad()
        return torch.stack(losses).mean()

    def _backward(self, loss_at: Loss, positions: Tensor) -> Tensor:
        with torch.enable_grad():
            loss = loss_at(positions)
            loss.backward(inputs=self.parameters)
        return loss.detach()

    def _compiled_backward(self, loss_at: Loss, positions: Tensor) -> Tensor:
        assert self._compiled is not None
        try:
            return self._backward(partial(self._compiled, loss_at), positions)
        except torch._dynamo.exc.FailOnRecompileLimitHit as error:
            raise InputError(NOT_COMPILED.format("a number in a module of yours changes from step to step")) from error
        except torch.fx.experimental.symbolic_shapes.GuardOnDataDependentSymNode as error:
            raise InputError(NOT_COMPILED.format("the trained features read the values of a tensor")) from error
        except torch._dynamo.exc.TorchDynamoException as error:
            raise InputError(NOT_COMPILED.format(str(error).strip().partition("\n")[0].rstrip("."))) from error


def _compiled_call() -> Callable[[Loss, Tensor], Tensor]:
    """The loss is traced whole or not at all: after a graph break, each new shape of a user's would compile again."""

    def call(loss_at: Loss, positions: Tensor) -> Tensor:
        return loss_at(positions)

    # PyTorch allows each code object eight graphs, which the runs of a sweep would otherwise share.
    call.__code__ = call.__code__.replace()
    return torch.compile(call, fullgraph=True, dynamic=False)


@dataclass
class Repeater:
    """Runs a loop's body on a GPU as a CUDA graph. A fit has thousands of kernels, slower to launch than to run.

    A capture fixes Python's numbers and the addresses of tensors, so each loop makes its own.

    Attributes:
        generator: The one that the body draws from.
        may_capture: Whether the body is now known never to wait on the host.
        graph: The latest, which lends its memory to the next.
    """

    generator: torch.Generator
    may_capture: Callable[[], bool]
    graph: torch.cuda.CUDAGraph | None = None

    @cached_property
    def _stream(self) -> torch.cuda.Stream:
        return torch.cuda.Stream(self.generator.device)

    def __call__(self, count: int) -> Iterator[int]:
        """Stands for `range(count)`. With a graph the body runs twice, and its second run's kernels do the rest."""
        device = self.generator.device
        if device.type != "cuda" or count < WORTH_A_GRAPH or not self.may_capture():
            yield from range(count)
            return
        usual = torch.cuda.current_stream(device)
        self._stream.wait_stream(usual)
        try:
            with torch.cuda.device(device), torch.cuda.stream(self._stream):
                yield 0  # It makes whatever is made lazily: the optimiser's moments, workspaces, compiled code.
                graph = torch.cuda.CUDAGraph()
                graph.register_generator_state(self.generator)
                graph.capture_begin(pool=self.graph.pool() if self.graph else None, capture_error_mode="thread_local")
                try:
                    yield 1
                finally:
                    graph.capture_end()
                for _ in range(count - 1):
                    graph.replay()
                self.graph = graph
        finally:
            usual.wait_stream(self._stream)
