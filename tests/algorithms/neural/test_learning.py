"""Whole runs, judged against a known optimum. Small networks keep them quick."""

from functools import partial

import numpy as np
import pytest

from rpgpd_torch import RPGPD, Constraint
from scripts.families.environments import Lens
from scripts.families.instance import Instance
from scripts.families.problems import draw
from scripts.families.regulator import Regulator, RegulatorEnv

SMALL = {"width": 32, "actor_width": 32, "minibatch_size": 64, "learning_rate": 0.003, "replay_ratio": 0.6}


def one_axis():
    """Ten steps of a linear plant, whose best policy within the budget is the one at a price of 3."""
    one = np.ones((1, 1))
    plant = Regulator(10, one, one, 0.3, np.ones(1), np.ones(2), Lens(np.random.default_rng(0), 1))
    (optimal, effort), trivial = plant.totals(plant.best_gains(3.0)), plant.totals([0 * one] * 10)[0]
    budgets = [Constraint("effort", at_most=effort)]
    return Instance(partial(RegulatorEnv, plant), budgets, 10, 0, plant.evaluate, trivial, optimal)


@pytest.mark.learns
@pytest.mark.parametrize(
    ("make", "steps"),
    [(partial(draw, "delayed", 1001), 20_000), pytest.param(one_axis, 6_000, marks=pytest.mark.slow)],
    ids=["delayed", "continuous"],
)
def test_the_last_policy_keeps_its_budget_and_nears_the_optimum(make, steps):
    instance = make()
    agent = RPGPD(instance.env, instance.constraints, horizon=instance.horizon, **SMALL).learn(steps=steps)
    (reward, total), (budget,) = instance.evaluate(agent.policy), instance.constraints
    assert total <= budget.budget
    assert (reward - instance.trivial) / (instance.optimal - instance.trivial) > 0.8
