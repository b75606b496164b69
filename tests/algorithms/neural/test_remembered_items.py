"""A history of actions that have features: each is remembered by those."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, certify, load_policy
from rpgpd_torch.algorithms.neural.constants import SHORTLIST
from rpgpd_torch.policy.policy import policy_hash
from tests.policy.test_deployed import exported

HORIZON, FIRST = 4, 3
COST = Constraint("cost", at_most=9, episode_range=(0, HORIZON))
SIZES = {"queue": 4, "small catalogue": 6, "large catalogue": 3 * SHORTLIST}


def moods(count):
    return np.random.default_rng(0).permutation(np.resize(np.float32([-1, 1]), count))[:, None]


class Playlist(gym.Env):
    """A song pays 1 if its mood is not the last one's, and else −1. Nothing that is observed says what was played.

    So a stationary policy without memory earns at most 0, and one with it 3.
    """

    def __init__(self, kind):
        self.is_queue, self.moods = kind == "queue", moods(SIZES[kind])
        self.action_space = Discrete(len(self.moods), start=FIRST)
        queue = {"songs": Box(-1, 1, self.moods.shape)} if self.is_queue else {}
        self.observation_space = Dict(noise=Box(0, 1, (1,)), **queue)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.last = 0.0
        return self._seen(), {}

    def step(self, song):
        last, self.last = self.last, float(self.offered[song - FIRST, 0])
        return self._seen(), -last * self.last, False, False, {"cost": float(self.last > 0)}

    def _seen(self):
        self.offered = self.np_random.permutation(self.moods) if self.is_queue else self.moods
        return {"noise": self.np_random.random(1, np.float32)} | ({"songs": self.offered} if self.is_queue else {})


def agent_of(kind, history=2, **settings):
    features = "songs" if kind == "queue" else moods(SIZES[kind])
    settings |= {"horizon": HORIZON, "stationary": True, "episodes_per_update": 25}
    return RPGPD(partial(Playlist, kind), [COST], history=history, action_features=features, **settings)


def play(policy, env, seed):
    episode, seen, total = policy.episode(), env.reset(seed=seed)[0], 0.0
    for _ in range(HORIZON):
        seen, reward, *_ = env.step(episode.act(seen))
        total += reward
    return total


@pytest.mark.brisk
@pytest.mark.parametrize("kind", SIZES)
@pytest.mark.one_in(3)
def test_it_learns_what_no_policy_without_memory_can(kind):
    agent = agent_of(kind, minibatch_size=32).learn(steps=1200)
    assert agent.certify(100).reward > 2
    assert np.mean([play(agent.policy, Playlist(kind), seed) for seed in range(20)]) > 1.5


def test_a_shortlists_windows_hold_the_numbers_in_the_catalogue():
    replay = agent_of("large catalogue").learn(updates=1)._run.algorithm.replay
    stored, steps = replay.steps, replay.at(slice(None))
    later = (stored.stages > 0).nonzero()[:, 0]
    assert not steps.actions.any() and stored.actions.max() > SHORTLIST
    assert steps.spending[later].tolist() == [[1, each] for each in stored.actions[later - 1].tolist()]


@pytest.mark.slow
@pytest.mark.parametrize("kind", SIZES)
def test_it_is_resumed_saved_exported_and_certified(kind, tmp_path):
    make, new = partial(Playlist, kind), partial(agent_of, kind, history=3, step_size=1, minibatch_size=32)
    new(out=tmp_path / "run").learn(updates=2)
    resumed = RPGPD.resume(tmp_path / "run", make).learn(updates=1)
    resumed.policy.save(tmp_path / "kept.safetensors")
    policy = load_policy(tmp_path / "kept.safetensors")
    assert policy_hash(policy) == policy_hash(new().learn(updates=2).learn(updates=1).policy)
    assert certify(policy, make, [COST], episodes=20, seed=1).reward == resumed.certify(20, seed=1).reward

    env, (facts, run), found = make(), exported(policy, tmp_path / "policy.pt2"), []
    first = env.reset(seed=0)[0]
    for mood in (-1, 1):
        env.reset(seed=0)
        song = FIRST + env.offered[:, 0].tolist().index(mood)
        second = env.step(song)[0]
        inputs = {f"observation.{key}": np.stack([0 * first[key], first[key], second[key]]) for key in first}
        inputs |= {"past_actions": np.float64([[FIRST], [song]]), "past_steps": np.int64(1)}
        found.append(policy.probs([second], history=[[(first, song)]])[0].numpy())
        assert run([inputs[name][None] for name in facts["inputs"]])[0][0] == approx(found[-1], rel=1e-5)
    assert found[0] != approx(found[1], rel=1e-4)
