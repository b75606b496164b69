"""What a schedule tells the critic about its bonuses."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Optimism:
    """How far each signal's head may stray from its regression.

    Attributes:
        radii: `[run, signal]`, the bonus per unit of width. Negative for a cost, where less is better.
        low, high: `[run, signal]`, the range of one step's value; a head is truncated to its multiples.
        regulariser_radius: The same as `radii`, for the regulariser's head.
        exploring: False when every radius is zero, so that no width is needed.
    """

    radii: Tensor
    low: Tensor
    high: Tensor
    regulariser_radius: float = 0.0
    exploring: bool = True
