import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from rpgpd_torch.algorithms.settings import resolve
from rpgpd_torch.algorithms.tabular.counts import TransitionCounter
from rpgpd_torch.algorithms.tabular.critic import LinearCritic, Optimism
from rpgpd_torch.algorithms.tabular.features import FeatureTable, OneHot
from rpgpd_torch.algorithms.tabular.sampling import CountingSimulator
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.finite import evaluation
from tests.problems import CPU, built_in, random_cmdp

PAPER = built_in("paper-on-policy")


def evaluate(model, features, episodes, radius, seed=0, solver="closed_form"):
    """Evaluate a random policy on uniform data; return the estimate, the true Q and the true entropy Q."""
    signals, grid = model.signals.shape[1], (model.actions, model.states)
    counter = TransitionCounter(1, model.horizon, signals, *grid, CPU)
    CountingSimulator(model, np.random.SeedSequence(seed)).collect(
        evaluation.uniform_policy(model)[None], episodes, counter
    )
    log_probs = torch.as_tensor(np.random.default_rng(seed).normal(size=(1, model.horizon, *grid))).log_softmax(2)
    one = torch.ones(1, signals, dtype=torch.float64)
    optimism = Optimism(radius * one, one, radius * (1 + math.log(model.actions)))
    settings = resolve(Settings(method="paper", solver=solver), PAPER).model_copy(update={"horizon": model.horizon})
    critic = LinearCritic(features, 1, signals, settings, CPU)
    estimate = critic.evaluate(log_probs, 0 * log_probs, counter.transitions(), optimism)
    policy = log_probs[0].exp()
    values = evaluation.action_values(model, policy, model.mean_signals().transpose(0, 1)).transpose(0, 1)
    return estimate, values[None], evaluation.action_values(model, policy, -log_probs[0])[None]


@pytest.mark.parametrize("features", [FeatureTable(PAPER.features), OneHot(6, 10)])
@pytest.mark.parametrize("episodes", [5, 500, 50_000])
def test_large_radii_make_every_head_optimistic(features, episodes):
    estimate, values, entropy = evaluate(PAPER.model, features, episodes, radius=8.0)
    assert (estimate.optimistic >= values - 1e-9).all()
    assert (estimate.regulariser >= entropy - 1e-9).all()
    assert (estimate.optimistic <= torch.arange(4, 0, -1)[:, None, None, None]).all()


def test_without_a_bonus_the_critic_is_not_optimistic():
    estimate, values, _ = evaluate(PAPER.model, FeatureTable(PAPER.features), 500, radius=0.0)
    assert (estimate.optimistic < values - 0.01).any()


def test_linear_features_recover_the_true_values_from_much_data():
    estimate, values, _ = evaluate(PAPER.model, FeatureTable(PAPER.features), 10**10, radius=1.0)
    assert_close(estimate.optimistic, values, atol=1e-3, rtol=0)


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_one_hot_heads_converge_to_dynamic_programming(seed, count):
    env, constraints = random_cmdp(seed, count, terminal=[0])
    model = env.model(constraints)
    estimate, values, entropy = evaluate(model, OneHot(3, 4), 10**12, radius=0.0, seed=seed)
    assert_close(estimate.optimistic[..., 1:], values[..., 1:], atol=1e-3, rtol=0)
    assert_close(estimate.regulariser[..., 1:], entropy[..., 1:], atol=1e-3, rtol=0)
    assert_close(estimate.occupancy[0], evaluation.occupancy(model, estimate.probs[0]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("features", [FeatureTable(PAPER.features), OneHot(6, 10)])
def test_autograd_equals_the_closed_form(features):
    closed, auto = (evaluate(PAPER.model, features, 300, 0.4, solver=each)[0] for each in ("closed_form", "autograd"))
    assert_close(auto.optimistic, closed.optimistic, atol=1e-7, rtol=0)
    assert_close(auto.regulariser, closed.regulariser, atol=1e-7, rtol=0)


def test_the_width_is_the_inverse_covariance_norm():
    features, visits = FeatureTable(PAPER.features), torch.arange(60.0).double()
    rows = features.rows.numpy()
    inverse = np.linalg.inv(0.5 * np.eye(6) + rows.T @ np.diag(visits) @ rows)
    expected = np.sqrt([row @ inverse @ row for row in rows])
    assert features.width(features.precision(visits, 0.5)).numpy() == pytest.approx(expected)
