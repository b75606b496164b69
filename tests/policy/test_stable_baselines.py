"""Real models of Stable-Baselines3 and sb3-contrib, against the episodes that their own `predict` plays."""

from importlib import import_module

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from rpgpd_torch import RPGPD, Constraint, certify
from tests.marks import slow_among

STEPS = 5
EFFORT = [Constraint("effort", at_most=100, episode_range=(-100, 100))]
MODELS = {
    "PPO": ("stable_baselines3", Discrete(3)),
    "DQN": ("stable_baselines3", Discrete(3)),
    "SAC": ("stable_baselines3", Box(-1, 0.2, (1,))),
    "TD3": ("stable_baselines3", Box(-1, 0.2, (1,))),
    "MaskablePPO": ("sb3_contrib", Discrete(3)),
    "RecurrentPPO": ("sb3_contrib", Box(-1, 1, (1,))),
}


class Track(gym.Env):
    """The start is one of two, and the rest follows from the actions. Those are what it earns."""

    observation_space = Box(-100, 100, (2,))

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage, self.place = 0, options["start"] if options else 20.0 * self.np_random.integers(2) - 10
        return np.float32([self.place, 0]), {}

    def step(self, action):
        assert self.action_space.contains(action)
        effort = float(np.sum(action))
        self.stage, self.place = self.stage + 1, effort - self.place
        return np.float32([self.place, self.stage]), effort, self.stage == STEPS, False, {"effort": effort}


class Masked(Track):
    def action_masks(self):
        return np.arange(3) != self.stage % 3


def built(name):
    package, space = MODELS[name]
    kind = Masked if name == "MaskablePPO" else Track
    options = {"n_steps": 64} if "PPO" in name else {"buffer_size": 100}
    options["policy_kwargs"] = {"net_arch": [8]} | ({"lstm_hidden_size": 8} if name == "RecurrentPPO" else {})
    policy = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    model = getattr(import_module(package), name)(policy, kind(space), seed=0, device="cpu", **options)
    if name in ("SAC", "TD3"):  # Its tanh saturates, and is scaled to just beyond the bound.
        with torch.no_grad():
            list(model.actor.mu.parameters())[-1].fill_(30)
    return model, lambda: kind(space)


def played(model, env, start):
    observation, state, total = env.reset(options={"start": start})[0], None, 0.0
    for stage in range(STEPS):
        more = {"action_masks": env.action_masks()} if isinstance(env, Masked) else {}
        action, state = model.predict(observation, state, np.array([stage == 0]), deterministic=True, **more)
        is_box = isinstance(env.action_space, Box)
        observation, reward, *_ = env.step(action.clip(max=env.action_space.high) if is_box else action)
        total += reward
    return total


def is_a_mix(mean, totals, episodes):
    return np.isclose(np.linspace(*totals, episodes + 1), mean, rtol=0, atol=1e-6).any()


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_certified_as_it_plays_and_ties_with_itself(name):
    from stable_baselines3.common.vec_env import DummyVecEnv

    model, make = built(name)
    totals = [played(model, make(), start) for start in (-10.0, 10.0)]
    for env in (make, DummyVecEnv([make] * 3)):
        certificate = certify(model, env, EFFORT, horizon=STEPS, baseline=model, episodes=6, seed=0)
        assert certificate.guaranteed and certificate.subject["episodes_per_sample"] == 1
        assert is_a_mix(certificate.reward, totals, 6) and certificate.improvement.mean == 0
        assert all("deterministic=True" in each for each in certificate.notes)


@pytest.mark.filterwarnings("ignore:the baseline 'RecurrentPPO' remembers")
@pytest.mark.parametrize("name", slow_among(MODELS, "PPO", "DQN", "SAC", "TD3"))
@pytest.mark.slow
def test_training_starts_from_a_model_and_only_a_recurrent_one_names_history(name):
    model, make = built(name)
    agent = RPGPD(make, EFFORT, horizon=STEPS, baseline=model, width=8, actor_width=8)
    certificate = agent.learn(episodes=60, callback=lambda metrics: metrics.stop()).certify(12)
    totals = [played(model, make(), start) for start in (-10.0, 10.0)]
    assert is_a_mix(certificate.improvement.baseline_reward, totals, 12)
    assert ("history=k" in str(certificate)) == (name == "RecurrentPPO")
