"""Actions that are chosen axis by axis, from training to deployment."""

from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, MultiDiscrete
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, load_policy
from tests.problems import MIXED, Targets, weights_of

SIDES = np.float32([[0], [1]])
SMALL = {"horizon": 1, "episodes_per_update": 100, "width": 32, "actor_width": 16}


def pushes():
    env = Targets(Box(-10, 10, (2,)))
    env.targets = np.array([[2.7, -4.6], [-6.0, 1.2]])
    return env


@pytest.mark.brisk
@pytest.mark.slow
def test_a_continuous_policy_reaches_its_targets():
    gaussian = RPGPD(pushes, [], **SMALL).learn(updates=70).policy.distribution(SIDES, 0)
    assert gaussian["mean"].numpy() == approx(pushes().targets, abs=0.8)
    assert gaussian["deviation"].max() < 1


@pytest.mark.slow
def test_a_continuous_policy_lands_on_its_budget():
    """With a quadratic loss, the best way to lower the mean of an entry is to lower it alike on both sides."""
    wanted = pushes().targets - [2, 0]
    agent = RPGPD(pushes, [Constraint("cost", at_most=wanted[:, 0].mean())], horizon=1).learn(steps=100_000)
    assert agent.policy.distribution(SIDES, 0)["mean"].numpy() == approx(wanted, abs=0.5)
    assert agent.certify().verdict == "met"


@pytest.mark.brisk
@pytest.mark.slow
def test_a_million_joint_actions_are_learnt_axis_by_axis():
    make = partial(Targets, MultiDiscrete([4] * 10))
    probs = RPGPD(make, [], **SMALL).learn(updates=25).policy.probs(SIDES, 0)
    assert probs.shape == (2, 10, 4)
    assert (probs.flatten(1).numpy() * make().targets).sum() / 20 > 0.8


@pytest.mark.parametrize("settings", [{}, {"critic": "mlp"}, {"method": "paper", "sampling": "on_policy"}], ids=str)
@pytest.mark.one_in(3)
def test_mixed_actions_resume_exactly_and_are_certified_and_saved(settings, tmp_path):
    make, budget = partial(Targets, MIXED), [Constraint("cost", at_most=3, episode_range=(-4, 12))]
    settings = SMALL | settings | {"horizon": 2, "episodes_per_update": 10, "minibatch_size": 16, "device": "cpu"}
    whole = RPGPD(make, budget, **settings).learn(updates=4)
    RPGPD(make, budget, out=tmp_path, **settings).learn(
        updates=4, callback=lambda each: (each.updates == 2 and each.stop()) or None
    )
    resumed = RPGPD.resume(tmp_path, make).learn()
    assert weights_of(resumed.policy) == weights_of(whole.policy) == weights_of(load_policy(tmp_path))
    assert MIXED.contains(load_policy(tmp_path).act(SIDES[0], 1))
    assert whole.certify(30).guaranteed


def test_what_does_not_apply_to_continuous_actions_says_what_does():
    make = partial(Targets, MIXED)
    with pytest.raises(InputError, match="distribution"):
        RPGPD(make, [], horizon=1).policy.probs(SIDES, 0)
    with pytest.raises(InputError, match=r"one_hot.*action_grid"):
        RPGPD(make, [], horizon=1, features="one_hot")
