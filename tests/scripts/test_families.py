"""The families' exact figures, against played episodes and against the programme over occupancies."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import sparse
from scipy.optimize import brentq, linprog

from rpgpd_torch import RPGPD, Constraint
from scripts.families import __main__ as runner
from scripts.families.model import Model
from scripts.families.problems import DECISIONS, FAMILIES, draw
from tests.marks import slow_among

instance_of = cache(lambda family: draw(family, 1000))


class Arbitrary:
    """A policy that depends on every entry of the observation, and on the stage."""

    def __init__(self, env):
        seen = np.array([env.reset(seed=seed)[0] for seed in range(100)])
        self.centre, self.scale = seen.mean(0), seen.std(0)
        self.weights = np.random.default_rng(0).normal(size=(seen.shape[1], env.action_space.n))

    def probs(self, observations, stage):
        logits = np.tanh((np.array(observations) - self.centre) / self.scale) @ self.weights
        return torch.as_tensor(logits / (2 + stage % 2)).softmax(1)


def roll_out(instance, policy, episodes):
    envs, random = [instance.env() for _ in range(episodes)], np.random.default_rng(1)
    running = {index: env.reset(seed=index)[0] for index, env in enumerate(envs)}
    totals = np.zeros((episodes, 1 + len(instance.constraints)))
    for stage in range(instance.horizon):
        thresholds = policy.probs(list(running.values()), stage).numpy().cumsum(1)[:, :-1]
        for index, action in zip(list(running), (thresholds < random.random((len(running), 1))).sum(1), strict=True):
            running[index], reward, ended, _, info = envs[index].step(action)
            totals[index] += [reward, *(info[each.name] for each in instance.constraints)]
            if ended:
                del running[index]
    return totals


def test_the_regulators_optimum_is_what_its_gains_earn_when_played_and_no_other_gains_do_better():
    instance, random = instance_of("continuous"), np.random.default_rng(0)
    plant, budget = instance.env().plant, instance.constraints[0].budget
    price = brentq(lambda each: plant.totals(plant.best_gains(each))[1] - budget, 0, 1e4)
    gains, weights = plant.best_gains(price), np.array([1, -price]) / plant.units
    states, totals = random.normal(size=(5000, len(plant.drift))), 0
    for gain in gains:
        states, *signals = plant.advance(random, states, -states @ gain.T * plant.scales)
        totals += np.mean(signals, axis=1)
    assert totals == approx([instance.optimal, budget], rel=0.03)
    for _ in range(5):
        others = [each + 0.01 * random.normal(size=each.shape) for each in gains]
        assert plant.totals(others) @ weights < plant.totals(gains) @ weights


@pytest.mark.parametrize(
    "family", slow_among([each for each in FAMILIES if each not in ("continuous", *DECISIONS)], "quadratic")
)
@pytest.mark.one_in(2)
def test_exact_totals_are_those_of_played_episodes(family):
    instance = instance_of(family)
    policy = Arbitrary(instance.env())
    totals = roll_out(instance, policy, min(60_000 // instance.horizon, 5000))
    errors = totals.std(0) / np.sqrt(len(totals))
    assert (np.abs(totals.mean(0) - instance.evaluate(policy)) <= 4 * errors).all()
    for constraint, column in zip(instance.constraints, totals.T[1:], strict=True):
        constraint.check_totals(column)


@pytest.mark.slow
@pytest.mark.parametrize("family", DECISIONS)
def test_a_policy_of_a_decision_family_is_evaluated_as_it_plays(family):
    instance = instance_of(family)
    agent = RPGPD(instance.env, instance.constraints, horizon=instance.horizon, **instance.settings)
    agent._run.algorithm.actor.head.output.weight.data.normal_(0, 0.1, generator=torch.Generator().manual_seed(0))
    found, (reward, cost) = agent.certify(1500), instance.evaluate(agent.policy)
    assert reward == approx(found.reward, abs=4 * found.reward_error) and instance.trivial < instance.optimal
    assert found.constraints[0].lower <= cost <= found.constraints[0].upper


def best_by_occupancies(model, constraints):
    states, actions, _ = model.means.shape
    leaving = sparse.kron(sparse.eye(model.horizon * states), np.ones((1, actions)))
    flow = leaving - sparse.kron(sparse.eye(model.horizon, k=-1), model.transitions.T)
    payoffs = np.tile(model.means.reshape(states * actions, -1), (model.horizon, 1)).T
    rows = [-each.sign * row / each.budget for each, row in zip(constraints, payoffs[1:], strict=True)]
    starts = np.r_[model.initial, np.zeros((model.horizon - 1) * states)]
    return -linprog(-payoffs[0], rows, [-each.sign for each in constraints], flow, starts).fun


@pytest.mark.parametrize("family", ["rare", "opposed", "sparse", "mixed"])
@pytest.mark.one_in(2)
def test_the_optimum_is_that_of_the_programme_over_occupancies(family):
    instance = instance_of(family)
    assert instance.optimal == approx(best_by_occupancies(instance.model, instance.constraints), rel=1e-5)


@pytest.mark.parametrize("family", ["delayed", "one-step", "quadratic"])
@pytest.mark.slow
def test_the_optimum_of_a_large_model_is_its_least_dual_value(family):
    instance = instance_of(family)
    budget, span = instance.constraints[0].budget, instance.optimal - instance.trivial
    low, high = 0.0, span / budget
    for _ in range(16):
        price = (low + high) / 2
        reward, cost = instance.model.greedy([1, -price])
        low, high = (price, high) if cost > budget else (low, price)
    assert reward - price * (cost - budget) == approx(instance.optimal, abs=1e-4 * span)


def test_the_quadrature_gives_the_closed_form_of_a_drifting_position(monkeypatch):
    monkeypatch.setattr(Model, "optimum", lambda *_: [np.nan])  # It takes seconds, and is not needed.
    instance = draw("quadratic", 1000)
    plant = instance.env().plant
    variances = np.cumsum(plant.growth ** (2 * np.arange(instance.horizon)))
    assert instance.trivial == approx(-plant.units[0] * variances.sum(), rel=1e-4)


def test_budgets_that_no_policy_keeps_have_no_optimum():
    with pytest.raises(ValueError, match="no policy"):
        instance_of("rare").model.optimum([Constraint("jam", at_most=-1)])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.one_in(2)
def test_a_seed_fixes_an_episode(family, monkeypatch):
    monkeypatch.setattr("scripts.families.decisions.ITEMS", 50)
    env = (draw(family, 1000) if family == "catalogue" else instance_of(family)).env()

    def episode(seed):
        first = env.reset(seed=seed)[0]
        return np.r_[first, env.step(np.full(env.action_space.shape, 1)[()])[0]].tolist()

    assert episode(3) == episode(3) != episode(4)


@pytest.mark.slow
def test_the_runner_adds_each_run_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runner, "draw", lambda family, number: replace(draw(family, number), steps=300))
    results = tmp_path / "results.jsonl"
    for instances in (1, 2):
        runner.main(["mixed"], instances, 1000, results=results, resume=True)
    assert [json.loads(line)["instance"] for line in results.read_text().splitlines()] == [1000, 1001]
    printed = capsys.readouterr().out
    assert "| `mixed` | 2 |" in printed
    assert printed.count('"instance": 1000') == 1
