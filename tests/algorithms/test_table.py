"""The default method with no tuning, judged by exact evaluation of the last iterate."""

import numpy as np
import pytest
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, FiniteCMDP
from rpgpd_torch.tasks.random_finite import random_problem
from tests.problems import agent_from, dense_totals, occupancy_optimum, random_cmdp, table_of, two_arms


def outcome(env, constraints, episodes=20_000, **settings):
    """Train, check every budget, and return the share of the way from the uniform policy to the optimum."""
    agent = RPGPD(env, constraints, episodes_per_update=episodes // 150, **settings).learn(episodes=episodes)
    table = table_of(agent.policy, env.states)
    reward, *totals = dense_totals(env, table)
    for constraint, total in zip(constraints, totals, strict=True):
        assert constraint.sign * (total - constraint.budget) >= 0
    uniform = dense_totals(env, np.full_like(table, 1 / env.actions))[0]
    return (reward - uniform) / (-occupancy_optimum(env, constraints).fun - uniform)


@pytest.mark.parametrize("seed", [100, 101])
@pytest.mark.one_in(2)
def test_random_problems_with_binding_budgets(seed):
    assert outcome(*random_problem(seed), episodes=100_000) > 0.95


def test_on_policy_sampling():
    assert outcome(*random_cmdp(7, 2), episodes=2_000_000, sampling="on_policy") > 0.9


def test_the_units_of_rewards_and_costs_do_not_matter():
    env, (first, second) = random_cmdp(4, 2)

    def table(reward, cost):
        scaled = FiniteCMDP(
            env.transitions,
            reward * env.rewards,
            {"s0": cost * env.signals["s0"], "s1": env.signals["s1"] / cost},
            initial=env.initial,
        )
        budgets = [Constraint("s0", at_most=cost * first.budget), Constraint("s1", at_least=second.budget / cost)]
        return table_of(RPGPD(scaled, budgets).learn(updates=40).policy, env.states)

    plain = table(1, 1)
    for units in ((1000, 0.001), (0.001, 1000)):
        assert dense_totals(env, table(*units)) == approx(dense_totals(env, plain), abs=0.01)


def test_negative_signals_on_both_sides():
    env, (first, second) = random_cmdp(2, 2)
    signals = {"s0": -env.signals["s0"], "s1": env.signals["s1"] - 5}
    shifted = FiniteCMDP(env.transitions, env.rewards - 3, signals, initial=env.initial)
    budgets = [Constraint("s0", at_least=-first.budget), Constraint("s1", at_least=second.budget - 15)]
    assert outcome(shifted, budgets, episodes=100_000) > 0.9


def test_a_slack_budget_costs_nothing():
    assert outcome(two_arms(), [Constraint("cost", at_most=50)]) > 0.999


def test_no_constraints_at_all():
    assert RPGPD(two_arms(), []).learn(updates=40).policy.probs([0], 0)[0, 1] > 0.99


def test_a_budget_of_zero():
    env = FiniteCMDP([[[1.0]] * 3], [[0.0, 0.5, 1.0]], {"cost": [[0.0, 0.0, 1.0]]}, horizon=5)
    policy = RPGPD(env, [Constraint("cost", at_most=0)]).learn(updates=100).policy
    assert dense_totals(env, table_of(policy, 1)).tolist() == [approx(2.5, abs=0.01), approx(0, abs=1e-9)]


def costs_that_swap_halfway():
    costs = np.array([[[0.1, 0.9, 0.0]]] * 5 + [[[0.9, 0.1, 0.0]]] * 5)
    env = FiniteCMDP([[[1.0]] * 3], [[0.8, 0.9, 0.0]], {"cost": costs}, bernoulli=True)
    return env, [Constraint("cost", at_most=0.8)]


def test_dynamics_that_change_with_the_step_are_noticed():
    assert outcome(*costs_that_swap_halfway(), episodes=50_000) > 0.8


def test_a_wrong_critic_cannot_hide_a_cost():
    """The features cannot tell action 1 from action 2 in cost, and the critic alone would overspend."""
    features = [[[1.0, 0.0], [1.0, 0.5], [1.0, 1.0]]]
    env = FiniteCMDP(
        [[[1.0]] * 3], [[0.0, 0.5, 1.0]], {"cost": [[0.0, 0.0, 1.0]]}, horizon=4, features=features, bernoulli=True
    )
    agent = RPGPD(env, [Constraint("cost", at_most=3)], episodes_per_update=400).learn(episodes=40_000)
    assert 2.85 < dense_totals(env, table_of(agent.policy, 1))[1] <= 3


@pytest.mark.slow
def test_exploration_outlasts_the_constraint():
    overrides = "env.id=FrozenLake-v1", "constraints.hole.at_most=0.1", "simulate=true", "episodes_per_update=300"
    figures = agent_from("frozen-lake", *overrides).learn(steps=3_000_000).exact()
    assert figures["feasible"]
    assert figures["reward"] > 0.4


def ward(horizon, reward=0.0):
    """Each step ends the episode with chance 1/2."""
    return FiniteCMDP([[[0.5, 0.5]] * 2] * 2, [[reward, 1.0]] * 2, horizon=horizon, terminal=[1])


@pytest.mark.parametrize("episodes", [4, 50], ids=["one by one", "as counts"])
@pytest.mark.one_in(2)
def test_a_table_has_the_stages_that_episodes_reach_and_its_policy_has_all(episodes):
    agent = RPGPD(ward(500), [], episodes_per_update=episodes).learn(updates=10)
    loop = agent._run.algorithm
    longest = int(loop.replay.counter.visits[0].any(1).sum())
    assert loop.actor.weights.shape[1] == loop.critic.weights.shape[1] == 2 * longest < 40
    assert agent.policy.probs([0], 499)[0, 1] > 0.9 and agent.exact()["reward"] == approx(2, abs=0.1)


def test_values_see_to_the_horizon_although_no_episode_has_come_near_it():
    """Cashing out pays 30. The long road pays 1 a step for 59 steps, but three actions in four leave it."""
    moves = np.zeros((3, 4, 3))
    moves[..., 2] = 1
    moves[:2, 0] = [0, 1, 0]
    rewards = [[0, 30, 30, 30], [1, 0, 0, 0], [0, 0, 0, 0]]
    agent = RPGPD(FiniteCMDP(moves, rewards, horizon=60, terminal=[2]), [], bonus_radius=0, episodes_per_update=40)
    assert agent.learn(updates=40).exact()["reward"] > 55
