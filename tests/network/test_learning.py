"""Whole runs, judged against a known optimum."""

import numpy as np
import pytest
from pytest import approx

from rpgpd_torch import RPGPD
from scripts.families.problems import draw
from tests.problems import Arms


@pytest.mark.slow
@pytest.mark.parametrize(("family", "steps", "least"), [("delayed", 40_000, 0.85), ("continuous", 20_000, 0.8)])
def test_the_last_policy_keeps_its_budget_and_nears_the_optimum(family, steps, least):
    instance = draw(family, 1001)
    agent = RPGPD(instance.env, instance.constraints, horizon=instance.horizon).learn(steps=steps)
    reward, *totals = instance.evaluate(agent.policy)
    assert all(each.sign * (total - each.budget) >= 0 for each, total in zip(instance.constraints, totals, strict=True))
    assert (reward - instance.trivial) / (instance.optimal - instance.trivial) > least


@pytest.mark.slow
def test_the_papers_method_reaches_its_softened_optimum():
    """With one step and no constraint, the fixed point is the softmax of reward / τ."""
    settings = {"method": "paper", "tau": 0.5, "step_size": 0.6, "bonus_radius": 0.0, "width": 16}
    policy = RPGPD(Arms, [], horizon=1, features="mlp", **settings).learn(updates=40).policy
    assert float(policy.probs([0], 0)[0, 1]) == approx(1 / (1 + np.exp(-2)), abs=0.02)
