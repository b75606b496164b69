"""Vector environments as people bring them."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TimeLimit
from gymnasium.wrappers import vector as wrappers
from pytest import approx
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from rpgpd_torch import RPGPD, Constraint, InputError
from tests.envs.faults import Coin, budget
from tests.envs.test_gymnasium import Opaque, roll_out, scripted
from tests.problems import Arms, Offers

forked = partial(SubprocVecEnv, start_method="fork")


def opaque(members, **options):
    return Opaque(SyncVectorEnv(members, **options))


KINDS = [SyncVectorEnv, opaque, AsyncVectorEnv, DummyVecEnv, forked]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.one_in(3)
def test_members_that_differ_are_all_played_even_one_episode_at_a_time(kind):
    members = [partial(Coin, 0.0), partial(Coin, 0.0), partial(Coin, 1.0)]
    costs = []
    agent = RPGPD(lambda: kind(members), budget(), horizon=1, episodes_per_update=1)
    agent.learn(updates=60, callback=lambda metrics: costs.append(float(metrics.totals)))
    assert np.mean(costs) == approx(1 / 3, abs=0.15)
    assert agent.certify(300).constraints[0].mean == approx(1 / 3, abs=0.08)


@pytest.mark.parametrize("kind", KINDS)
def test_the_members_time_limit_is_the_horizon(kind):
    members = [lambda: TimeLimit(Arms(), 3), lambda: TimeLimit(Arms(), 7)]
    assert RPGPD(lambda: kind(members), []).policy.horizon == 7
    with pytest.raises(InputError, match="ends episodes after 7"):
        RPGPD(lambda: kind(members), [], horizon=8)


@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
@pytest.mark.parametrize(
    ("options", "limit"), [({}, 500), ({"max_episode_steps": 1000}, 1000), ({"max_episode_steps": 9}, 9)]
)
def test_the_limit_given_to_make_vec_is_the_horizon(mode, options, limit):
    assert RPGPD(lambda: gym.make_vec("CartPole-v1", 2, mode, **options), []).policy.horizon == limit


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("wrap", [lambda env: env, wrappers.DictInfoToList])
def test_any_entry_of_info_arrives_as_it_was_given(mode, wrap):
    def step(env, action):
        extras = {
            "path": np.ones(env.stage + action),
            "why": "ice" if action else None,
            "parts": {"x": 0.5 if action else 0},
        }
        return env.stage, 0.0, bool(action), False, {"cost": 0.7 if action else False, **extras}

    signals = [
        "cost",
        lambda step: step.info["parts"]["x"],
        lambda step: len(step.info["path"]) - step.stage - 1,
        lambda step: step.info["why"] == "ice",
        lambda step: step.next_observation - step.stage - 1,
    ]
    constraints = [Constraint(str(at), at_most=1, signal=each) for at, each in enumerate(signals)]
    played = roll_out(lambda: wrap(opaque([scripted(step)] * 4, autoreset_mode=mode)), constraints, episodes=30)
    assert played.signals[:, 1:] == approx(played.actions[:, None] * [0.7, 0.5, 1, 1, 0])


def test_a_batched_simulator_may_give_entries_for_the_whole_batch():
    class Batched(VectorEnv):
        num_envs, single_observation_space, single_action_space = 3, Discrete(1), Discrete(2)

        def reset(self, *, seed=None, options=None):
            return np.zeros(3, int), {"version": "2.1"}

        def step(self, actions):
            over, extras = (
                np.zeros(3, bool),
                {"fps": 60.0, "log": {"mean": np.float32(1)}, "names": ["a"], 7: 1, "note": None},
            )
            return np.zeros(3, int), np.zeros(3), over, over, {"cost": actions * 2.0, **extras}

    played = roll_out(Batched)
    assert (played.signals[:, 1] == 2 * played.actions).all()


def test_processes_without_shared_memory_lose_no_step_or_are_refused():
    def make():
        return AsyncVectorEnv([partial(Coin, 1.0)] * 2, shared_memory=False)

    assert roll_out(make, episodes=20).totals()[:, 1].tolist() == [1] * 20
    with pytest.raises(InputError, match="shared_memory=True"):
        roll_out(lambda: Opaque(make()))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("place", ["info", "observation", "method"])
@pytest.mark.one_in(2)
def test_masks_are_obeyed_in_every_slot_idle_ones_too(kind, place):
    class Masked(gym.Env):
        action_space = Discrete(3)
        observation_space = Dict(action_mask=Box(0, 1, (3,))) if place == "observation" else Discrete(1)

        def show(self):
            self.mask = np.eye(3, dtype=np.float32)[self.np_random.integers(3)]
            return {"action_mask": self.mask} if place == "observation" else 0, {
                "action_mask": self.mask
            } if place == "info" else {}

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return self.show()

        def step(self, action):
            assert self.mask[action]
            observation, info = self.show()
            return observation, 0.0, bool(self.np_random.random() < 0.3), False, info

    if place == "method":
        Masked.action_masks = lambda self: self.mask
    played = roll_out(lambda: kind([Masked] * 3), [], episodes=20, horizon=6)
    assert (played.masks.argmax(1) == played.actions).all() and (played.masks.sum(1) == 1).all()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: NormalizeObservation(Offers()), "NormalizeObservation"),
        (lambda: TimeLimit(NormalizeReward(Offers()), 3), "NormalizeReward"),
        (lambda: wrappers.NormalizeObservation(SyncVectorEnv([Offers])), "NormalizeObservation"),
        (lambda: wrappers.NormalizeReward(SyncVectorEnv([Offers])), "NormalizeReward"),
        (lambda: SyncVectorEnv([lambda: NormalizeReward(Offers())]), "NormalizeReward"),
        (lambda: AsyncVectorEnv([lambda: NormalizeObservation(Offers())]), "NormalizeObservation"),
        (lambda: VecNormalize(DummyVecEnv([Offers])), "VecNormalize"),
        (lambda: VecNormalize(DummyVecEnv([Offers]), norm_reward=False), "VecNormalize"),
    ],
)
def test_running_statistics_are_refused_by_name(make, name):
    with pytest.raises(InputError, match=f"wrapper {name} .* running statistics"):
        RPGPD(make, [], horizon=3)


def test_frozen_statistics_are_accepted():
    env = NormalizeObservation(Offers())
    env.update_running_mean = False
    for frozen in (env, VecNormalize(DummyVecEnv([Offers]), training=False, norm_reward=False)):
        certificate = RPGPD(frozen, [], horizon=4, width=8).certify(150)
        assert certificate.guaranteed and certificate.reward == approx(1, abs=0.12)


def test_alike_members_keep_their_known_model():
    def exact(*slippery):
        members = [partial(gym.make, "FrozenLake-v1", is_slippery=each) for each in slippery]
        return RPGPD(lambda: SyncVectorEnv(members), []).exact()

    assert exact(True, True) == RPGPD("FrozenLake-v1", []).exact()
    assert exact(True, False) is None
