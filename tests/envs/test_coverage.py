"""The certificate's promise, through the public interface and over every adapter."""

import itertools
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from rpgpd_torch import RPGPD, Constraint, FiniteCMDP
from tests.marks import slow_among

# An episode ends after each step with chance 1/2, or after two steps. Its last step costs 0.9 with chance `risk`.
# So the cost is lost with a last step, with a long episode, or in an integer's dtype.
RISK, SIZE, HORIZON = 0.3, 0.9, 2
MEAN = RISK * SIZE


class Trip(gym.Env):
    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self, risk=RISK):
        self.risk = risk

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return 0, {"cost": 0}

    def step(self, action):
        self.steps += 1
        ended, unlucky = self.np_random.random(2) < (0.5, self.risk)
        truncated = self.steps == HORIZON
        return 0, 0.0, bool(ended), truncated, {"cost": SIZE if unlucky and (ended or truncated) else 0}


class OldTrip:
    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self):
        self.inner, self.next_seed = Trip(), None

    def seed(self, seed):
        self.next_seed = seed

    def reset(self):
        return self.inner.reset(seed=self.next_seed)[0]

    def step(self, action):
        observation, reward, ended, truncated, info = self.inner.step(action)
        return observation, reward, ended or truncated, {**info, "TimeLimit.truncated": truncated and not ended}


class ResetsItself(gym.Wrapper):
    def step(self, action):
        observation, reward, ended, truncated, info = self.env.step(action)
        if ended or truncated:
            first, fresh = self.env.reset()
            observation, info = first, {**fresh, "final_observation": observation, "final_info": info}
        return observation, reward, ended, truncated, info


class TensorTrips(VectorEnv):
    num_envs, single_observation_space, single_action_space = 50, Box(0, 1, (1,)), Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.generator, self.steps = torch.Generator().manual_seed(seed), 0
        return torch.zeros(50, 1), {}

    def step(self, actions):
        self.steps += 1
        ended, unlucky = torch.rand(2, 50, generator=self.generator) < torch.tensor([[0.5], [RISK]])
        truncated = torch.full((50,), self.steps == HORIZON)
        return torch.zeros(50, 1), actions.float(), ended, truncated, {"cost": SIZE * (unlucky & (ended | truncated))}


UNLIKE = [partial(Trip, 0.0), partial(Trip, 2 * RISK)] * 2
SEEDS = itertools.count()


class OwnSeed(Trip):
    def __init__(self):
        super().__init__()
        self.np_random = np.random.default_rng(next(SEEDS))

    def reset(self, *, seed=None, options=None):
        return super().reset()


ADAPTERS = {
    "function": lambda: Trip,
    "instance": Trip,
    "unseeded": lambda: OwnSeed,
    "old gym": lambda: OldTrip,
    "resets itself": lambda: ResetsItself(Trip()),
    "members": lambda: SyncVectorEnv(UNLIKE),
    "next step": lambda: RecordEpisodeStatistics(SyncVectorEnv(UNLIKE * 3, autoreset_mode="NextStep")),
    "same step": lambda: RecordEpisodeStatistics(SyncVectorEnv(UNLIKE * 3, autoreset_mode="SameStep")),
    "no autoreset": lambda: RecordEpisodeStatistics(SyncVectorEnv(UNLIKE * 3, autoreset_mode="Disabled")),
    "processes": lambda: AsyncVectorEnv(UNLIKE),
    "tensors": TensorTrips,
    "stable-baselines3": lambda: VecMonitor(DummyVecEnv(UNLIKE * 3)),
    "model": lambda: FiniteCMDP([[[1.0], [1.0]]], [[0.0, 0.0]], {"cost": [[MEAN, MEAN]]}, horizon=1, bernoulli=True),
}
EPISODES = 60


@pytest.mark.parametrize("name", slow_among(ADAPTERS, "processes"))
@pytest.mark.one_in(9)
def test_a_policy_just_over_its_budget_is_called_met_at_most_one_time_in_twenty(name, request):
    env, trials = ADAPTERS[name](), 40 if request.node.get_closest_marker("slow") else 20
    agent = RPGPD(
        env, [Constraint("cost", at_most=MEAN - 1e-6, episode_range=(0, 1))], horizon=1 if name == "model" else HORIZON
    )
    certificates = [agent.certify(EPISODES) for _ in range(trials)]
    if isinstance(env, AsyncVectorEnv):
        env.close()
    findings = [each.constraints[0] for each in certificates]
    assert all(each.guaranteed for each in certificates)
    assert sum(each.verdict == "met" for each in certificates) <= trials / 20
    assert sum(not each.lower <= MEAN <= each.upper for each in findings) <= trials / 20
    # The bounds are cautious, so the means show more: a lost cost moves them, and repeated episodes spread them.
    means, error = np.array([each.mean for each in findings]), np.sqrt(MEAN * (1 - MEAN) / EPISODES)
    assert abs(means.mean() - MEAN) < 3.5 * error / np.sqrt(trials)
    assert 0.4 * error < means.std() < 1.3 * error


@pytest.mark.parametrize(
    "form", [lambda env: env, lambda env: lambda: RecordEpisodeStatistics(SyncVectorEnv([env] * 4))]
)
@pytest.mark.one_in(2)
def test_no_trial_reuses_an_episode_of_training_or_of_another_trial(form, tmp_path):
    drawn = []

    class Logged(Trip):
        def step(self, action):
            drawn.append(self.np_random.random())
            return 0, drawn[-1], True, False, {}

    def during(call):
        drawn.clear()
        call()
        return set(drawn)

    agent = RPGPD(form(Logged), [], horizon=1, out=tmp_path)
    checks = during(lambda: RPGPD(form(Logged), [], horizon=1, seed=9).certify(1))
    calls = [
        lambda: agent.learn(updates=5),
        lambda: agent.certify(200),
        lambda: agent.certify(200),
        lambda: agent.certify(200, seed=0),
        lambda: RPGPD.resume(tmp_path, form(Logged)).certify(200),
    ]
    played = [during(each) - checks for each in calls]
    assert min(map(len, played)) >= 160
    assert len(set().union(*played)) == sum(map(len, played))
