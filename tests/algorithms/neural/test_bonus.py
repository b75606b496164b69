"""The bonus is a width at the state and the action, on all the data so far."""

from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.algorithms.neural.critic import SensitivityBonus
from rpgpd_torch.algorithms.neural.schedule import Progress
from tests.algorithms.neural.test_items import TRAITS, Shop
from tests.problems import Offers

BUDGET = [Constraint("cost", at_most=2)]
KINDS = {
    "linear": (Offers, {"horizon": 5}),
    "mlp": (Offers, {"horizon": 5, "critic": "mlp"}),
    "items": (Shop, {"horizon": 1, "action_features": TRAITS, "critic": "mlp"}),
}


def algorithm_of(kind):
    env, settings = KINDS[kind]
    agent = RPGPD(env, BUDGET, width=16, minibatch_size=32, episodes_per_update=400 // settings["horizon"], **settings)
    return agent.learn(updates=1)._run.algorithm


@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
def test_it_is_wider_for_an_action_that_was_never_taken_and_shrinks_with_the_data(kind):
    algorithm = algorithm_of(kind)
    steps = replace(algorithm.replay.steps, actions=0 * algorithm.replay.steps.actions)

    def width(copies, action):
        data = algorithm.replay.holding(steps[torch.arange(len(steps)).repeat(copies)])
        queries = data.holding(replace(steps, actions=steps.actions + action)).latest(100)
        return float(algorithm.bonus(data, queries).mean())

    assert width(10, 1) > 3 * width(10, 0)
    assert width(10, 0) / width(250, 0) == approx(5, rel=0.35)


@torch.no_grad()
def test_the_sensitivity_bonus_samples_on_the_gradients_of_the_critics_hidden_layers():
    algorithm = algorithm_of("mlp")
    critic, steps = algorithm.critic, algorithm.replay.steps[:1]
    taken = critic.as_taken(steps)
    assert isinstance(algorithm.bonus, SensitivityBonus) and algorithm.bonus.points(*taken).shape == (1, 4 * 16)
    with torch.enable_grad():
        outputs = critic.ensemble(critic.states(steps).inputs)[0, 0].view(len(critic.unit), -1)
        value = (outputs[:, 0] + outputs[:, 1 + steps.actions[0]]).sum()
        expected = torch.autograd.grad(value, [each.weight for each in critic.ensemble.hidden])
    for (inputs, gradient), whole in zip(critic.gradients(*taken), expected, strict=True):
        assert whole[0].abs().max() > 0
        torch.testing.assert_close(inputs.T @ gradient, whole[0])


def test_progress_is_a_clear_gain_in_the_lagrangian_of_a_batch_that_measures():
    progress = Progress(torch.zeros(2))

    def stalled_after(reward, cost, time, explores=False):
        progress.see(torch.tensor([reward, cost]), torch.tensor([1.0, -2.0]).dot, time, explores=explores)
        return progress.stalled(time)

    assert stalled_after(0.0, 0.0, 0.01) == 0
    assert stalled_after(0.0, 0.0, 0.13) == 1
    assert stalled_after(100.0, 10.0, 0.2) == 0
    assert stalled_after(102.0, 10.0, 0.22) == approx(0.1)
    assert stalled_after(150.0, 40.0, 0.24) == approx(0.2)
    assert stalled_after(150.0, 0.0, 0.26, explores=True) == approx(0.3)
    assert stalled_after(95.0, 0.0, 0.3) == 0


class Treadmill(gym.Env):
    """Episodes never end by themselves. The reward is that `trend` times the steps so far."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, trend):
        self.trend, self.steps = trend, 0

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        return np.zeros(1, np.float32), self.trend * self.steps, False, False, {}


@pytest.mark.filterwarnings("ignore:the same seed and the same actions")
@pytest.mark.parametrize(("trend", "has_bonus"), [(1.0, False), (-1.0, True)])
def test_a_robot_that_cannot_fall_gets_the_bonus_only_once_it_has_stalled(trend, has_bonus):
    settings = {"horizon": 10, "foresight": 5, "width": 8, "minibatch_size": 8, "episodes_per_update": 1}
    agent = RPGPD(partial(Treadmill, trend), [], num_envs=1, **settings)
    agent.learn(updates=40, callback=lambda metrics: metrics.stop() if metrics.updates == 10 else None)
    assert agent._run.algorithm.schedule(0.0).bonus == 0
    assert (agent._run.algorithm.schedule(0.225).bonus > 0) == has_bonus
