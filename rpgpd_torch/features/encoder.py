"""What every neural feature map offers, and the wrapper of a user's own module."""

from torch import Tensor, nn

from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.observations import Rows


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

    def __init__(self, rows: Rows, module: nn.Module) -> None:
        super().__init__()
        self.rows, self.module = rows, module

    def forward(self, rows: Tensor) -> Tensor:
        features = self.module(self.rows.structure(rows))
        if not isinstance(features, Tensor) or features.ndim != 2 or features.shape[0] != rows.shape[0]:
            found = list(features.shape) if isinstance(features, Tensor) else type(features).__name__
            raise InputError(
                f"features: for {len(rows)} observations the module must return [{len(rows)}, d], found {found}."
            )
        return features.float()
