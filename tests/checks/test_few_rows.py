"""An environment that draws from a data set is told so, and an ordinary simulator is not."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from rpgpd_torch import certify
from rpgpd_torch.checks.few_rows import number_of_rows
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.spaces.observations import Rows

ROWS = np.random.default_rng(0).normal(size=(3000, 8)).astype(np.float32)
BOX = gym.spaces.Box(-np.inf, np.inf, (8,))


class Draws(gym.Env):
    """`show(random, number)` is the observation of a state, and `move(random, number)` the next state."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, states, show, move=None, space=BOX):
        self.states, self.show, self.move, self.observation_space = states, show, move, space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.integers(self.states)
        return self.show(self.np_random, self.state), {}

    def step(self, action):
        if self.move:
            self.state = self.move(self.np_random, self.state)
        return self.show(self.np_random, self.state), 0.0, not self.move, False, {}


def row(random, number):
    return ROWS[number]


def told(*arguments):
    """Return what is made of 1,000 episodes of at most two steps."""
    env, seen = Draws(*arguments), []
    env.reset(seed=0)
    for _ in range(1000):
        seen += [env.reset()[0], env.step(0)[0]] if env.move else [env.reset()[0]]
    lengths, observations = np.full(1000, 2 if env.move else 1), Rows(env.observation_space).encode(seen)
    return number_of_rows(replace(Episodes.none(), lengths=lengths, observations=observations))


DATA_SETS = {
    "rows": (3000, row),
    "a new row at each step": (300, row, lambda random, number: random.integers(300)),
    "texts": (
        300,
        lambda random, number: f"{ROWS[number, 0]:+.7f}",
        None,
        gym.spaces.Text(12, charset="+-.0123456789"),
    ),
}
SIMULATORS = {
    "a grid of numbers": (256, lambda random, number: np.float32(list(f"{number:08b}"))),
    "a few states": (12, row),
    "one start": (1, row, lambda random, number: random.integers(300)),
    "starts of a walk": (300, row, lambda random, number: (number + random.integers(-2, 3)) % 300),
    "starts of a long journey": (300, row, lambda random, number: random.integers(300, 3000)),
    "noise": (300, lambda random, number: ROWS[number] + random.normal(size=8).astype(np.float32)),
    "one-hot": (99, lambda random, number: np.eye(99, dtype=np.float32)[number], None, gym.spaces.Box(0, 1, (99,))),
    "a category": (300, lambda random, number: number, None, gym.spaces.Discrete(300)),
}


@pytest.mark.parametrize("name", DATA_SETS)
def test_the_number_of_rows_is_told(name):
    assert told(*DATA_SETS[name]) == pytest.approx(DATA_SETS[name][0], rel=0.25)


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_simulator_is_not_taken_for_a_data_set(name):
    assert told(*SIMULATORS[name]) is None


def test_the_certificate_names_read_rows_and_still_holds_for_the_environment():
    certificate = certify(lambda _: 0, lambda: Draws(100, row), [], horizon=1, episodes=200, seed=0)
    assert certificate.guaranteed and "read_rows" in " ".join(certificate.notes)
