import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from rpgpd_torch import FiniteCMDP, InputError
from rpgpd_torch.algorithms.tabular.actor import LinearFit, LinearSoftmax
from rpgpd_torch.algorithms.tabular.coreset import Coreset, g_optimal, kappa
from rpgpd_torch.algorithms.tabular.counts import with_stages
from rpgpd_torch.algorithms.tabular.features import FeatureTable, OneHot
from rpgpd_torch.constraints import Spending
from rpgpd_torch.finite import evaluation
from tests.problems import CPU


def normal(seed, *shape):
    return torch.as_tensor(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("solver", ["closed_form", "autograd"])
def test_the_papers_closed_form_trajectory(solver):
    """States are init, zero, sign and absorbing. The slope obeys v' = (1 − ητ)v + η/2."""
    x = torch.zeros(4, 2, dtype=torch.float64)
    x[2] = torch.tensor([-1.0, 1.0])
    transitions = torch.zeros(2, 4, 2, 4)
    transitions[0, ..., 1:3], transitions[1, ..., 3] = 0.5, 1.0
    model = FiniteCMDP(transitions, torch.stack([0 * x, (1 + x) / 2])).model([])
    features = FeatureTable(torch.stack([torch.ones_like(x), x], dim=-1) / math.sqrt(2))
    actor = LinearSoftmax(features, 1, 2, Spending(), CPU)
    actor.weights = with_stages(actor.weights, 2)
    fit = LinearFit(actor, Coreset.given([[2, 1, 0]], features, CPU), solver)
    step_size, tau, slope = 0.5, 0.1, 0.3
    actor.weights[0, 1, 1] = math.sqrt(2) * slope
    assert fit.kappa == approx(1)
    for _ in range(40):
        log_probs = actor()
        fit.add(
            step_size * evaluation.action_values(model, log_probs.exp(), model.mean_signals()[:, 0] - tau * log_probs)
        )
        slope = (1 - step_size * tau) * slope + step_size / 2
        assert actor.weights.flatten().tolist() == approx([0, 0, 0, math.sqrt(2) * slope], abs=1e-9)


@given(st.integers(0, 10_000), st.sampled_from([0, 3, 12]), st.sampled_from(["closed_form", "autograd"]))
def test_both_solvers_give_numpys_minimum_norm_solution(seed, dim, solver):
    table = normal(seed, 4, 3, dim) if dim else torch.eye(12).double().reshape(3, 4, 12).transpose(0, 1)
    features = FeatureTable(table) if dim else OneHot(3, 4)
    coreset, increments = g_optimal(features, CPU), normal(seed + 1, 3, 4)
    state, action, other, root = coreset.state, coreset.action, coreset.other, coreset.weight.sqrt()
    rows = root[:, None] * (table[state, action] - table[state, other])
    expected, *_ = np.linalg.lstsq(rows, root * (increments[action, state] - increments[other, state]), rcond=1e-8)
    fit = LinearFit(LinearSoftmax(features, 1, 1, Spending(), CPU), coreset, solver)
    assert fit.solve(increments).numpy() == approx(expected, abs=1e-6)


@given(st.integers(0, 10_000), st.integers(1, 6))
def test_the_design_reaches_the_kiefer_wolfowitz_bound(seed, dim):
    features = FeatureTable(normal(seed, 8, 4, dim))
    assert dim - 1e-6 <= kappa(g_optimal(features, CPU), features) ** 2 <= 1.021 * dim


def test_one_hot_kappa_is_the_root_of_the_rank():
    assert kappa(g_optimal(OneHot(4, 5), CPU), OneHot(4, 5)) == approx(math.sqrt(5 * 3))


@pytest.mark.parametrize("features", [OneHot(3, 4), FeatureTable(normal(0, 4, 3, 3))])
def test_a_coreset_that_misses_a_direction_is_refused(features):
    with pytest.raises(InputError, match="range condition fails"):
        kappa(Coreset.given([[0, 0, 1]], features, CPU), features)
