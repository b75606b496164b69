"""The layers of a neural actor after its features."""

from torch import Tensor, nn

from rpgpd_torch.features.items import KEY, ItemMap
from rpgpd_torch.features.staged import StagedInputs, StagedLayer
from rpgpd_torch.spaces.history import History


class ActorHead(nn.Module):
    """From features, stages and spending to logits, and to the means and scales of Gaussians. All are 0 at first.

    Args:
        horizon: None for a stationary policy.
        width: Of the hidden layer. With 0 there is none.
        history: What it remembers, if anything.
        items: The map of the actions' features, if they have any. The last layer then gives a query.

    Attributes:
        side: The number of inputs after the stage: a queue's summary, earlier actions, and the spending.
    """

    def __init__(
        self,
        dim: int,
        horizon: int | None,
        spending: int,
        outputs: int,
        width: int,
        standardise: bool,
        history: History | None = None,
        items: ItemMap | None = None,
    ) -> None:
        super().__init__()
        self.sizes = {"dim": dim, "width": width, "standardise": standardise}
        self.history, self.items, self.frames = history or None, items, history.size if history else 1
        self.side = (items.summary_width if items else 0) + (history.width if history else 0) + spending
        self.hidden = StagedInputs(dim, horizon, self.side, standardise=standardise, frames=self.frames)
        if width:
            # Several observations, or a queue and its state, meet only here. So this is a whole MLP.
            depth = 3 if self.side > spending else 1
            self.hidden = StagedLayer(
                dim, horizon, self.side, width, standardise=standardise, frames=self.frames, depth=depth
            )
        self.output = nn.Linear(self.hidden.width, KEY if items else outputs, device="cpu")
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    @property
    def reads_masks(self) -> bool:
        """Whether the outputs depend on which places of a queue are filled."""
        return self.items is not None and self.items.summary_width > 0

    def forward(
        self, features: Tensor, stages: Tensor, side: Tensor | None, rows: Tensor, masks: Tensor | None
    ) -> Tensor:
        if self.items is None:
            return self.output(self.hidden(features, stages, side))
        keys, side = self.items(rows, masks, side)
        return keys.scores(self.output(self.hidden(features, stages, side))[:, None])[:, 0]
