"""Values that change over an allowance."""


def between(ends: tuple[float, float], share: float) -> float:
    """Run geometrically from the first end to the last, as `share` goes from 0 to 1."""
    first, last = ends
    return first * (last / first) ** min(max(share, 0.0), 1.0)
