"""Which observations the built-in features take for pictures."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from rpgpd_torch import RPGPD, load_policy

UNITS = np.tile(np.float32(10.0 ** np.arange(8)), (8, 1))


class Shows(gym.Env):
    action_space = Discrete(2)

    def __init__(self, space):
        self.observation_space = space

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, True, False, {}


@pytest.mark.parametrize(
    "space",
    [Box(0, 255, (10, 12), np.uint8), Box(0, 1, (8, 8)), Box(-1, 1, (9, 12, 3)), Box(-np.inf, np.inf, (3, 32, 48))],
)
def test_a_picture_gets_a_cnn(space):
    assert RPGPD(Shows(space), [], horizon=1).summary()["features"] == "cnn"


@pytest.mark.parametrize(
    "env",
    [
        *(Shows(each) for each in (Box(-np.inf, np.inf, (8, 8)), Box(-1e6, 1e6, (50, 12)), Box(0 * UNITS, UNITS))),
        Shows(Box(-np.inf, np.inf, (4, 10, 8))),
        gym.wrappers.FrameStackObservation(Shows(Box(0, 1, (8,))), 8),
    ],
)
def test_a_table_of_readings_gets_an_mlp_and_the_run_says_so(env):
    with pytest.warns(UserWarning, match="table of numbers"):
        assert RPGPD(env, [], horizon=1).summary()["features"] == "mlp"
    assert RPGPD(env, [], horizon=1, features="cnn").summary()["features"] == "cnn"


def test_a_table_beside_a_picture_stays_numbers_in_the_stored_policy(tmp_path):
    env = Shows(Dict(camera=Box(0, 255, (8, 8), np.uint8), readings=Box(0 * UNITS, UNITS)))
    with pytest.warns(UserWarning, match="observation.readings"):
        RPGPD(env, [], horizon=1, out=tmp_path).learn(updates=1)
    assert load_policy(tmp_path).network.encoder.numbers.width == 64
