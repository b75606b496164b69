"""The network's multipliers and totals, on a bandit whose values are known exactly."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import minimize

from rpgpd_torch.actor.network_fit import DEEPEST
from rpgpd_torch.constraints import Budgets, Constraint
from rpgpd_torch.critic.estimate import NetworkEstimate
from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.dual.evidence import FilteredTotals
from rpgpd_torch.dual.landing import LandingDual, boxed_minimum
from rpgpd_torch.schedules.network import NetworkSchedule
from rpgpd_torch.settings.resolved import FixedRates
from rpgpd_torch.table.anchor import limit_depth

ONE = torch.ones(1, 1, 1, dtype=torch.float64)
ADAPTIVE = FixedRates(**dict.fromkeys(FixedRates.__dataclass_fields__))


def bandit(log_probs, values):
    """`values` is `[signal, action]`."""
    log_probs, plain = log_probs[None, None, :, None], values[None, None, :, :, None]
    totals, spread = (values @ log_probs.flatten().exp())[None], values.std(1)[None]
    zero = ONE[0, 0] * 0
    entropy = -(log_probs.exp() * log_probs).sum(2)
    entropies = torch.stack([entropy, 0 * entropy + np.log(log_probs.shape[2])])
    return NetworkEstimate(
        log_probs, plain, plain, 0 * log_probs, totals, ONE, zero, zero, spread, 1 + 0 * spread, entropies
    )


def batch(mean, episodes=100):
    return BatchTotals(episodes, episodes, torch.tensor([[mean * episodes]], dtype=torch.float64))


@pytest.mark.parametrize("price", [1e-5, 1.0, 1e7])
def test_a_price_of_any_size_is_found_and_the_policy_lands_on_the_budget(price):
    """One action pays `price` and costs 1, so the best policy takes it with chance 0.2."""
    values = torch.tensor([[0, price], [0, 1]], dtype=torch.float64)
    budgets = Budgets.of([Constraint("cost", at_most=0.2)])
    dual, schedule, logits = LandingDual(1, budgets, 0.1), NetworkSchedule(ADAPTIVE, 0.0, budgets), 0 * values[0]
    for progress in np.linspace(0, 1, 200):
        estimate = bandit(logits.log_softmax(0), values)
        gaps = budgets.gaps(estimate.totals[:, 1:])
        rates = schedule.rates(estimate, dual.multipliers, gaps, 0.001 * estimate.spread, progress)
        logits = logits + limit_depth(estimate.log_probs, dual.step(estimate, gaps, rates), DEEPEST).flatten()
    assert float(logits.softmax(0)[1]) == approx(0.2, abs=0.002)
    assert float(dual.multipliers) == approx(price, rel=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_the_boxed_minimum_is_the_one_that_scipy_finds(seed):
    random = np.random.default_rng(seed)
    root, slope = random.normal(size=(3, 3)), 2 * random.normal(size=3)
    curvature = root @ root.T + np.eye(3)
    expected = minimize(lambda x: x @ curvature @ x / 2 - slope @ x, np.zeros(3), bounds=[(0, 0.5)] * 3, tol=1e-12).x
    found = boxed_minimum(*(torch.tensor(np.array(each))[None] for each in (curvature, slope, [0.1] * 3, [0.5] * 3)))
    assert found[0].numpy() == approx(expected, abs=1e-3)


def test_for_a_still_policy_the_stated_error_shrinks_with_the_data_and_is_true():
    random, misses, errors = np.random.default_rng(0), [], []
    for _ in range(60):
        totals = FilteredTotals(1, ONE[0, 0])
        for mean in random.normal(5, 2 / 10, 50):
            expected, error = totals.update(None, batch(mean), 0)
        misses.append(float((expected - 5) / error))
        errors.append(float(error))
    assert np.median(errors) == approx(2 / np.sqrt(5000), rel=0.15)
    assert np.sqrt(np.mean(np.square(misses))) == approx(1, abs=0.25)


def test_old_evidence_gives_way_to_a_change_that_nothing_forecast():
    """The plain mean would be 5.2."""
    totals = FilteredTotals(1, ONE[0, 0])
    for mean in np.r_[np.full(60, 5), np.full(15, 6)] + np.random.default_rng(0).normal(0, 0.1, 75):
        expected, _ = totals.update(None, batch(mean), 0)
    assert float(expected) == approx(6, abs=0.25)


@pytest.mark.parametrize(("graded", "believed"), [(False, 0.7), (True, 0.5)])
def test_evidence_fades_when_the_policy_moves(graded, believed):
    totals, estimate = (
        FilteredTotals(1, ONE[0, 0], graded),
        bandit(torch.zeros(2).double().log_softmax(0), torch.eye(2)[:1].double()),
    )
    for _ in range(10):
        totals.update(None, batch(0.5), 0)
    totals.forecast(estimate, estimate.log_probs, 0.0)
    assert float(totals.evidence) == approx(1000)
    totals.forecast(estimate, torch.tensor([0.9, 0.1]).log()[None, None, :, None], 0.0)
    assert float(totals.expected) == approx(believed)  # The forecast, 0.9, is good news.
    assert float(totals.evidence) < 100


def test_a_budget_that_has_become_slack_is_not_spent_for_its_own_sake():
    """The second action is an error: it costs, and earns less. The price is left over from earlier in the run."""
    values = torch.tensor([[1, 0], [0, 1]], dtype=torch.float64)
    budgets, estimate = (
        Budgets.of([Constraint("errors", at_most=0.3)]),
        bandit(values.new_tensor([0.9, 0.1]).log(), values),
    )
    dual = LandingDual(1, budgets, 0.1)
    dual.multipliers = dual.anchor = 2 * ONE[0]
    gaps = budgets.gaps(estimate.totals[:, 1:])
    rates = NetworkSchedule(ADAPTIVE, 0.0, budgets).rates(
        estimate, dual.multipliers, gaps, 0.001 * estimate.spread, 0.95
    )
    right, error = dual.step(estimate, gaps, rates).flatten()
    assert float(dual.multipliers) < 2
    assert right > error
