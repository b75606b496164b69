"""The step sizes of one update. A schedule chooses them."""

from dataclasses import dataclass, field

from torch import Tensor

from rpgpd_torch.data.options import Noise


@dataclass(frozen=True)
class Rates:
    """The first two are `[run]`, and the others broadcast to `[run, constraint]`.

    Attributes:
        step_size, tau: The actor's η, and the regulariser's weight τ.
        dual_step_size: The multipliers' η.
        damping: ητ, the share of the distance to their anchor that a step of the multipliers removes.
        cap: The most that a multiplier may be.
        margins: How far inside each budget to aim, in the signal's units.
        learning: The share of its step that the actor takes while the totals are on their aims.
        noise: What becomes of the Gaussians' deviations.
        excused: The part of each gap that the multipliers ignore.
    """

    step_size: Tensor
    tau: Tensor
    dual_step_size: Tensor
    damping: Tensor
    cap: Tensor
    margins: Tensor
    learning: float = 1.0
    noise: Noise = field(default_factory=Noise)
    excused: Tensor | float = 0.0
