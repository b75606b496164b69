import pytest

# The case on the CPU shows that a test for CUDA is sound, on machines that have none.
ON_BOTH = [pytest.param("cpu", marks=pytest.mark.slow), pytest.param("cuda", marks=pytest.mark.cuda)]


def slow_among(cases, *slow):
    """Return the cases of a parametrised test, with those that are named marked `slow`."""
    assert set(slow) <= set(cases)
    return [pytest.param(each, marks=pytest.mark.slow) if each in slow else each for each in cases]


def slow_except(cases, *quick):
    """Return the cases of a parametrised test, with all but those that are named marked `slow`."""
    assert set(quick) <= set(cases)
    return slow_among(cases, *(each for each in cases if each not in quick))
