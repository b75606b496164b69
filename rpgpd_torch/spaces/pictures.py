"""Telling a picture from a table of readings that has a picture's shape."""

import numpy as np

from rpgpd_torch.spaces.leaves import Leaf

# From this many pixels across, a square of floats is a picture whatever its bounds, as a normalised one is.
LARGE = 32


def is_picture(leaf: Leaf) -> bool:
    """A CNN gives all of a channel's entries one scale. So they must be seen to share their units."""
    if not (leaf.is_image or leaf.is_stack):
        return False
    low, high, (*_, side, longest) = leaf.space.low, leaf.space.high, sorted(leaf.shape)
    if len(leaf.shape) > 2:
        # Each channel may have its own bounds.
        if max(len(np.unique(low)), len(np.unique(high))) > leaf.width // (side * longest):
            return False
        return side >= LARGE or side == longest or bool(np.isfinite([low, high]).all())
    if (low != low.flat[0]).any() or (high != high.flat[0]).any():
        return False
    are_pixels = leaf.space.dtype.kind in "iub" or (low.flat[0] == 0 and high.flat[0] in (1, 255))
    return are_pixels or side == longest >= LARGE
