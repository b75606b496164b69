"""The neural learner as a whole."""

import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.models.actor import NumpyActor
from rpgpd_torch.tasks.lock import CombinationLock
from tests.problems import Arms, Offers, random_cmdp

BUDGET = [Constraint("cost", at_most=3, episode_range=(0, 10))]
SMALL = {"horizon": 10, "width": 32, "actor_width": 32}


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["off_policy", "on_policy"])
def test_it_keeps_a_budget_and_takes_the_best_offers(sampling):
    certificate = RPGPD(Offers, BUDGET, sampling=sampling, **SMALL).learn(steps=50_000).certify()
    share = certificate.constraints[0].mean / 10
    assert certificate.verdict != "violated" and 0.28 < share < 0.3
    assert certificate.reward > 0.95 * 10 * (share - share**2 / 2)


@pytest.mark.brisk
@pytest.mark.slow
def test_units_do_not_matter():
    def probs(unit):
        class Scaled(Offers):
            def step(self, action):
                observation, reward, *flags, _ = super().step(action)
                return observation, unit * reward, *flags, {"cost": action / unit}

        agent = RPGPD(Scaled, [Constraint("cost", at_most=3 / unit)], episodes_per_update=8, **SMALL).learn(updates=6)
        return agent.policy.probs(np.float32([[0.1, 0.5], [0.9, 0.5]]), 3)

    assert (probs(1) - 0.5).abs().max() > 0.1
    for unit in (1024, 1 / 1024):
        torch.testing.assert_close(probs(unit), probs(1), atol=0.02, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "opens"), [({}, True), ({"critic": "mlp"}, True), ({"bonus_radius": 0}, False)])
def test_only_a_bonus_opens_the_lock(settings, opens):
    """A uniform policy would open it once in 260,000 episodes, and the allowance has 5,000."""
    agent = RPGPD(lambda: CombinationLock(9), [], horizon=9, width=64, episodes_per_update=50, **settings)
    assert (agent.learn(episodes=5000).certify(100).reward > 0.9) == opens


def test_a_network_on_a_known_model_is_evaluated_exactly():
    agent = RPGPD(*random_cmdp(1), features="mlp", method="paper", step_size=0.5).learn(updates=6)
    certificate = agent.certify(3000)
    assert certificate.reward == approx(agent.summary()["exact"]["reward"], abs=4 * certificate.reward_error)


@pytest.mark.costly
def test_the_papers_method_on_a_network_reaches_its_softened_optimum():
    """With one step and no constraint, the fixed point is the softmax of reward / τ."""
    settings = {"method": "paper", "tau": 0.5, "step_size": 0.6, "bonus_radius": 0.0}
    policy = RPGPD(Arms, [], horizon=1, features="mlp", **settings).learn(updates=40).policy
    assert float(policy.probs([0], 0)[0, 1]) == approx(1 / (1 + np.exp(-2)), abs=0.02)


@pytest.mark.slow
def test_a_horizon_of_1000():
    agent = RPGPD(Offers, [], horizon=1000, episodes_per_update=2, width=32).learn(updates=12)
    assert agent.certify(4).reward > 400  # Taking everything earns 500, and a coin 250.


def test_the_fast_rule_is_the_saved_policy():
    agent = RPGPD(Offers, BUDGET, **SMALL).learn(updates=3)
    rule, rows = agent._run.algorithm.actor.rule(), np.random.default_rng(0).normal(size=(20, 2)).astype(np.float32)
    assert isinstance(rule, NumpyActor)
    weights = rule(rows, 7, rows[:, :0])
    assert weights / weights.sum(1, keepdims=True) == approx(agent.policy.probs(rows, 7).cpu().numpy(), abs=1e-5)


def test_the_replay_is_bounded():
    agent = RPGPD(Offers, BUDGET, replay_size=500, **SMALL).learn(updates=4)
    assert 320 <= len(agent._run.algorithm.replay) <= 500


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (Offers, {"features": "one_hot"}, "needs observations that can be counted"),
        (Offers, {"features": "cnn"}, "needs an image"),
        (Offers, {"features": "mpl"}, "should be one_hot, numbers, bins, fourier, mlp, cnn or module:function"),
        (Offers, {"pool_stages": True}, "pool_stages is for a table"),
        (Arms, {"learning_rate": 0.1}, "learning_rate is for neural features"),
        (Offers, {"features": torch.nn.Linear(3, 4)}, "the module failed on a batch"),
        (Offers, {"features": torch.nn.Flatten(0)}, r"must return \[2, d\], found \[4\]"),
        (Offers, {"trained_layers": 9}, "have 2 layers"),
        (Offers, {"pretrained": "missing.pt"}, "there is no file"),
        (Offers, {"horizon": 10**12}, "more than the limit"),
        (Arms, {"horizon": 10**12}, "more than the limit"),
    ],
)
def test_bad_settings_are_named(env, settings, message):
    with pytest.raises(InputError, match=message):
        RPGPD(env, BUDGET, **{"horizon": 5} | settings)
