import gymnasium as gym
import pytest

from rpgpd_torch import Constraint, InputError
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.sources.simulator import Simulator


@pytest.mark.parametrize(
    ("make", "constraints", "reason"),
    [
        (lambda: gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), abs), [], "wrapper TransformReward"),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), [], "fickle passenger"),
        ("FrozenLake-v1", [Constraint("prob", at_most=1)], "reads info"),
        ("FrozenLake-v1", [Constraint("x", at_most=1, signal=lambda step: step.info.get("x", 0))], "reads info"),
    ],
)
def test_a_table_that_may_differ_from_play_is_not_trusted(make, constraints, reason):
    problem = Simulator(make, constraints, Settings(horizon=10))
    assert problem.solution is None
    with pytest.raises(InputError, match=reason):
        problem.require_model()


def test_done_stops_the_flow():
    """CliffWalking's table goes on from the goal at −1 a step; the shortest route is 13 steps."""
    assert float(Simulator("CliffWalking-v1", [], Settings(horizon=50)).solution.optimum.totals[0]) == pytest.approx(
        -13
    )
