"""New batch norms, which stay in evaluation mode so that the policy is a function of the observation alone.

Where trained weights come before one, each step outdates its statistics. So a fit normalises by the minibatch, as
usual, and then measures the statistics again with the weights that it has reached.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

Norm = Any
"""A batch norm, or an instance norm with running statistics."""


def gathering(norms: Iterable[Norm]) -> AbstractContextManager[None]:
    """Add their inputs to their statistics. Each sees its input as the earlier ones now scale it."""
    return _hooked(norms, _accumulate)


@contextmanager
def fitting(norms: Iterable[Norm], run_sample: Callable[[], object]) -> Iterator[None]:
    """Use the minibatch's statistics wherever a gradient passes through a norm; then take those of `run_sample`."""
    outdated: dict[Norm, Tensor] = {}

    def by_minibatch(norm: Norm, values: Tensor) -> Tensor:
        if not values.requires_grad or values.numel() == values.shape[1]:
            return values
        outdated.setdefault(norm, norm.num_batches_tracked.clone())
        standard = torch.nn.functional.batch_norm(values, None, None, training=True, eps=norm.eps)
        # The norm undoes this.
        return (standard.movedim(1, -1) * (norm.running_var + norm.eps).sqrt() + norm.running_mean).movedim(-1, 1)

    with _hooked(norms, by_minibatch):
        yield
    if outdated:
        for norm in outdated:
            norm.num_batches_tracked.zero_()
        with gathering(outdated), torch.no_grad():
            run_sample()
        for norm, count in outdated.items():
            norm.num_batches_tracked.copy_(count)


def _accumulate(norm: Norm, values: Tensor) -> Tensor:
    """`num_batches_tracked` counts values. A momentum would take hundreds of batches to forget the first mean of 0."""
    by_channel = values.transpose(0, 1).flatten(1)
    variance, mean = torch.var_mean(by_channel.double(), 1, correction=0)
    norm.num_batches_tracked += by_channel.shape[1]
    share = by_channel.shape[1] / norm.num_batches_tracked.double()
    old_variance, old_mean = norm.running_var.double(), norm.running_mean.double()
    norm.running_var.copy_(old_variance.lerp(variance, share) + share * (1 - share) * (mean - old_mean).square())
    norm.running_mean.copy_(old_mean.lerp(mean, share))
    return values


@contextmanager
def _hooked(norms: Iterable[Norm], change: Callable[[Norm, Tensor], Tensor]) -> Iterator[None]:
    def hook(norm: Norm, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Any]:
        if args:
            return (change(norm, args[0]), *args[1:]), kwargs
        return args, kwargs | {"input": change(norm, kwargs["input"])}

    with ExitStack() as undo:
        for norm in norms:
            undo.enter_context(norm.register_forward_pre_hook(hook, with_kwargs=True))
        yield
