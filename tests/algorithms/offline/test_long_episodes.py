import numpy as np
import pandas as pd
import pytest
import torch

from rpgpd_torch import RPGPD, Constraint, read_logs
from rpgpd_torch.algorithms.neural import constants as network
from rpgpd_torch.algorithms.offline import constants, dynamics

HORIZON = 40
NAMES = {"observation": "speed", "action": "push", "reward": "distance", "episode": "trip", "terminated": "ended"}
SMALL = {"minibatch_size": 32, "learning_rate": 3e-3}


@pytest.fixture(autouse=True)
def short_is_long(monkeypatch):
    monkeypatch.setattr(network, "LONG", 20)
    monkeypatch.setattr(constants, "ROUNDS", 20)
    monkeypatch.setattr(dynamics, "WIDTH", 32)
    monkeypatch.setattr(dynamics, "UPDATES", 8)


def trips(driver, count, breakdowns=0.0):
    """A cart's speed follows its push slowly, and its drag grows with the square of the speed."""
    random, trip, speed, steps = np.random.default_rng(0), np.arange(count), np.zeros(count), []
    for stage in range(HORIZON):
        push, ended = driver(trip, speed, stage), random.random(len(trip)) < breakdowns
        steps.append(pd.DataFrame({"trip": trip, "speed": speed, "push": push, "ended": ended}))
        speed = 0.8 * speed + 0.2 * push + random.normal(0, 0.02, len(trip))
        trip, speed = trip[~ended], speed[~ended]
    return pd.concat(steps, ignore_index=True).eval("distance = speed").eval("drag = speed ** 2")


def drivers(*pushes):
    random = np.random.default_rng(1)
    return lambda trip, speed, stage: np.array(pushes)[trip % len(pushes)] + random.normal(0, 0.15, len(trip))


def totals_of(policy, breakdowns=0.0):
    def driver(trip, speed, stage):
        return policy.distribution([{"speed": each} for each in speed], stage)["mean"][:, 0].numpy()

    return trips(driver, 300, breakdowns).groupby("trip")[["distance", "drag"]].sum().mean()


@pytest.mark.parametrize(("breakdowns", "budget"), [pytest.param(0.0, 8, marks=pytest.mark.slow), (0.02, 5.5)])
@pytest.mark.costly
def test_a_model_estimates_the_totals_and_the_budget_is_kept(breakdowns, budget):
    logs = read_logs(trips(drivers(0.2, 0.4, 0.6, 0.8), 200, breakdowns), **NAMES)
    agent = RPGPD(logs, [Constraint("drag", at_most=budget)], **SMALL).learn()
    (distance, drag), certificate = totals_of(agent.policy, breakdowns), agent.certify()
    assert 0.75 * budget < drag <= 1.03 * budget
    assert (certificate.estimate, certificate.constraints[0].estimate) == pytest.approx((distance, drag), rel=0.15)
    assert certificate.verdict == "undecided" and not certificate.guaranteed


@pytest.mark.costly
def test_weights_worth_under_two_episodes_give_no_share_beyond_the_budget():
    table, random = trips(drivers(0.5), 30), np.random.default_rng(2)
    logs = read_logs(table.assign(push=random.choice(["on", "off"], len(table))), probability=0.5, **NAMES)
    certificate = RPGPD(logs, [Constraint("drag", at_most=8)], **SMALL).learn(updates=8).certify()
    assert 0 < certificate.effective_episodes < 2
    assert np.isnan(certificate.constraints[0].share_over_budget) and "single episodes" not in str(certificate)


@pytest.mark.costly
def test_it_begins_as_the_better_half_of_the_loggers():
    logs = read_logs(trips(drivers(0.0, 0.5, 0.5, 0.9), 200), **NAMES)
    agent = RPGPD(logs, [Constraint("drag", at_most=15)], **SMALL).learn(updates=1)
    pushes = agent.policy.distribution([{"speed": each} for each in (0.35, 0.6)], 5)["mean"]
    assert pushes.numpy() == pytest.approx(0.5, abs=0.1)


@pytest.mark.costly
def test_a_resume_fits_the_same_model_again(tmp_path):
    logs, budgets = read_logs(trips(drivers(0.2, 0.8), 30), **NAMES), [Constraint("drag", at_most=8)]
    whole = RPGPD(logs, budgets, minibatch_size=8).learn(updates=6)
    agent = RPGPD(logs, budgets, minibatch_size=8, out=tmp_path / "run")
    agent.learn(updates=6, callback=lambda metrics: metrics.stop() if metrics.updates == 4 else None)
    resumed = RPGPD.resume(tmp_path / "run", logs).learn()
    assert torch.equal(*(each.policy.distribution([{"speed": 0.3}], 0)["mean"] for each in (whole, resumed)))
    assert resumed.certify().estimate == whole.certify().estimate


@pytest.mark.parametrize(
    ("names", "budgets"),
    [
        ({"action": ["push", "gear"]}, []),
        ({"observation": ["speed", "gear"]}, [Constraint("drag", at_most=8)]),
        ({}, [Constraint("drag", at_most=8, probability=0.8)]),
    ],
)
@pytest.mark.one_in(3)
def test_categories_and_budgets_on_single_episodes_get_an_estimate(names, budgets):
    table = trips(drivers(0.2, 0.8), 30)
    table["gear"] = np.where(table.index % 3, "low", "high")
    agent = RPGPD(read_logs(table, **NAMES | names), budgets, minibatch_size=8).learn(updates=1)
    assert np.isfinite(agent.certify().estimate)
