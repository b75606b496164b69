"""Running a model from its first trained block, given the hidden state that enters that block.

The model's own code still runs, and so builds the masks and positions that its blocks take. Only the frozen blocks are
replaced. They return NaN, so that a model which needs more from them cannot seem to work, whatever its weights.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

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


class Shortcut(NamedTuple):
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
        unknown, running = torch.full_like(hidden, torch.nan), 1 if self.runs_first else 0

        def skip(*args: Any, **kwargs: Any) -> Any:
            extras = first_outputs[-1][1:] if first_outputs else self.extras
            return unknown if extras is None else (unknown, *extras)

        def enter(block: nn.Module, args: Any, kwargs: Any) -> tuple[Any, Any]:
            # ALBERT runs a block several times in a row.
            entering.remove()
            return ((hidden, *args[1:]), kwargs) if args else (args, kwargs | {"hidden_states": hidden})

        entering = blocks[self.first_trained].register_forward_pre_hook(enter, with_kwargs=True)
        with entering, _traced(blocks[:running]) as (_, first_outputs), ExitStack() as undo:
            for block in blocks[running : self.first_trained]:
                block.forward = skip
                undo.callback(delattr, block, "forward")
            yield


def find_shortcut(
    blocks: Sequence[nn.Module], first_trained: int, whole: Run, shortened: Callable[[Shortcut], Tensor]
) -> Shortcut | None:
    """Return the fastest shortcut that gives the whole model's features, and its trained blocks the same shapes.

    The shapes show a missing input even where the weights hide it, as those of a model that is yet to be loaded can.
    """
    with _traced([blocks[first_trained - 1]]) as (_, outputs), _traced(blocks[first_trained:]) as (expected_shapes, _):
        expected = whole()
    candidates = [Shortcut(first_trained, None, runs_first=False)] if outputs else []
    if outputs and isinstance(outputs[-1], tuple | list):
        # Tensors belong to one batch, so they cannot be kept.
        extras = tree_map_only(Tensor, lambda _: None, tuple(outputs[-1][1:]))
        candidates = [Shortcut(first_trained, extras, runs_first) for runs_first in (False, True)]
    for shortcut in candidates:
        # The whole model has just run, so the fault is the shortcut's, whatever the model's code raises.
        with suppress(Exception), _traced(blocks[first_trained:]) as (shapes, _):
            if same_features(shortened(shortcut), expected) and shapes == expected_shapes:
                return shortcut
    return None


@contextmanager
def _traced(blocks: Sequence[nn.Module]) -> Iterator[tuple[list[torch.Size], list[Any]]]:
    """Collect the shapes of the tensors that these blocks are given, and what they return."""
    shapes: list[torch.Size] = []
    outputs: list[Any] = []

    def note(block: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        shapes.extend(each.shape for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor))
        outputs.append(output)

    with ExitStack() as undo:
        for block in blocks:
            undo.enter_context(block.register_forward_hook(note, with_kwargs=True))
        yield shapes, outputs


def same_features(features: Tensor, expected: Tensor) -> bool:
    """Return whether they differ by no more than rounding."""
    return features.shape == expected.shape and bool((features - expected).abs().max() <= 1e-4 * expected.abs().max())
