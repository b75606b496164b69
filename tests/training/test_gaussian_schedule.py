"""What the multipliers make of the noise of a continuous axis."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.schedules.gaussian import put_down_to_noise


class Pump(gym.Env):
    """The flow is the push, and the loss its square. So a budget on the flow takes the return below a new policy's."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Box(-3, 3, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), -(action[0] ** 2), False, False, {"flow": action[0]}


def test_a_budget_is_met_where_training_adds_nothing_to_the_return():
    settings = {"horizon": 1, "episodes_per_update": 100, "width": 16, "actor_width": 8, "device": "cpu"}
    agent = RPGPD(Pump, [Constraint("flow", at_least=2.3)], **settings).learn(updates=100)
    assert 2.3 < agent.certify(1000).constraints[0].mean < 2.5


@pytest.mark.parametrize(
    ("gap", "lost_share", "left"),
    [
        pytest.param(10, 0.02, 10, id="noise that may stay is paid for"),
        pytest.param(10, 0.3, 0, id="a gap that the noise explains"),
        pytest.param(21.7, 0.3, 7, id="over budget without it"),
        pytest.param(2, 0.3, -4.9, id="under budget without it"),
        pytest.param(40, 1.0, 0, id="all is noise"),
        pytest.param(500, 1.0, 451.5, id="more than noise could explain"),
    ],
)
def test_a_price_follows_the_gap_that_would_be_left_without_the_noise(gap, lost_share, left):
    gaps, by_noise = torch.tensor([[float(gap)]]), torch.tensor([[10.0]])
    assert float(gaps - put_down_to_noise(gaps, by_noise, torch.tensor(lost_share))) == approx(left, abs=1e-4)
