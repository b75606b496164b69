"""The layers of a neural actor after its features."""

from torch import Tensor, nn

from rpgpd_torch.features.staged import StagedInputs, StagedLayer


class ActorHead(nn.Module):
    """From features, stages and spending to logits, and to the means and scales of Gaussians. All are 0 at first.

    Args:
        horizon: None for a stationary policy.
        width: Of the hidden layer. With 0 there is none.
    """

    def __init__(
        self, dim: int, horizon: int | None, spending: int, outputs: int, width: int, standardise: bool
    ) -> None:
        super().__init__()
        self.sizes = {"dim": dim, "width": width, "standardise": standardise}
        self.hidden = StagedInputs(dim, horizon, spending, standardise=standardise)
        if width:
            self.hidden = StagedLayer(dim, horizon, spending, width, standardise=standardise)
        self.output = nn.Linear(self.hidden.width, outputs, device="cpu")
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Tensor, stages: Tensor, spending: Tensor | None) -> Tensor:
        return self.output(self.hidden(features, stages, spending))
