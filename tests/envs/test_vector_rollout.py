"""Batched simulators, played with whole arrays."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import VectorEnv
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.arrays import beside, cast, library
from rpgpd_torch.envs.vector_rollout import STEPS_UNASKED
from tests.elsewhere import DEVICE, elsewhere

COST = Constraint("cost", at_most=1)
DOUBLED = Constraint(
    "doubled", at_most=1, signal=lambda step: 2 * step.next_observation[:, 0] * step.last, batched=True
)


class Countdowns(VectorEnv):
    """Shows the steps so far and the episode's length, from 1 to `longest`. A step costs its number."""

    single_observation_space, single_action_space = Box(0, 1000, (2,)), Discrete(2)

    def __init__(self, mode="NextStep", like=None, longest=5, copies=8):
        self.num_envs, self.mode, self.longest, self.calls = copies, mode, longest, 0
        self.like, self.metadata = np.zeros(0) if like is None else like, {"autoreset_mode": mode}

    def reset(self, *, seed=None, options=None):
        self.random = np.random.default_rng(seed)
        self.state = self.fresh()
        self.over = self.state[:, 0] > 0
        return self.state, {}

    def fresh(self):
        lengths = self.random.integers(1, self.longest + 1, self.num_envs)
        return beside(np.float32([0 * lengths, lengths]).T.copy(), self.like)

    def step(self, actions):
        self.calls += 1
        where = library(self.like).where
        self.state[:, 0] += 1
        if self.mode == "NextStep":
            self.state[:] = where(self.over[:, None], self.fresh(), self.state)
        self.over = self.state[:, 0] == self.state[:, 1]
        info = {"cost": self.state[:, 0] + 0}
        if self.mode == "SameStep":
            info = {"cost": where(self.over, -99, info["cost"]), "final_info": info, "final_obs": self.state + 0}
            self.state[:] = where(self.over[:, None], self.fresh(), self.state)
        return self.state, cast(actions, np.float32), self.over, self.over & False, info


def player_of(env, constraints=(COST, DOUBLED), horizon=5, **settings):
    loop = RPGPD(env, constraints, horizon=horizon, device="cpu", **settings)._run.algorithm
    return lambda episodes, keep=True: loop.collector.sampler.roll_out(loop.actor.rule(), episodes, keep=keep)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("like", [None, torch.zeros(0)], ids=["arrays", "tensors"])
@pytest.mark.parametrize(("horizon", "episodes"), [(5, 3), (5, 403), (3, 403)])
@pytest.mark.one_in(3)
def test_episodes_are_whole_and_none_is_favoured_for_being_short(mode, like, horizon, episodes, monkeypatch):
    roll_out = player_of(Countdowns(mode, like), horizon=horizon)
    monkeypatch.setattr("rpgpd_torch.envs.vector_reader.Reader._by_copy", None)
    played = roll_out(episodes)
    wanted = played.observations[played.starts, 1]
    assert played.lengths.tolist() == wanted.clip(max=horizon).tolist() and len(wanted) == episodes
    assert played.terminated.tolist() == (wanted <= horizon).tolist()
    assert (played.observations[:, 0] == played.stages).all()
    assert (played.last_observations[~played.terminated, 0] == horizon).all()
    assert played.signals[:, :2].tolist() == np.c_[played.actions, played.stages + 1].tolist()
    assert (played.totals()[:, 2] == 2 * played.lengths).all()
    assert episodes < 100 or wanted.mean() == approx(3, abs=0.2)


def test_copies_are_kept_busy_in_training_but_a_trial_relies_on_reset_alone():
    env = Countdowns(longest=30)
    roll_out = player_of(env, horizon=30)
    shares = []
    for keep in (True, False):
        env.calls = 0
        shares.append(len(roll_out(160, keep).signals) / (8 * env.calls))
    assert shares[0] > 0.75 > shares[1]


@pytest.mark.costly
def test_a_batch_has_an_episode_for_each_copy_if_the_allowance_is_long_enough():
    sizes = []
    agent = RPGPD(Countdowns(longest=400, copies=64), [], horizon=400, width=8, actor_width=8)
    agent.learn(steps=10**7, callback=lambda metrics: sizes.append(metrics.episodes) or metrics.stop())
    assert sizes == [64]


def test_a_policy_sees_the_totals_of_each_copys_own_episode():
    limit, errors = Constraint("cost", at_most=6, probability=0.5), []

    def rule(rows, stages, totals):
        errors.append((totals[:, 0] - stages * (stages + 1) / 2).any())
        return np.ones((len(rows), 2))

    RPGPD(Countdowns(), [limit], horizon=5)._run.algorithm.collector.sampler.roll_out(rule, 40, keep=True)
    assert len(errors) > 15 and not any(errors)


@pytest.mark.parametrize("action_space", [Discrete(2), Box(-1, 1, ())], ids=str)
@pytest.mark.costly
def test_a_simulator_on_a_device_is_played_without_a_read_for_each_step(action_space):
    limit = Constraint("cost", at_most=50, probability=0.5)
    with elsewhere() as device:
        env = Countdowns("SameStep", torch.zeros(0, device=DEVICE), longest=4 * STEPS_UNASKED, copies=3)
        env.single_action_space = action_space
        roll_out, before = (
            player_of(env, [limit, DOUBLED], horizon=4 * STEPS_UNASKED, width=4, actor_width=4),
            device.reads,
        )
        played = roll_out(2)
    assert played.lengths.max() > STEPS_UNASKED and device.reads - before < 16
    assert (played.signals[:, 1] == played.stages + 1).all()


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (Constraint("fuel", at_most=1), r"no info\['fuel'\]"),
        (Constraint("a", at_most=1, signal=lambda step: step.reward.sum(), batched=True), "one number for each of 8"),
        (Constraint("a", at_most=1, signal=lambda step: step.reward * np.nan, batched=True), "'a': the signal is NaN"),
    ],
)
def test_a_fault_in_a_signal_is_named(constraint, message):
    with pytest.raises(InputError, match=message):
        player_of(Countdowns(), [constraint])(4)


@pytest.mark.parametrize("keep", [True, False])
def test_an_observation_that_is_not_finite_is_refused_only_where_it_is_used(keep):
    class Spoilt(Countdowns):
        def step(self, actions):
            state, *others = super().step(actions)
            return np.where((self.over == self.at_the_end)[:, None], np.nan, state), *others

    env = Spoilt()
    env.at_the_end, roll_out = True, player_of(env, [COST])
    assert len(roll_out(20, keep).lengths) == 20
    env.at_the_end = False
    with pytest.raises(InputError, match="an observation is NaN"):
        roll_out(20, keep)


def test_a_batched_signal_also_serves_where_steps_are_read_one_by_one():
    single = Constraint("single", at_most=1, signal=lambda step: 2 * step.next_observation[0] * step.last)
    played = player_of(Countdowns(), [DOUBLED, single])(20)
    assert (played.signals[:, 1] == played.signals[:, 2]).all() and played.signals[:, 1].any()
