"""What the critic is charged for a rare cost, where the chance of that cost is known."""

import pytest
import torch

from rpgpd_torch import RPGPD
from tests.problems import SKIDS, Road


def loop_of(cost):
    return RPGPD(lambda: Road(cost), SKIDS, horizon=50, width=8, actor_width=8)._run.algorithm


@torch.no_grad()
def roll_out(loop, batches):
    """Play the first policy, which is uniform, in batches of 60 episodes."""
    (hazard,) = loop.rare_costs
    for _ in range(batches):
        loop.collector.collect(60)
        fresh = loop.replay.store(rescale=True)
        hazard.learn(loop.replay, fresh, 1.0)
    return hazard, fresh


def after_uniform_play(cost):
    return roll_out(loop_of(cost), 15)


def test_a_step_is_charged_its_expected_cost():
    hazard, fresh = after_uniform_play(lambda ice, fast, luck: -300 * ice * (luck < 0.02 * ice * fast))
    expected, charged = -6 * fresh.codes[:, 0] ** 2 * fresh.actions, hazard.charge(fresh)
    assert (charged - expected).abs().mean() < 0.3 * expected.abs().mean()
    assert abs(charged.sum() / expected.sum() - 1) < 2 * hazard.doubt < 0.3


@pytest.mark.parametrize(
    "cost",
    [
        pytest.param(lambda ice, fast, luck: luck < 0.1, id="common"),
        pytest.param(lambda ice, fast, luck: fast and ice > 0.985, id="foreseeable"),
        pytest.param(lambda ice, fast, luck: (luck < 0.005) * (1 if fast else -1), id="of both signs"),
    ],
)
@pytest.mark.one_in(3)
def test_other_costs_are_charged_as_they_came(cost):
    hazard, fresh = after_uniform_play(cost)
    assert fresh.signals[:, 1].any() and hazard.charge(fresh).equal(fresh.signals[:, 1])


@pytest.mark.costly
def test_fresh_episodes_overrule_a_model_that_misses_a_cause():
    """The chance trebles for a reason that is not observed. All the data together would put the total at 0.19."""
    chance = [0.002]
    loop = loop_of(lambda ice, fast, luck: luck < chance[0])
    assert roll_out(loop, 25)[0].credence > 0.5
    chance[0] = 0.006
    assert roll_out(loop, 20)[0].credence < 0.2
