"""Reference values for the paper's problem and the grids come from a separate NumPy implementation."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from rpgpd_torch import Constraint
from rpgpd_torch.finite import evaluation, programme
from rpgpd_torch.sources.simulator import Simulator
from tests.problems import built_in, dense_totals, occupancy_optimum, random_cmdp, two_arms

seeds, counts = st.integers(0, 10_000), st.integers(1, 3)


def test_the_papers_problem_has_the_reference_values():
    solution = built_in("paper-on-policy").solution.describe(0.02, None)
    assert solution["optimum"]["reward"] == approx(2.188053, abs=1e-6)
    assert solution["optimum"]["multipliers"]["utility"] == approx(1.0, abs=1e-6)
    assert solution["limits"]["utility"] == approx(3.13238, abs=1e-5)
    assert solution["multiplier_cap"] == approx(22.5056, abs=1e-4)
    assert solution["uniform"]["reward"] == approx(2.014960, abs=1e-6)
    assert solution["uniform"]["totals"]["utility"] == approx(2.156026, abs=1e-6)


@pytest.mark.parametrize(
    ("config", "optimum"),
    [
        (["frozen-lake"], approx(0.620873, abs=1e-6)),
        (["frozen-lake", "env.id=FrozenLake-v1", "constraints.hole.at_most=0.1"], approx(0.466662, abs=1e-6)),
        (["cliff"], approx(-69.0093, abs=1e-4)),
    ],
)
def test_grid_optima(config, optimum):
    assert float(built_in(*config).solution.optimum.totals[0]) == optimum


@pytest.mark.parametrize("name", ["frozen-lake", "cliff", "taxi", "power-control"])
@pytest.mark.one_in(2)
def test_every_built_in_budget_binds(name):
    solution = built_in(name).solution
    assert (solution.optimum.multipliers > 1e-3).all()
    assert solution.optimum.totals[1:].tolist() == approx(solution.budgets.bounds.tolist())


@given(seeds, counts, st.booleans())
def test_exact_totals_match_a_dense_forward_pass(seed, count, ends):
    env, constraints = random_cmdp(seed, count, terminal=[0] * ends)
    policy = np.random.default_rng(seed).dirichlet(np.ones(env.actions), (env.horizon, env.states))
    totals = evaluation.totals(env.model(constraints), torch.as_tensor(policy).mT)
    assert totals.numpy() == approx(dense_totals(env, policy))


@given(seeds, counts, st.booleans())
@settings(max_examples=8)
def test_the_optimum_matches_the_written_out_programme(seed, count, ends):
    env, constraints = random_cmdp(seed, count, terminal=[0] * ends)
    optimum, reference = Simulator(env, constraints, None).solution.optimum, occupancy_optimum(env, constraints)
    assert dense_totals(env, optimum.policy.mT.numpy())[0] == approx(-reference.fun, abs=1e-7)
    assert optimum.multipliers.numpy() == approx(-reference.ineqlin.marginals, abs=1e-5)


@given(seeds, counts)
@settings(max_examples=6)
def test_budgets_tightened_by_the_slater_margin_are_just_feasible(seed, count):
    env, constraints = random_cmdp(seed, count)
    solution = Simulator(env, constraints, None).solution
    margin = programme.slater_margin(solution.model, solution.budgets)
    for shift, feasible in ((margin - 1e-4, True), (margin + 1e-4, False)):
        tighter = [
            Constraint(each.name, **{"at_least" if each.sign > 0 else "at_most": each.budget + each.sign * shift})
            for each in constraints
        ]
        assert occupancy_optimum(env, tighter).success == feasible
        assert (Simulator(env, tighter, None).solution.optimum is not None) == feasible


def test_the_best_response_beats_every_deterministic_policy():
    env, constraints = random_cmdp(3, states=2, actions=2)
    model = env.model(constraints)
    choices = np.array(list(itertools.product(range(2), repeat=6))).reshape(-1, 3, 2)
    best = max(dense_totals(env, np.eye(2)[each])[0] for each in choices)
    assert float(evaluation.best_response(model, model.mean_signals()[:, 0])[1]) == approx(best)


@given(seeds, counts, st.sampled_from([0.02, 0.1, 0.5]))
def test_the_saddle_violates_each_budget_by_tau_times_its_multiplier(seed, count, tau):
    env, constraints = random_cmdp(seed, count)
    saddle = Simulator(env, constraints, None).solution.saddle(tau)
    totals = dense_totals(env, saddle.policy.mT.numpy())[1:]
    violations = [max(each.sign * (each.budget - total), 0) for each, total in zip(constraints, totals, strict=True)]
    assert violations == approx((tau * saddle.multipliers).tolist(), abs=1e-6)


def test_budgets_that_clash_are_told_from_one_that_fails_alone():
    env = two_arms()
    env.signals["use"] = env.signals["cost"]
    alone = Simulator(env, [Constraint("cost", at_least=6), Constraint("use", at_most=5)], None).solution.out_of_reach
    assert {name: (each.best, each.jointly) for name, each in alone.items()} == {"cost": (5, False)}
    clash = Simulator(env, [Constraint("cost", at_least=3), Constraint("use", at_most=2)], None).solution.out_of_reach
    assert [each.jointly for each in clash.values()] == [True, True]
