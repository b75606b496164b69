import math

import pytest

from rpgpd_torch import RPGPD, Constraint, FiniteCMDP, InputError
from tests.problems import two_arms

GOOD = {"transitions": [[[0.5, 0.5]], [[0.0, 1.0]]], "rewards": [[1.0], [0.0]], "horizon": 3}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": [[[0.5, 0.5]], [[0.2, 0.7]]]}, "row for state 1, action 0 sums to 0.9, not 1"),
        ({"transitions": [[[1.5, -0.5]], [[0.0, 1.0]]]}, "negative probability"),
        ({"transitions": [[1.0]]}, r"found shape \[1, 1\]"),
        ({"rewards": [[1.0], [math.nan]]}, r"rewards holds NaN at index \[1, 0\]"),
        ({"rewards": [[[1.0], [0.0]]] * 2}, "horizon and the stage axes must agree"),
        ({"signals": {"cost": [1.0]}}, r"signal 'cost' must be \[2, 1\]"),
        ({"rewards": [[2.0], [0.0]], "bernoulli": True}, r"needs \[0, 1\]"),
        ({"initial": 2}, "initial must name states from 0 to 1"),
        ({"features": [[1.0]]}, r"features must be \[2, 1, dim\]"),
        ({"horizon": None}, "Give it horizon"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(InputError, match=message):
        FiniteCMDP(**GOOD | change)


def test_a_missing_signal_is_named():
    with pytest.raises(InputError, match=r"no such signal \(signals: cost\). Did you mean 'cost'"):
        RPGPD(two_arms(), [Constraint("costs", at_most=1)])
