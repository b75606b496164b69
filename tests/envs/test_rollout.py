"""A table that is played in plain Python has the same episodes as one that is played in lockstep."""

import gymnasium as gym
import numpy as np
import pytest

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.envs.actors import Request
from rpgpd_torch.models.actor import TableRule

HORIZON, EPISODES = 12, 20


class Walk(gym.Env):
    """Its spaces start at -2 and 5. It has six values in a step, some masks, and a time limit of its own."""

    observation_space, action_space, stray = gym.spaces.Discrete(4, start=-2), gym.spaces.Discrete(3, start=5), 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.array(-2), {}

    def step(self, action):
        state, ended, cut = self.np_random.integers(-2, 2), *(self.np_random.random(2) < 0.07)
        return state + self.stray, action, float(state), ended, cut, {"action_mask": [1, 0, 1]} if state == 0 else {}


def what_a_signal_sees(step):
    return np.dot([step.observation, step.action, step.next_observation, step.stage, step.last], [1, 7, 53, 401, 9001])


def players(env, stages):
    agent = RPGPD(env, [Constraint("seen", at_most=1, signal=what_a_signal_sees)], horizon=HORIZON, device="cpu")
    pool, rng = agent._run.algorithm.collector.sampler.runner, np.random.default_rng(0)
    spec, envs = pool.spec, pool.source.take(3)
    table = rng.dirichlet(np.ones(spec.actions.options), (stages, spec.observations.size))
    rule = TableRule(table, spec.spending)
    request = Request(rule, np.arange(EPISODES), rng.random((EPISODES, HORIZON)), width=3)
    return lambda: pool.roll_out(request), lambda: pool.roll_out(request._replace(actor=rule.__call__)), envs


@pytest.mark.parametrize("stages", [1, 5, HORIZON])
@pytest.mark.parametrize("env", ["FrozenLake-v1", "Taxi-v4", Walk])
def test_the_episodes_are_those_of_lockstep(env, stages):
    plain, lockstep = (roll_out().episodes for roll_out in players(env, stages)[:2])
    assert plain.matches(lockstep)
    np.testing.assert_array_equal(plain.masks, lockstep.masks)
    going_on = ~plain.terminated
    np.testing.assert_array_equal(plain.last_observations[going_on], lockstep.last_observations[going_on])


def test_an_observation_outside_its_space_is_refused():
    plain, _, envs = players(Walk, 1)
    envs[1].stray = 4
    assert "outside its space" in str(plain().failures[0].error)
