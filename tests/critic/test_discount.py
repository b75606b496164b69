"""When a network's critic discounts, and what it then estimates."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.critic.calibration import Calibration
from tests.problems import CPU, weights_of

BUDGET = [Constraint("cost", at_most=1000)]
SMALL = {"horizon": 400, "width": 8, "actor_width": 8, "episodes_per_update": 10, "device": "cpu"}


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


def heads_of(agent):
    return agent._run.learner.loop.critic.heads


@pytest.mark.parametrize(
    ("env", "settings", "discount"),
    [
        pytest.param(Ledge, {}, 0.99, id="falls"),
        pytest.param(partial(Ledge, 0.0), {}, 1, id="never ends"),
        pytest.param(Ledge, {"horizon": 100}, 1, id="short horizon"),
        pytest.param(Ledge, {"method": "paper"}, 1, id="paper"),
        pytest.param(partial(Ledge, actions=gym.spaces.Discrete(2)), {"features": "mlp"}, 1, id="discrete"),
    ],
)
def test_only_long_continuous_episodes_that_end_early_are_discounted(env, settings, discount):
    heads = heads_of(RPGPD(env, BUDGET, **SMALL | settings).learn(updates=1))
    assert heads.discount == approx(discount)
    assert bool(heads.trend[1].any()) == (discount == 1)


@pytest.mark.parametrize(("progress", "cost"), [(0.0, 0), (0.9, 50)])
def test_totals_are_undiscounted_and_a_steady_cost_is_no_reason_to_end_while_exploring(progress, cost):
    """An episode lasts 50 steps on average, and a discounted one 34."""
    loop = RPGPD(Ledge, BUDGET, **SMALL)._run.learner.loop
    with torch.no_grad():
        for _ in range(4):
            loop.replay.begin_update(progress)
            loop.spent.steps += loop.collector.collect(150).steps
            estimate = loop.update_critic(loop.replay.dataset(), progress)
    assert estimate.totals[0].tolist() == approx([50, cost], abs=8)


def test_the_discount_is_kept_by_a_resumed_run_and_by_one_that_starts_from_it(tmp_path):
    whole = RPGPD(Ledge, BUDGET, **SMALL).learn(updates=3)
    RPGPD(Ledge, BUDGET, out=tmp_path, **SMALL).learn(updates=3, callback=lambda each: each.stop())
    assert heads_of(RPGPD(Ledge, BUDGET, start_from=tmp_path, **SMALL)).discount == approx(0.99)
    resumed = RPGPD.resume(tmp_path).learn()
    assert weights_of(resumed.policy) == weights_of(whole.policy)


def test_trust_follows_advantages_that_have_shrunk_a_thousandfold():
    calibration, sampled = Calibration(1, CPU, relative=True), torch.tensor([[1.0], [-1.0]])
    for size, overstated, batches in ((1000, 1, 10), (1, 2, 100)):
        for _ in range(batches):
            calibration.observe(overstated * size * sampled, size * sampled)
    assert float(calibration.trust()) == approx(0.5, abs=0.01)
    assert float(calibration.signal()) == approx(2**0.5, rel=0.05)
