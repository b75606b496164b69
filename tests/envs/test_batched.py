"""Isaac Lab, ManiSkill and EnvPool 0.8, through stand-ins with their conventions."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, load_policy
from scripts import stand_ins
from scripts.false_met import ROWS, isaac, maniskill
from scripts.stand_ins import LIMIT, MEAN
from tests.marks import slow_except

COST = [Constraint("cost", at_most=1, episode_range=(0, LIMIT))]
MAKERS = [name for name, row in ROWS.items() if row.sound and name.startswith(("isaac", "maniskill", "envpool"))]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", slow_except(MAKERS, "isaac-lab-2", "maniskill-bare", "envpool-0.8"))
@pytest.mark.one_in(3)
def test_they_train_unchanged_with_whole_arrays_and_resume(name, tmp_path, monkeypatch):
    monkeypatch.setattr("rpgpd_torch.envs.vector_reader.Reader._by_copy", None)
    row, totals = ROWS[name], []
    settings = {"episodes_per_update": 400, "replay_ratio": 0.002, "width": 8, "actor_width": 8} | row.settings
    agent = RPGPD(row.make, COST, out=tmp_path, **settings)
    agent.learn(updates=1, callback=lambda metrics: totals.append(float(metrics.totals)))
    assert agent.policy.horizon == LIMIT and totals == approx([MEAN], abs=0.16)
    assert RPGPD.resume(tmp_path, row.make).summary()["updates"] == 1


def test_a_policy_for_isaac_lab_sees_no_privileged_group_and_keeps_to_its_action_range(tmp_path):
    RPGPD(isaac, COST, action_range=(-2, 3), width=8, out=tmp_path).learn(updates=1)
    policy = load_policy(tmp_path)
    actions = [policy.act({"policy": [0.5]}, 0)[0] for _ in range(200)]
    # A new policy acts in the middle of its range, with a deviation of a hundredth of it.
    assert np.mean(actions) == pytest.approx(0.5, abs=0.1) and np.std(actions) == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (isaac, {}, r"action_range=\(-1, 1\)"),
        (isaac, {"action_range": (1, -1)}, "low < high"),
        (isaac, {"action_range": ([0, 0], 1)}, "one for each of 1 axes"),
        (maniskill, {"action_range": (-2, 1)}, "inside Box"),
        ("CartPole-v1", {"action_range": (0, 1)}, "for a Box of floats"),
        (lambda: stand_ins.OldEnvPool(batch_size=8), {}, "asynchronous"),
    ],
)
def test_what_cannot_be_played_is_named(make, settings, message):
    with pytest.raises(InputError, match=message):
        RPGPD(make, COST, **settings)


def test_maniskills_cost_is_read_copy_by_copy_too():
    cost = Constraint("cost", at_most=1, signal=lambda step: step.info["cost"])
    found = RPGPD(stand_ins.ManiSkillVectorEnv(maniskill(size=32)), [cost]).certify(2)
    whole = RPGPD(stand_ins.ManiSkillVectorEnv(maniskill(size=32)), COST).certify(2)
    assert found.constraints[0].mean == whole.constraints[0].mean > 0


def test_a_wrapper_that_makes_an_ordinary_environment_of_one_copy_is_played_as_such():
    class Single(gym.Wrapper):
        observation_space, action_space = stand_ins.UNBOUNDED, stand_ins.PUSH

        def reset(self, **options):
            return self.env.reset(**options)[0][0].numpy(), {}

        def step(self, action):
            seen, *columns, info = self.env.step(action)
            return seen[0].numpy(), *(each.item() for each in columns), {"cost": info["cost"].item()}

    certificate = RPGPD(lambda: Single(maniskill(size=1)), COST, horizon=LIMIT).certify(300)
    assert certificate.guaranteed and certificate.constraints[0].mean == approx(MEAN, abs=0.2)


def test_a_simulator_may_change_in_a_trial_the_tensors_that_it_made_while_a_table_trained():
    class Counting(gym.vector.VectorEnv):
        num_envs, single_observation_space, single_action_space = 3, gym.spaces.Discrete(1), gym.spaces.Discrete(2)
        rewards = torch.zeros(3)

        def reset(self, *, seed=None, options=None):
            self.rewards.zero_()
            return torch.zeros(3, dtype=torch.int64), {}

        def step(self, actions):
            self.rewards = self.rewards + 1
            return torch.zeros(3, dtype=torch.int64), self.rewards, *np.zeros((2, 3), bool), {}

    assert RPGPD(Counting(), [], horizon=2).learn(updates=1).certify(3).reward == 3
