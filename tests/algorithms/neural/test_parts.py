"""Each part of the learner against a closed form."""

import math

import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.algorithms.neural.actor import (
    at_shift,
    entropy_of,
    masked_log_softmax,
    sharpness_for,
    variance_over_actions,
)
from rpgpd_torch.algorithms.neural.critic import Values, traced_errors
from rpgpd_torch.algorithms.neural.multipliers import Multipliers, Totals
from rpgpd_torch.algorithms.neural.replay import Steps
from rpgpd_torch.constraints import Budgets
from tests.problems import CPU, MIXED, Offers, Targets

BUDGET = [Constraint("cost", at_most=2)]


def algorithm_of(env, constraints=BUDGET, horizon=5):
    return RPGPD(env, constraints, horizon=horizon, device="cpu")._run.algorithm


def test_targets_from_another_players_episodes_lead_to_the_policys_own_values():
    """Action 1 earns 1 at each of 5 stages. The player takes it in 90% of steps, and the policy in 30%."""
    critic, generator = algorithm_of(Offers).critic, torch.Generator().manual_seed(0)
    critic.low, critic.high = torch.zeros(1), torch.ones(1)
    critic.discount, stages = torch.tensor(0.9).double(), torch.arange(5).repeat(400)
    actions, ones = (torch.rand(2000, generator=generator) < 0.9).long(), torch.ones(2000)
    steps = Steps(ones, stages, ones, actions, actions[:, None].float(), (stages < 4).float(), ones, ones)
    probs, table = torch.tensor([0.7, 0.3]).expand(2000, 1, 2), torch.zeros(5, 2)
    for _ in range(8):
        values = Values(torch.zeros(2000, 1), table[stages, None, None], ones)
        targets = critic.targets(steps, values, probs)[:, 0]
        table = ((2 * stages + actions).bincount(targets) / (2 * stages + actions).bincount()).view(5, 2)
    later = torch.tensor([0.3 * sum(0.9**each for each in range(1, 5 - stage)) for stage in range(5)])
    torch.testing.assert_close(table, later[:, None] + torch.tensor([0.0, 1.0]))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_temperature_leaves_the_entropy_that_is_asked_for_in_any_units(scale):
    values = scale * torch.randn(50, 2, 4, generator=torch.Generator().manual_seed(0))
    allowed = torch.tensor([[True, True, True, True], [True, False, True, False]]).expand(50, 2, 4)
    log_probs = masked_log_softmax(sharpness_for(values, allowed, 0.2) * values, allowed)
    assert entropy_of(log_probs).mean() == approx(0.2 * math.log(8), rel=0.03)
    assert not log_probs.exp()[~allowed].any()
    assert log_probs.argmax(2).equal(values.masked_fill(~allowed, -math.inf).argmax(2))


@torch.no_grad()
def test_the_policy_that_plays_is_the_actor_at_its_shift_wherever_the_centre_is():
    actor = algorithm_of(lambda: Targets(MIXED), [*BUDGET, Constraint("floor", at_least=0, signal="cost")]).shifted
    for each in (actor.anchor.weight, actor.anchor.bias):
        each.normal_(generator=torch.Generator().manual_seed(0))
    rows, stages, spending = torch.tensor([[0.0], [1.0]]), torch.tensor([0, 3]), torch.empty(2, 0)
    shift, move = torch.tensor([0.7, -0.2]), torch.tensor([0.3, 0.1])
    expected = at_shift(actor.anchor(actor.policy.features(rows), Steps(rows, stages, spending, *[rows] * 5)), shift)
    actor.recentre(move)
    actor.set_policy(shift - move, 0.25)
    outputs = actor.policy.networks()[0](rows, stages)
    torch.testing.assert_close(outputs[:, :-2], expected, atol=1e-4, rtol=1e-4)
    assert actor.policy.actions.distribution(outputs.numpy())[:, -2:] == approx(0.25)


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [([1.0, -0.5], np.linalg.solve([[4, 0.5], [0.5, 3]], [1, -0.5])), ([9.0, 0.5], [1, 0]), ([-9.0, -9.0], [-1, -1])],
)
def test_the_shift_closes_every_gap_that_it_can(gaps, expected):
    """A cost and a floor, which answer to both prices."""
    dual = Multipliers(Budgets.of([Constraint("cost", at_most=1), Constraint("utility", at_least=1)]))
    response = torch.tensor([[-4, -0.5], [0.5, 3]])
    dual.close(torch.tensor(gaps), lambda shift: 7 + response @ shift, torch.zeros(2))
    assert dual.shift.tolist() == approx(list(expected), abs=0.01)


def test_a_gap_raises_its_price_even_if_the_critic_says_that_this_costs_more():
    dual = Multipliers(Budgets.of(BUDGET))
    dual.close(torch.tensor([0.1]), lambda shift: shift, torch.zeros(1))
    assert dual.shift > 0.99


def test_the_totals_of_a_still_policy_are_those_of_all_its_episodes():
    totals, episodes = Totals(2, CPU), torch.randn(60, 2, generator=torch.Generator().manual_seed(0)).double()
    for batch in episodes.split([1, 9, 20, 30]):
        totals.observe(batch)
    torch.testing.assert_close(totals.mean, episodes.mean(0))
    torch.testing.assert_close(totals.error, episodes.std(0, correction=0) / 60**0.5)


def test_the_scan_solves_the_recursion():
    random = np.random.default_rng(0)
    errors, links = random.normal(size=(50, 3)), random.random((50, 1)) * (np.arange(50)[:, None] % 11 != 5)
    expected = errors.copy()
    for row in reversed(range(49)):
        expected[row] += links[row] * expected[row + 1]
    assert traced_errors(torch.as_tensor(errors), torch.as_tensor(links), 11).numpy() == approx(expected)


def test_the_actors_loss_is_the_weighted_sum_over_pairs_of_actions():
    errors, weights = torch.tensor([0.3, -1.0, 2.0]), torch.tensor([0.2, 0.5, 0.3])
    pairs = sum(weights[a] * weights[b] * (errors[a] - errors[b]) ** 2 for a in range(3) for b in range(a))
    assert float(variance_over_actions(errors[None], weights[None])) == approx(float(pairs))


def test_the_totals_learn_that_the_critic_overstates_the_answer_to_a_price():
    """The critic says five times too much. Each round aims at 0, from a total of 3 deviations."""
    totals, generator, true = Totals(1, CPU), torch.Generator().manual_seed(0), 3.0
    for _ in range(12):
        totals.observe(true + torch.randn(50, 1, generator=generator).double())
        change = -totals.mean / totals.gain
        totals.expect(change)
        true += 0.2 * float(change)
    assert float(totals.gain) == approx(0.2, abs=0.03) and abs(true) < 3 * float(totals.error) < 0.3


def test_at_the_cap_the_price_of_the_narrower_gap_gives_way():
    def ratio(cap):
        dual, ones = Multipliers(Budgets.of([*BUDGET, Constraint("other", at_most=1)], CPU)), torch.ones(2)
        dual.centre, dual.shift = ones.clone(), ones.clone()
        dual.recentre(ones, cap * ones, unmet=torch.tensor([0.1, 0.6]))
        assert (dual.multipliers <= cap + 1e-6).all()
        return float(dual.centre[0] / dual.centre[1])

    assert ratio(cap=100) == approx(1) and 0.7 < ratio(cap=math.e) < 0.95


def test_prices_that_matter_share_the_cap():
    dual, even = Multipliers(Budgets.of([*BUDGET, Constraint("other", at_most=1)], CPU)), torch.tensor([1.0, 100.0])
    counts = []
    for centre in ([0.0, 0.0], [3.0, 0.0], [3.0, 150.0], [3.0, 300.0]):
        dual.centre = torch.tensor(centre)
        counts.append(float(dual.how_many_matter(even)))
    assert counts == approx([1, 1, 1.5, 2])


@pytest.mark.parametrize(("env", "action"), [(Offers, 0), (lambda: Targets(MIXED["push"]), np.zeros(2, np.float32))])
def test_imitating_a_baseline_with_one_action_leaves_the_features_as_they_were(env, action):
    agent = RPGPD(env, BUDGET, horizon=5, baseline=lambda observation: action, device="cpu")
    layers = agent._run.algorithm.shifted.fitted.features.encoder
    before = layers.second.weight.clone()
    agent.learn(episodes=200, callback=lambda metrics: metrics.stop())
    assert layers.second.weight.equal(before) and agent._run.algorithm.shifted.anchor.bias.any()
