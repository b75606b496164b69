import numpy as np
import pytest
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, FiniteCMDP, InputError, load_policy
from tests.problems import Offers


def test_a_stationary_table_finds_the_best_policy_that_ignores_the_stage():
    """Action 1 pays 1, but costs 1 only in the second step. With a clock, both steps would be taken apart."""
    env = FiniteCMDP([[[1.0], [1.0]]], [[0, 1]], {"cost": [[[0, 0]], [[0, 1]]]})
    agent = RPGPD(env, [Constraint("cost", at_most=0.5)], stationary=True, episodes_per_update=500).learn(updates=60)
    assert agent.policy.probs([0])[0, 1] == approx(0.48, abs=0.02)
    assert agent.exact()["feasible"] and agent.exact()["reward"] == approx(0.96, abs=0.04)


@pytest.mark.brisk
def test_a_stationary_network_needs_no_stage_and_runs_past_the_horizon(tmp_path):
    agent = RPGPD(Offers, [], horizon=3, stationary=True, out=tmp_path).learn(updates=4)
    policy, offers = load_policy(tmp_path), np.float32([[0.2, 0.4], [0.9, 0.1]])
    assert policy.probs(offers).equal(policy.probs(offers, 10_000)) and policy.probs(offers)[:, 1].min() > 0.6
    episode = policy.episode()
    assert {episode.act(offers[1]) for _ in range(20)} <= {0, 1} and episode.stage == 20
    assert agent.certify(50).reward < 3


def test_any_other_policy_asks_for_its_stage():
    with pytest.raises(InputError, match="stationary=True"):
        RPGPD(Offers, [], horizon=3).policy.act(np.float32([0, 0]))


@pytest.mark.costly
def test_a_table_does_not_give_up_on_a_state_that_it_meets_only_near_the_horizon():
    """A battery starts full and drains. It is flat only when too little time is left for charging to pay."""
    moves, charge = np.zeros((7, 2, 7)), np.array([[0.0, 1.0]] * 7)
    for level, charges, is_used in np.ndindex(7, 2, 2):
        moves[level, charges, min(max(level - is_used, 0) + charges, 6)] += 0.5
    work = np.repeat(0.5 * (np.arange(7) > 0)[:, None], 2, 1)
    env = FiniteCMDP(moves, work, {"charge": charge}, initial=np.eye(7)[6], horizon=30)
    policy = RPGPD(env, [Constraint("charge", at_most=6)], stationary=True).learn(episodes=2000).policy
    chain = np.einsum("sa,san->sn", policy.probs(range(7)).double().numpy(), moves)
    assert np.linalg.matrix_power(chain, 2000)[6, 1:].sum() > 0.3
