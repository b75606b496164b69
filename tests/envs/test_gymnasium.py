"""The forms that users' environments take, and Gymnasium's traps."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, load_policy
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.envs.actors import UniformRule
from rpgpd_torch.envs.sampler import Sampler
from rpgpd_torch.sources.simulator import Simulator
from tests.problems import Arms, Offers

COST = [Constraint("cost", at_most=1)]


def scripted(step, observation_space=None, action_space=None, start=0, info=None):
    """Return an environment class whose steps are `step(self, action)`. `self.stage` counts from 1."""

    class Scripted(gym.Env):
        def __init__(self):
            self.observation_space, self.action_space = observation_space or Discrete(9), action_space or Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.stage = 0
            return start, info or {}

        def step(self, action):
            assert self.action_space.contains(action)
            self.stage += 1
            return step(self, action)

    return Scripted


def roll_out(env, constraints=COST, episodes=6, horizon=3, **settings):
    settings = Settings(horizon=horizon, **settings)
    problem = Simulator(env, constraints, settings)
    sampler = Sampler(problem.require_env().pool, constraints, np.random.SeedSequence(0))
    with closing(problem.source):
        return sampler.roll_out(UniformRule(problem.actions), episodes, keep=True)


@pytest.mark.parametrize(
    "value", [np.float32(1), np.int8(1), True, np.True_, torch.tensor(1.0), torch.ones(1), np.ones(1), [1.0]]
)
def test_signals_of_any_scalar_type(value):
    assert (
        roll_out(scripted(lambda env, a: (0, value, False, False, {"cost": value}))).totals().tolist() == [[3, 3]] * 6
    )


def test_six_value_steps_also_through_a_registered_id():
    six = scripted(lambda env, a: (0, 2.0, 0.5, False, False, {}))
    gym.register("SixValues-v0", six, max_episode_steps=4)
    assert roll_out("SixValues-v0", horizon=None).totals().tolist() == [[8, 2]] * 6
    del gym.registry["SixValues-v0"]


def test_vector_costs_and_reward_vectors():
    env = scripted(lambda env, a: (0, np.float32([-1, 2, 3]), np.array([4, 5]), False, False, {}))
    signals = "cost[1]", "-reward[0]", lambda step: step.reward[2]
    constraints = [Constraint(str(at), at_most=1, signal=each) for at, each in enumerate(signals)]
    assert roll_out(env, constraints, reward_weights=[0, 1, 2]).signals[0].tolist() == [8, 5, 1, 3]
    with pytest.raises(InputError, match="Give reward_weights"):
        roll_out(env, constraints)
    with pytest.raises(InputError, match=r"Pick an entry, with a signal such as 'cost\[0\]'"):
        roll_out(env, reward_weights=[0, 1, 2])


def test_buffers_reused_in_place_even_between_copies():
    buffer, info = np.zeros(1, np.float32), {"cost": np.zeros(())}

    def step(env, action):
        buffer[:] = info["cost"][...] = env.stage + 10 * action
        return buffer, 0.0, False, False, info

    change = Constraint("change", at_most=1, signal=lambda step: step.next_observation[0] - step.observation[0])
    played = roll_out(scripted(step, Box(0, 99, (1,)), start=buffer), [*COST, change])
    expected = (played.stages + 1 + 10 * played.actions).reshape(6, 3)
    assert (played.observations.reshape(6, 3)[:, 1:] == expected[:, :2]).all()
    assert (played.signals[:, 1] == expected.ravel()).all()
    assert (played.totals()[:, 2] == expected[:, 2]).all()


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: lambda: Opaque(SyncVectorEnv([env] * 2))])
def test_a_signal_sees_the_action_as_it_was_chosen_although_the_environment_writes_into_it(wrap):
    def step(env, action):
        reward, action[:] = float(action[0]), 0
        return 0, reward, False, False, {}

    pushed = Constraint("pushed", at_most=1, signal=lambda step: step.action[0])
    signals = roll_out(wrap(scripted(step, action_space=Box(1, 2, (1,)))), [pushed]).signals
    assert (signals[:, 0] == signals[:, 1]).all() and signals.min() >= 1


class Opaque(VectorWrapper):
    """Hides that a vector environment is made of ordinary ones, so that it is stepped as a whole."""


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("wrap", [lambda env: env, Opaque])
def test_autoreset_adds_no_step_and_loses_no_last_cost(mode, wrap):
    env = scripted(lambda env, a: (env.stage, 1.0, bool(a), False, {"cost": 7.0 * a}))
    played = roll_out(lambda: wrap(SyncVectorEnv([env] * 4, autoreset_mode=mode)), episodes=30, horizon=5)
    assert len(set(played.lengths)) > 2
    assert (played.totals() == np.c_[played.lengths, 7 * played.terminated]).all()
    assert (played.observations == played.stages).all()


def test_the_first_copy_does_not_set_the_dtype_of_the_costs():
    env = scripted(lambda env, a: (0, 0.0, False, False, {"cost": 0.7 if a else 0}))
    played = roll_out(lambda: SyncVectorEnv([env] * 4))
    assert played.signals[:, 1] == approx(0.7 * played.actions)


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: lambda: Opaque(SyncVectorEnv([env] * 4))])
def test_a_missing_entry_is_not_taken_for_zero(wrap):
    with pytest.raises(InputError, match=r"returned no info\['cost'\]"):
        roll_out(wrap(scripted(lambda env, a: (0, 0.0, False, False, {"cost": 1.0} if a else {}))))


def test_a_natively_vectorised_environment_agrees_with_the_ordinary_one():
    def native():
        return gym.make_vec("CartPole-v1", 50, "vector_entry_point")

    assert isinstance(native(), VectorEnv)
    lengths = [roll_out(each, [], 400, horizon=None, num_envs=50).lengths for each in (native, "CartPole-v1")]
    assert lengths[0].mean() == approx(lengths[1].mean(), abs=2.5)


@pytest.mark.parametrize("features", ["one_hot", "mlp"])
@pytest.mark.brisk
@pytest.mark.one_in(2)
def test_discrete_spaces_keep_their_offsets(features):
    env = scripted(lambda env, a: (6, a == -2, False, False, {}), Discrete(2, start=5), Discrete(3, start=-3), start=5)
    policy = RPGPD(env, [], horizon=2, features=features).learn(updates=20).policy
    assert policy.probs([5], 0)[0, 1] > 0.8
    assert {policy.act(6, 1) for _ in range(30)} <= {-3, -2, -1}


def test_truncation_is_not_termination():
    """Each step pays 1. Half the episodes are cut short after the first, which says nothing about its value."""
    env = scripted(lambda env, a: (1, 1.0, False, env.stage == 1 and env.np_random.random() < 0.5, {}))
    agent, estimates = RPGPD(env, [], horizon=3), []
    critic = agent._run.algorithm.critic
    evaluate = critic.evaluate
    critic.evaluate = lambda *arguments: estimates.append(evaluate(*arguments)) or estimates[-1]
    with pytest.warns(UserWarning, match="truncated an episode after 1 steps"):
        agent.learn(updates=12)
    assert float(estimates[-1].totals) == approx(3, abs=0.1)


@pytest.mark.learns
def test_nor_is_it_for_a_network():
    env = scripted(lambda env, a: (1, 1.0, False, env.stage == 1 and env.np_random.random() < 0.5, {}))
    with pytest.warns(UserWarning, match="truncated an episode after 1 steps"):
        learner = RPGPD(env, [], horizon=3, features="mlp", width=16).learn(updates=6)._run.algorithm
    first = learner.replay.steps[:1]
    values = learner.critic(learner.critic.states(first), first.stages, first.spending)
    assert (values.base[0, 0] + values.by_level[0, 0].mean()).item() == approx(3, abs=0.15)


def test_actions_and_environments_do_not_share_random_numbers():
    env = scripted(lambda env, a: (0, 0.0, False, False, {"cost": a == (env.np_random.random() >= 0.5)}))
    assert roll_out(env, episodes=400, num_envs=1).signals[:, 1].mean() == approx(0.5, abs=0.05)


def test_the_number_of_copies_does_not_change_the_episodes():
    first, second = (roll_out(Offers, episodes=20, num_envs=each).signals for each in (3, 64))
    assert (first == second).all()


@pytest.mark.parametrize("features", ["one_hot", "mlp"])
@pytest.mark.brisk
@pytest.mark.one_in(2)
def test_masked_actions_are_never_taken(features, tmp_path):
    def step(env, action):
        assert action != 2
        return 0, float(action), False, False, {"action_mask": np.int8([1, 1, 0])}

    env = scripted(step, action_space=Discrete(3), info={"action_mask": np.int8([1, 1, 0])})
    RPGPD(env, [], horizon=2, features=features, out=tmp_path).learn(updates=15).certify(50)
    policy = load_policy(tmp_path)
    assert policy.masked
    assert policy.probs([0], 0, [[1, 1, 0]])[0].tolist() == [approx(0, abs=0.1), approx(1, abs=0.1), 0]
    assert policy.act(0, 0, action_mask=[0, 0, 1]) == 2


def test_a_table_remembers_the_masks():
    policy = RPGPD("Taxi-v4", [], horizon=5).learn(updates=1).policy
    blocked, taxi = policy.probs(range(500), 0) == 0, gym.make("Taxi-v4").unwrapped
    seen = blocked.any(1).nonzero()[:, 0].tolist()
    assert len(seen) > 20
    assert all(blocked[state].tolist() == (taxi.action_mask(state) == 0).tolist() for state in seen)


@pytest.mark.parametrize(
    ("space", "grid", "best"), [(MultiDiscrete([2, 3], start=[1, 0]), None, [2, 1]), (Box(-1, 1, (2,)), [3, 2], [0, 1])]
)
def test_joint_and_gridded_actions(space, grid, best, tmp_path):
    env = scripted(lambda env, a: (0, (a == best).all(), True, False, {}), action_space=space)
    RPGPD(env, [], horizon=1, action_grid=grid, out=tmp_path).learn(updates=20)
    action = load_policy(tmp_path).act(0, 0)
    assert space.contains(action) and action.tolist() == best


def test_a_table_takes_the_most_joint_actions():
    env = scripted(lambda env, a: (0, a.sum(), True, False, {}), action_space=MultiDiscrete([32, 32]))
    assert RPGPD(env, [], horizon=1).learn(updates=2).policy.probs([0], 0).shape == (1, 1024)


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (Arms, {"horizon": None}, "no time limit. Give a horizon"),
        (lambda: gym.wrappers.TimeLimit(Arms(), 2), {}, "time limit ends episodes after 2"),
        (scripted(None, action_space=Box(-1, 1, (2,))), {"action_grid": [3]}, "1 entries, but .* 2 axes"),
        (scripted(lambda env, a: (0, 0.0, False, {})), {}, r"step\(\) must return"),
        (scripted(lambda env, a: (9, 0.0, False, False, {"cost": 0})), {}, "observation 9 is outside its space"),
        (scripted(lambda env, a: (0, np.nan, False, False, {"cost": 0})), {}, "reward is NaN"),
        (scripted(lambda env, a: (0, 0.0, False, False, {"cost": np.inf})), {}, "'cost': the signal is inf"),
        (scripted(lambda env, a: (0, 0.0, False, False, {"cost": "1"})), {}, "not a single number"),
        (scripted(None, Box(0, 1, (2,)), start=np.float32([0, np.nan])), {}, "holds NaN"),
        (scripted(None, Box(0, 1, (2,)), start=np.zeros(3)), {}, r"its shape is \(3,\), not \(2,\)"),
        (
            scripted(None, Box(0, 255, (8, 8), np.uint8), start=np.full((8, 8), 0.5)),
            {},
            "not one of the space's values",
        ),
        (scripted(None, info={"action_mask": [0, 0]}), {}, "allows no action"),
        (scripted(None, info={"action_mask": [1, 1, 1]}), {}, "for each of 2 actions"),
    ],
)
def test_faults_are_named(env, settings, message):
    with pytest.raises(InputError, match=message):
        roll_out(env, **settings)
