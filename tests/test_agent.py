import random
from collections import Counter

import numpy as np
import pytest
import torch

from rpgpd_torch import RPGPD, Constraint, InputError
from tests.problems import Arms, two_arms

BUDGET = [Constraint("cost", at_most=2)]


@pytest.mark.parametrize("amount", [{"steps": 1003}, {"episodes": 77}, {"updates": 3}])
def test_learn_trains_for_that_much_more_and_never_overspends(amount):
    agent, seen = RPGPD(Arms, BUDGET, horizon=5, episodes_per_update=20), []
    ((unit, size),) = amount.items()
    for calls in (1, 2):
        assert agent.learn(**amount, callback=seen.append) is agent
        assert getattr(seen[-1], unit) == calls * (1000 if unit == "steps" else size)


def test_without_out_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RPGPD(two_arms(), BUDGET).learn(updates=2).certify(10)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("env", [Arms, two_arms()])
def test_the_seed_fixes_the_run_and_the_global_random_state_is_untouched(env):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    def run(seed):
        agent = RPGPD(env, BUDGET, horizon=5, seed=seed, method="paper", device="cpu").learn(updates=5)
        return agent.certify(100).reward, [agent.policy.act(0, 0) for _ in range(20)]

    before = states()
    assert run(1) == run(1) != run(2)
    assert states() == before


def test_runs_in_one_batch_are_independent():
    agent = RPGPD(two_arms(0.6, 0.7, bernoulli=True), BUDGET, runs=3, method="paper").learn(updates=10)
    assert len({float(policy.probs([0], 0)[0, 1]) for policy in agent.policies}) == 3


def test_act_samples_from_probs():
    policy = RPGPD(two_arms(), BUDGET, method="paper").learn(updates=20).policy
    chance = float(policy.probs([0], 1)[0, 1])
    assert 0.6 < chance < 0.9
    assert Counter(policy.act(0, 1) for _ in range(3000))[1] / 3000 == pytest.approx(chance, abs=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RPGPD(two_arms(), BUDGET, step_sise=1), "unknown key 'step_sise'. Did you mean 'step_size'"),
        (lambda: RPGPD(two_arms(), BUDGET, tau=-1), "tau: should be greater than or equal to 0, found -1"),
        (lambda: RPGPD(two_arms(), BUDGET, device="cuda:99"), "device 'cuda:99' is not available"),
        (lambda: RPGPD(two_arms(), BUDGET * 2), "two constraints are named 'cost'"),
        (lambda: RPGPD(two_arms(), BUDGET[0]), "must be a list of Constraint objects"),
        (lambda: RPGPD(None, BUDGET), "env: this key is required"),
        (lambda: RPGPD(7, BUDGET), "a function that builds one"),
        (lambda: RPGPD("FrozenLak-v1", BUDGET), "Did you mean.*FrozenLake"),
        (lambda: RPGPD(two_arms(), BUDGET).learn(), "give one of steps, episodes and updates"),
        (lambda: RPGPD(two_arms(), BUDGET).learn(10, updates=1), "found steps and updates"),
        (lambda: RPGPD(two_arms(), BUDGET).learn(3), "one episode can take 5"),
        (lambda: RPGPD(two_arms(), BUDGET).certify(confidence=95), "confidence: should be less than 1"),
        (lambda: RPGPD(two_arms(), BUDGET).policy.act(0, 5), "from 0 to 4, found 5"),
        (lambda: RPGPD(two_arms(), BUDGET).policy.act(1, 0), "observation 1 is outside its space"),
        (lambda: Constraint("cost"), "exactly one of at_most and at_least"),
        (lambda: Constraint("cost", at_most=float("nan")), "at_most must be a finite number"),
        (lambda: Constraint("cost", at_most=1, episode_range=(1, 0)), "low < high"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
