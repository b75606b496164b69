"""What every neural feature map offers, and the wrapper of a user's own module."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from rpgpd_torch.errors import InputError
from rpgpd_torch.features.own_module import Treatment
from rpgpd_torch.spaces.observations import Rows

# The forward passes in which training mode changes nothing but `dropout`.
PLAIN_RECURRENCES = nn.RNN.forward, nn.LSTM.forward, nn.GRU.forward


class Encoder(nn.Module):
    """Maps rows of raw observations to features `[n, dim]`.

    Attributes:
        splits: Whether `front` does any work, and so is worth caching.
        width: The setting that a built-in map was sized by.
    """

    splits = False
    width = 0

    def layers(self) -> list[nn.Module]:
        """Return what `trained_layers` counts, first to last."""
        return [each for each in self.modules() if list(each.parameters(recurse=False))]

    def train_last(self, count: int) -> list[nn.Parameter]:
        """Return the parameters of the last `count` layers."""
        return [each for layer in self.layers()[-count:] for each in layer.parameters(recurse=False)]

    def front(self, rows: Tensor) -> Tensor:
        """Run the part before the first trained layer."""
        return rows

    def back(self, codes: Tensor) -> Tensor:
        """Run the rest on what `front` returned."""
        return self(codes)

    def observe(self, rows: Tensor) -> bool:
        """Update any statistics of the observations; return whether there are any."""
        return False


class Custom(Encoder):
    """A user's module, given batches with the observations' own structure and values."""

    def __init__(self, rows: Rows, module: nn.Module, treatment: Treatment | None = None) -> None:
        super().__init__()
        self.rows, self.treatment = rows, treatment or Treatment.of(module)
        self.module = self.treatment.adopt(module)
        self.recurrent = [each for each in self.module.modules() if isinstance(each, nn.RNNBase)]

    def observe(self, rows: Tensor) -> bool:
        return self.treatment.observe(self.module, rows, self.rows.structure)

    def forward(self, rows: Tensor) -> Tensor:
        batch = self.rows.structure(rows)
        if self.recurrent and torch.is_grad_enabled() and any(each.requires_grad for each in self.parameters()):
            with _allowing_backward(self.recurrent):
                features = self.treatment.run(self.module, batch)
        else:
            features = self.treatment.run(self.module, batch)
        if not isinstance(features, Tensor) or features.ndim != 2 or features.shape[0] != rows.shape[0]:
            found = list(features.shape) if isinstance(features, Tensor) else type(features).__name__
            raise InputError(
                f"features: for {len(rows)} observations the module must return [{len(rows)}, d], found {found}."
            )
        return features.float()


@contextmanager
def _allowing_backward(layers: list[nn.RNNBase]) -> Iterator[None]:
    """Run recurrent layers in training mode without dropout, since cuDNN has no backward pass in evaluation mode.

    A subclass with its own `forward` may be random in training mode, so it goes without cuDNN instead.
    """
    with ExitStack() as undo:

        def change(owner: object, name: str, value: object) -> None:
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)

        for layer in layers:
            if type(layer).forward in PLAIN_RECURRENCES:
                change(layer, "training", True)
                change(layer, "dropout", 0.0)
            else:
                change(torch.backends.cudnn, "enabled", False)
        yield
