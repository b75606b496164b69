"""When a network's critic discounts, and what it then estimates."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.critic.calibration import Calibration
from tests.problems import CPU, weights_of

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


def estimate_after_some_fits(env, progress, episodes, **settings):
    loop = RPGPD(env, BUDGET, **SMALL | settings)._run.learner.loop
    with torch.no_grad():
        for _ in range(8):
            loop.replay.begin_update(progress)
            loop.spent.steps += loop.collector.collect(episodes).steps
            estimate = loop.update_critic(loop.replay.dataset(), progress)
    return estimate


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
def test_a_policy_heeds_the_stage_only_if_values_see_to_the_horizon(env, settings, continuing):
    agent = RPGPD(env, BUDGET, **SMALL | settings).learn(updates=3)
    first, last = (agent.policy.network(torch.zeros(1, 1), torch.tensor([stage])) for stage in (0, 199))
    assert torch.equal(first, last) == continuing
    slopes = agent._run.learner.loop.critic.heads.trend[1]
    assert bool(slopes.any()) != continuing


def test_the_papers_method_refuses_a_foresight():
    with pytest.raises(InputError, match="foresight is for method=anchored"):
        RPGPD(Ledge, BUDGET, method="paper", foresight=10, **SMALL)


def test_values_run_on_past_the_horizon_and_totals_do_not():
    estimate = estimate_after_some_fits(partial(Ledge, 0.0), 0.9, 4, horizon=30, foresight=10)
    assert estimate.state_values[0, 0, 0, :30].tolist() == approx([10] * 30, abs=0.5)
    assert estimate.totals[0].tolist() == approx([30, 30])


@pytest.mark.parametrize(("progress", "values"), [(0.0, [31, 0]), (0.9, [44, 44])])
def test_early_values_look_less_far_and_a_steady_cost_is_no_reason_to_end(progress, values):
    """An episode lasts 50 steps on average, and a discounted one 31 at first and 44 at last."""
    estimate = estimate_after_some_fits(Ledge, progress, 100)
    assert estimate.state_values[0, 0, :, 0].tolist() == approx(values, abs=5)


def test_the_foresight_is_kept_by_a_resumed_run_and_by_one_that_starts_from_it(tmp_path):
    whole = RPGPD(Ledge, BUDGET, foresight=50, **SMALL).learn(updates=3)
    RPGPD(Ledge, BUDGET, foresight=50, out=tmp_path, **SMALL).learn(updates=3, callback=lambda each: each.stop())
    assert RPGPD(Ledge, BUDGET, start_from=tmp_path, **SMALL)._run.learner.loop.critic.foresight == 50
    resumed = RPGPD.resume(tmp_path).learn()
    assert weights_of(resumed.policy) == weights_of(whole.policy)


def test_trust_follows_advantages_that_have_shrunk_a_thousandfold():
    calibration, sampled = Calibration(1, CPU, relative=True), torch.tensor([[1.0], [-1.0]])
    for size, overstated, batches in ((1000, 1, 10), (1, 2, 100)):
        for _ in range(batches):
            calibration.observe(overstated * size * sampled, size * sampled)
    assert float(calibration.trust()) == approx(0.5, abs=0.01)
    assert float(calibration.signal()) == approx(2**0.5, rel=0.05)
