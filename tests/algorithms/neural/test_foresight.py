"""When a network's critic discounts, and what it then estimates."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError
from tests.problems import weights_of

BUDGET = [Constraint("cost", at_most=1000)]
SMALL = {"horizon": 500, "width": 8, "actor_width": 8, "episodes_per_update": 10, "device": "cpu"}


class Ledge(gym.Env):
    """Each step earns 1, costs 1, and ends the episode with the `chance`."""

    observation_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, chance=0.02, actions=None):
        self.chance, self.action_space = chance, actions or gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), 1.0, self.np_random.random() < self.chance, False, {"cost": 1.0}


DISCRETE = partial(Ledge, actions=gym.spaces.Discrete(2))


@torch.no_grad()
def first_values(env, **settings):
    """Return the critic's return and cost at the first stage."""
    learner = RPGPD(env, BUDGET, **SMALL | settings).learn(updates=12)._run.algorithm
    steps = learner.replay.steps[:1]
    return learner.critic(learner.critic.states(steps), steps.stages, torch.zeros(1, 1)).base[0, :2].tolist()


@pytest.mark.parametrize(
    ("env", "settings", "continuing"),
    [
        pytest.param(Ledge, {}, True, id="long horizon"),
        pytest.param(Ledge, {"horizon": 400}, False, id="short horizon"),
        pytest.param(Ledge, {"foresight": 500}, False, id="told to see it all"),
        pytest.param(Ledge, {"method": "paper"}, False, id="paper"),
        pytest.param(DISCRETE, {}, False, id="discrete"),
        pytest.param(DISCRETE, {"foresight": 10}, True, id="discrete, told to"),
    ],
)
@pytest.mark.one_in(3)
def test_a_policy_heeds_the_stage_only_if_values_see_to_the_horizon(env, settings, continuing):
    agent = RPGPD(env, BUDGET, **SMALL | settings).learn(updates=3)
    first, last = (agent.policy.network(torch.zeros(1, 1), torch.tensor([stage])) for stage in (0, 199))
    assert torch.equal(first, last) == continuing


def test_the_papers_method_refuses_a_foresight():
    with pytest.raises(InputError, match="foresight is for method=anchored"):
        RPGPD(Ledge, BUDGET, method="paper", foresight=10, **SMALL)


@pytest.mark.learns
@pytest.mark.slow
def test_values_run_on_past_the_horizon():
    """Within the horizon, the steps ahead would come to 7.9."""
    assert first_values(partial(Ledge, 0.0), horizon=15, foresight=10) == approx([10, 10], abs=0.5)


@pytest.mark.costly
def test_the_foresight_is_kept_by_a_resumed_run_and_by_one_that_starts_from_it(tmp_path):
    whole = RPGPD(Ledge, BUDGET, foresight=50, **SMALL).learn(updates=3)
    RPGPD(Ledge, BUDGET, foresight=50, out=tmp_path, **SMALL).learn(updates=3, callback=lambda each: each.stop())
    assert RPGPD(Ledge, BUDGET, start_from=tmp_path, **SMALL)._run.settings.foresight == 50
    resumed = RPGPD.resume(tmp_path).learn()
    assert weights_of(resumed.policy) == weights_of(whole.policy)
