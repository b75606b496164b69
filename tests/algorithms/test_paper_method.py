"""The loop with `method: paper`, with dynamic programming standing in for the critic."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from rpgpd_torch import RPGPD, theory
from rpgpd_torch.algorithms.tabular.critic import Estimate
from rpgpd_torch.finite import evaluation, programme
from tests.problems import agent_from, random_cmdp


def exact_estimate(model, log_probs):
    policy = log_probs[0].exp()
    payoffs = torch.cat([model.mean_signals().transpose(0, 1), -log_probs])
    values = evaluation.action_values(model, policy, payoffs).transpose(0, 1)[None]
    signals, zero = values[:, :, :-1], log_probs.new_zeros(1)
    totals = (signals[:, 0] * policy[0]).sum(-2) @ model.initial
    return Estimate(
        log_probs, signals, signals, values[:, :, -1], totals, torch.ones_like(log_probs[:, :, 0]), zero, zero
    )


def with_exact_critic(agent):
    agent._run.algorithm.critic.evaluate = lambda log_probs, *_: exact_estimate(agent._run.source.model, log_probs)
    return agent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tau", "expected"), [(0.02, [2.172572, 2.121349, 0.971301]), (0.0, [2.345541, 1.978387, 1.045861])]
)
def test_iterate_15000_has_the_reference_values(tau, expected):
    """The values come from a separate NumPy implementation. The parts are stepped directly, for speed."""
    agent = agent_from("paper-on-policy", f"tau={tau}", "device=cpu")
    loop, model = agent._run.algorithm, agent._run.source.model
    rates = loop.schedule.rates(None, None, None, torch.zeros(1, 2, dtype=torch.float64), 0.0)
    with torch.inference_mode():
        for _ in range(15_000 - 1):
            estimate = exact_estimate(model, loop.actor())
            increments = loop.dual.step(estimate, loop.dual.budgets.gaps(estimate.totals[:, 1:]), rates)
            loop.actor.weights += loop.actor_fit.solve(increments)
    found = [*evaluation.totals(model, loop.actor()[0].exp()).tolist(), float(loop.dual.multipliers)]
    assert found == approx(expected, abs=2e-6)


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_the_potential_obeys_its_recursion(seed, count):
    """Φ' ≤ (1 − ητ)Φ + second-order terms. Those are taken as they occur, which is far tighter than their bound."""
    tau, step_size = 0.3, 0.02
    agent = RPGPD(*random_cmdp(seed, count), method="paper", tau=tau, step_size=step_size, device="cpu")
    loop, solution = with_exact_critic(agent)._run.algorithm, agent._run.source.solution
    saddle = solution.saddle(tau)
    margin = programme.slater_margin(solution.model, solution.budgets)
    instance = theory.Instance(3, 3, count, margin, 12, 12)
    bound = theory.potential_drift(instance, tau, step_size, theory.local_norm_bound(instance, tau), 0.0)
    for _ in range(15):
        log_probs, multipliers = loop.actor(), loop.dual.multipliers
        before = float(saddle.potential(log_probs, multipliers))
        agent.learn(updates=1)
        moved = (log_probs.exp() * (log_probs - loop.actor())).sum(2)
        drift = float((saddle.occupancy * moved).sum() + (loop.dual.multipliers - multipliers).square().sum() / 2)
        after = float(saddle.potential(loop.actor(), loop.dual.multipliers))
        assert after <= (1 - step_size * tau) * before + drift + 1e-9
        assert drift <= bound


def test_the_loop_converges_to_the_regularised_saddle():
    agent = RPGPD(*random_cmdp(5, 2), method="paper", tau=0.1, step_size=0.4, device="cpu")
    with_exact_critic(agent).learn(updates=500)
    saddle = agent._run.source.solution.saddle(0.1)
    assert saddle.multipliers.max() > 0.1
    assert float(saddle.potential(agent._run.algorithm.actor(), agent._run.algorithm.dual.multipliers)) < 1e-9


@pytest.mark.slow
def test_sampled_runs_settle_with_regularisation_and_swing_without():
    def swing(tau):
        overrides = [f"tau={tau}", "step_size=0.2", "bonus_radius=0.1", "episodes_per_update=1e6"]
        agent, seen = agent_from("paper-on-policy", *overrides, runs=3), []
        agent.learn(updates=500, callback=lambda metrics: seen.append(metrics.totals[:, 0]))
        return torch.stack(seen[-150:]).std(0)

    assert swing(0.1).max() < 0.1 * swing(0.0).min()


def test_the_two_solvers_train_the_same_policy():
    closed, auto = (
        agent_from("paper-off-policy", f"solver={each}").learn(updates=15).policy.probs([0], 0)
        for each in ("closed_form", "autograd")
    )
    assert (closed - 1 / 6).abs().max() > 1e-4
    torch.testing.assert_close(auto, closed)


def test_the_first_update_is_the_written_formula():
    """From the uniform policy, π ∝ exp(ηQ) and λ = η · violation."""
    env, constraints = random_cmdp(1)
    tight = type(constraints[0])("s0", at_most=constraints[0].budget - 0.25)
    agent = with_exact_critic(RPGPD(env, [tight], method="paper", tau=0.0, step_size=0.5, device="cpu"))
    agent.learn(updates=1)
    assert math.isclose(float(agent._run.algorithm.dual.multipliers), 0.5 * 0.2)
    torch.testing.assert_close(agent.policy.probs(range(4), 2), (0.5 * env.rewards[2]).softmax(1).float())
