"""Whole runs, judged against a known optimum."""

import pytest

from rpgpd_torch import RPGPD
from scripts.families.problems import draw


@pytest.mark.slow
@pytest.mark.parametrize(("family", "steps", "least"), [("delayed", 40_000, 0.85), ("continuous", 20_000, 0.8)])
def test_the_last_policy_keeps_its_budget_and_nears_the_optimum(family, steps, least):
    instance = draw(family, 1001)
    agent = RPGPD(instance.env, instance.constraints, horizon=instance.horizon).learn(steps=steps)
    reward, *totals = instance.evaluate(agent.policy)
    assert all(each.sign * (total - each.budget) >= 0 for each, total in zip(instance.constraints, totals, strict=True))
    assert (reward - instance.trivial) / (instance.optimal - instance.trivial) > least
