"""Shares of a whole, and Boxes whose bounds are not the whole truth."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import ClipAction, TransformAction
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, Simplex, certify
from rpgpd_torch.spaces.actions import read_actions
from rpgpd_torch.spaces.simplex import nearest_shares

NESTED = Dict(a=Box(2, 3, (1,)), b=Simplex(3), c=Tuple((Discrete(2), Simplex(2))))


class Takes(gym.Env):
    """The first entry of an action costs. It pays 2, and the second pays 1."""

    observation_space = Box(-1, 1, (1,))

    def __init__(self, actions):
        self.action_space = actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(-1, 1, 1).astype(np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        first, second, *_ = *gym.spaces.flatten(self.action_space, action).tolist(), 0
        return self.reset()[0], 2 * first + second, True, False, {"cost": first}


def clipped():
    return ClipAction(Takes(Box(2, 6, (1,))))


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_the_nearest_shares_are_nearer_than_any_others(kind):
    random = np.random.default_rng(0)
    points, others = random.normal(size=(50, 4)), random.dirichlet(np.full(4, 0.3), (2000, 1))
    shares = np.asarray(nearest_shares(kind(points)))
    assert all(map(Simplex(4).contains, shares))
    assert (np.square(shares - points).sum(1) <= np.square(others - points).sum(2) + 1e-12).all()


def test_nested_shares_start_even_stay_in_their_space_and_are_found_again():
    actions, draws = read_actions(NESTED), np.random.default_rng(0).random((2000, 7))
    choices = actions.sample(actions.uniform(2000), draws)
    entries = actions.entries(choices)
    assert all(map(NESTED.contains, actions.values(choices)))
    assert entries.mean(0) == approx([2.5, 1 / 3, 1 / 3, 1 / 3, 0.5, 0.5, 0.5], abs=0.04)
    assert actions.entries(actions.nearest(entries)) == approx(entries, abs=1e-6)


@pytest.mark.brisk
def test_shares_are_learnt_up_to_the_budget():
    agent = RPGPD(partial(Takes, Simplex(4)), [Constraint("cost", at_most=0.3)], horizon=1, episodes_per_update=20)
    assert agent.learn(episodes=1000).policy.deterministic().act([0], 0) == approx([0.3, 0.7, 0, 0], abs=0.1)


def test_a_rule_must_give_shares_and_can_be_the_baseline():
    make, cost = partial(Takes, Simplex(3)), [Constraint("cost", at_most=0.5)]
    with pytest.raises(InputError, match=r"sum to 0\.9"):
        certify(lambda seen: [0.3] * 3, make, cost, horizon=1)
    agent = RPGPD(make, cost, horizon=1, baseline=lambda seen: [0.2, 0.1, 0.7]).learn(updates=3)
    assert agent.certify(20).improvement.baseline_reward == approx(0.5)
    (episode := agent.policy.episode(record=True)).act([0])
    episode.record(0)
    assert "probability" not in episode.rows[0]


def test_a_box_that_refuses_actions_within_its_bounds_points_to_simplex():
    class Weights(Box):
        def contains(self, x):
            return super().contains(x) and x.sum() <= 1

    with pytest.raises(InputError, match=r"Weights does not contain .* rpgpd_torch.Simplex\(3\)"):
        RPGPD(partial(Takes, Dict(a=Discrete(2), b=Weights(0, 1, (3,)))), [], horizon=1)
    assert RPGPD(partial(Takes, Weights(0, 1, (3,))), [], horizon=1, action_range=(0, 0.3)).policy.act([0], 0).sum() < 1


@pytest.mark.parametrize(
    "env",
    [
        lambda: gym.wrappers.TimeLimit(clipped(), 5),
        lambda: SyncVectorEnv([clipped] * 2),
        lambda: gym.wrappers.vector.ClipAction(SyncVectorEnv([partial(Takes, Box(2, 6, (1,)))] * 2)),
        pytest.param(lambda: AsyncVectorEnv([clipped] * 2), marks=pytest.mark.slow),
    ],
)
def test_bounds_behind_clip_action_are_found(env):
    policy = RPGPD(env, [], horizon=1).policy
    assert policy.actions.space == Box(2, 6, (1,))
    assert certify(policy, env, [], episodes=100, seed=0).reward == approx(8, abs=0.8)


def test_an_unbounded_box_says_what_to_pass_and_takes_it_inside_a_dict():
    unbounded = Box(-np.inf, np.inf, (1,))
    make = partial(Takes, Dict(a=unbounded, b=Simplex(2), c=unbounded))
    for env in (make, lambda: TransformAction(clipped(), np.exp, unbounded)):
        with pytest.raises(InputError, match=r"action_range=\(-1, 1\)"):
            RPGPD(env, [], horizon=1)
    policy = RPGPD(make, [], horizon=1, action_range=([0, 5], [1, 6])).policy
    assert policy.actions.space == Dict(a=Box(0, 1, (1,)), b=Simplex(2), c=Box(5, 6, (1,)))
    assert certify(policy, make, [], episodes=5).episodes == 5
