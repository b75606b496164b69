"""The names that other packages still take from here."""

from rpgpd_torch.spaces.actions import (  # noqa: F401
    FIRST_DEVIATION,
    MOST_OPTIONS,
    Axes,
    boxes_of,
    is_unbounded,
    read_actions,
    within_range,
)
