"""Action bounds that are far wider than what is of use."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx
from torch.testing import assert_close

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.algorithms.neural.actor import PROBES, Zoom
from rpgpd_torch.spaces.actions import read_actions
from tests.problems import CPU, MIXED, Targets

SMALL = {"horizon": 1, "width": 16, "actor_width": 16, "minibatch_size": 32}


class Orders(gym.Env):
    """The demand is from 10 to 30. Past the `supply`, no slope leads back from a larger order."""

    observation_space = gym.spaces.Box(10, 30, (1,))

    def __init__(self, low, supply):
        self.action_space, self.supply = gym.spaces.Box(low, 3000, (1,)), supply

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.demand = self.np_random.uniform(10, 30, 1).astype(np.float32)
        return self.demand, {}

    def step(self, action):
        return self.demand, -abs(min(float(action[0]), self.supply) - float(self.demand[0])), True, False, {}


def zoom_of(low, high):
    return Zoom(read_actions(gym.spaces.Box(np.float32(low), np.float32(high))), CPU)


def orders_for(policy, demands):
    return policy.distribution(list(np.float32(demands)[:, None]), 0)["mean"][:, 0].tolist()


@torch.no_grad()
def test_another_zoom_changes_neither_the_policys_means_nor_the_critics_values():
    agent = RPGPD(lambda: Targets(MIXED), [Constraint("cost", at_most=2)], horizon=2, episodes_per_update=8)
    algorithm = agent.learn(updates=3)._run.algorithm
    steps, critic = algorithm.replay.steps, algorithm.critic

    def outputs():
        algorithm.shifted.set_policy(torch.tensor([0.4]), 0.5)
        values = critic(critic.states(steps), steps.stages, algorithm.axes.taken(steps.actions)[1])
        return algorithm.actor.networks()[0](steps.codes, steps.stages), values.base

    (before, values), scale = outputs(), torch.tensor([0.1, 0.5])
    algorithm.rezoom(torch.tensor([-0.7, 0.2]), scale)
    after, new_values = outputs()
    assert_close((after[:, :-2], new_values), (before[:, :-2], values), atol=1e-4, rtol=1e-4)
    assert algorithm.actor.actions.distribution(after.numpy())[0, -2:] == approx(0.5 * scale.numpy())
    algorithm.shifted.adopt_policy()
    assert_close(outputs()[0], after, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("means", "spread", "expected"),
    [
        ([-9, -5, 0, 3, 2, 1], 0.1, PROBES[3]),
        ([-9, -5, 0, 3, 2, 1], 9.0, 1),  # It may be luck.
        ([-9, -5, 0, 1, 2, 3], 0.1, 1),  # Doing nothing beats acting at random, which says nothing of the scale.
        ([5, 4, 3, 2, 1, 0], 0.1, 1),
    ],
)
def test_a_probe_is_chosen_only_if_it_clearly_beats_both_ends(means, spread, expected):
    zoom = zoom_of([0, -1, -50], [100, 1, 0])
    for mean in means:
        zoom.probe(mean + spread * np.array([-1.0, 1.0] * 4))
    assert not zoom.probes_left and zoom.scale.tolist() == [expected, 1, expected]
    assert zoom.centre.tolist() == [expected - 1, 0, 1 - expected]


def test_bounds_around_zero_are_not_probed():
    assert zoom_of([-5], [5]).probes_left == 0


@pytest.mark.parametrize(
    ("spread", "hurts", "expected"), [(0.001, True, 0.085), (0.05, True, 0.1), (0.001, False, 0.1176), (0.3, True, 0.3)]
)
def test_the_scale_follows_the_actions_and_shrinks_only_while_the_noise_hurts(spread, hurts, expected):
    zoom = zoom_of([-5], [5])
    zoom.scale *= 0.1
    _, scale = zoom.fitted_to(spread * torch.tensor([[-1.0], [1.0]]), torch.tensor(hurts))
    assert float(scale) == approx(expected, rel=1e-3)


def test_an_axis_that_is_held_at_a_bound_keeps_its_noise_unless_that_bound_is_zero():
    zoom = zoom_of([-5, 0, 0], [5, 5, 5])
    zoom.middle = held = torch.tensor([-1.0, 1.0, -1.0])
    assert zoom.fitted_to(held.expand(10, -1), torch.tensor(True))[1].tolist() == approx([1, 1, 0.85])


@pytest.mark.brisk
@pytest.mark.parametrize(("low", "supply"), [(0, 60), pytest.param(-3000, 3000, marks=pytest.mark.slow)])
def test_bounds_a_hundred_times_too_wide_are_learnt_and_a_later_run_keeps_their_scale(low, supply, tmp_path):
    env = partial(Orders, low, supply)
    agent = RPGPD(env, [], episodes_per_update=30, out=tmp_path, **SMALL).learn(updates=100 if low == 0 else 200)
    assert orders_for(agent.policy, [12, 20, 28]) == approx([12, 20, 28], abs=3)
    later = RPGPD(env, [], start_from=str(tmp_path), **SMALL)
    assert_close(later._run.algorithm.axes.zoom.scale, agent._run.algorithm.axes.zoom.scale)
    assert orders_for(later.learn(updates=4).policy, [12, 20, 28]) == approx([12, 20, 28], abs=4)


def test_a_run_that_stops_among_its_probes_resumes_to_the_same_scale(tmp_path):
    def stop_at(update):
        return lambda metrics: metrics.stop() if metrics.updates == update else None

    env, settings = partial(Orders, 0, 60), SMALL | {"episodes_per_update": 30}
    alone = RPGPD(env, [], **settings).learn(updates=100, callback=stop_at(8))
    RPGPD(env, [], out=tmp_path, **settings).learn(updates=100, callback=stop_at(3))
    resumed = RPGPD.resume(tmp_path, env, []).learn(callback=stop_at(8))
    assert_close(resumed.policy.state_dict(), alone.policy.state_dict(), atol=0, rtol=0)
    assert orders_for(resumed.policy, [20])[0] < 60
