import pytest


def slow_among(cases, *slow):
    """Return the cases of a parametrised test, with those that are named marked `slow`."""
    assert set(slow) <= set(cases)
    return [pytest.param(each, marks=pytest.mark.slow) if each in slow else each for each in cases]
