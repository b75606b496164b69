"""Running a model from its first trained block, given the hidden state that enters that block.

The model's own code still runs, and so builds the masks and positions that its blocks take. Only the frozen blocks are
replaced. They return NaN, so that a model which needs more from them cannot seem to work, whatever its weights.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

Run = Callable[[], Tensor]


class _ReachedError(Exception):
    """Ends a forward pass at the first trained block."""


def hidden_before(block: nn.Module, run: Run) -> Tensor:
    """Return the hidden state that enters `block`, and run no further."""
    reached: list[Tensor] = []

    def stop(block: nn.Module, args: Any, kwargs: Any) -> None:
        reached.append(args[0] if args else kwargs["hidden_states"])
        raise _ReachedError

    with block.register_forward_pre_hook(stop, with_kwargs=True), suppress(_ReachedError):
        run()
    return reached[0]


@dataclass(frozen=True)
class Shortcut:
    """A way past the frozen blocks.

    Attributes:
        first_trained: The position of the block where the shortcut ends.
        extras: What a block returns after its hidden state, such as Swin's sizes; None if it returns a bare tensor.
        runs_first: Whether the first block still runs, to supply the extras. T5's makes the position bias for all.
    """

    first_trained: int
    extras: tuple[Any, ...] | None
    runs_first: bool

    @contextmanager
    def taken(self, blocks: Sequence[nn.Module], hidden: Tensor) -> Iterator[None]:
        """Make one forward pass skip the frozen blocks, and go on from `hidden`."""
        unknown, extras = torch.full_like(hidden, torch.nan), self.extras

        def skip(*args: Any, **kwargs: Any) -> Any:
            return unknown if extras is None else (unknown, *extras)

        def keep_extras(block: nn.Module, args: Any, output: Any) -> None:
            nonlocal extras
            extras = tuple(output[1:])

        def enter(block: nn.Module, args: Any, kwargs: Any) -> tuple[Any, Any]:
            # ALBERT runs a block several times in a row.
            entering.remove()
            return ((hidden, *args[1:]), kwargs) if args else (args, kwargs | {"hidden_states": hidden})

        with ExitStack() as undo:
            entering = blocks[self.first_trained].register_forward_pre_hook(enter, with_kwargs=True)
            undo.enter_context(entering)
            if self.runs_first:
                undo.enter_context(blocks[0].register_forward_hook(keep_extras))
            for block in blocks[1 if self.runs_first else 0 : self.first_trained]:
                block.forward = skip
                undo.callback(delattr, block, "forward")
            yield


def possible_shortcuts(blocks: Sequence[nn.Module], first_trained: int, run: Run) -> list[Shortcut]:
    """Return the shortcuts that are worth checking, the fastest first."""
    outputs: list[Any] = []
    with blocks[first_trained - 1].register_forward_hook(lambda block, args, output: outputs.append(output)):
        run()
    if not outputs:
        return []
    if not isinstance(outputs[-1], tuple | list):
        return [Shortcut(first_trained, None, runs_first=False)]
    # Tensors belong to one batch, so they cannot be kept.
    extras = tree_map_only(Tensor, lambda _: None, tuple(outputs[-1][1:]))
    return [Shortcut(first_trained, extras, runs_first) for runs_first in (False, True)]


def agree(blocks: Sequence[nn.Module], whole: Run, shortened: Run) -> bool:
    """Return whether two runs give `blocks` tensors of the same shapes, and end in the same features.

    The shapes show a missing input even where the weights hide it, as those of a model that is yet to be loaded can.
    """

    def trace(run: Run) -> tuple[Tensor, list[torch.Size]]:
        shapes: list[torch.Size] = []

        def note(block: nn.Module, args: Any, kwargs: Any) -> None:
            shapes.extend(each.shape for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor))

        with ExitStack() as undo:
            for block in blocks:
                undo.enter_context(block.register_forward_pre_hook(note, with_kwargs=True))
            return run(), shapes

    expected, expected_shapes = trace(whole)
    try:
        features, shapes = trace(shortened)
    except Exception:
        # The whole model has just run, so the fault is the shortcut's, whatever the model's code raises.
        return False
    return shapes == expected_shapes and same_features(features, expected)


def same_features(features: Tensor, expected: Tensor) -> bool:
    """Return whether they differ by no more than rounding."""
    return features.shape == expected.shape and bool((features - expected).abs().max() <= 1e-4 * expected.abs().max())
