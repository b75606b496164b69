"""What a network is charged for a rare cost, where the chance of that cost is known."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.data.reservoir import Reservoir

HORIZON, SKIDS = 50, [Constraint("skid", at_most=0.1)]
SMALL = {"horizon": HORIZON, "width": 8, "actor_width": 8, "episodes_per_update": 60}


class Road(gym.Env):
    """`cost(ice, fast, luck)` is a step's, where `ice` is observed and `luck` is not. Both are uniform."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def __init__(self, cost=lambda ice, fast, luck: luck < 0.02 * ice * fast):
        self.cost = cost

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.ice = self.np_random.random()
        return np.float32([self.ice]), {}

    def step(self, fast):
        skid, self.ice = float(self.cost(self.ice, fast, self.np_random.random())), self.np_random.random()
        return np.float32([self.ice]), float(fast), False, False, {"skid": skid}


def batches(agent, count):
    """Play the first policy, which is uniform, and return the last batch and its data."""
    loop = agent._run.learner.loop
    with torch.no_grad():
        for _ in range(count):
            loop.replay.begin_update(0)
            batch, data = loop.collector.collect(60), loop.replay.dataset()
    return batch, data


def charges(data):
    """Return the ice, the speed and the charge of each fresh step."""
    steps = data.steps.map(lambda column: column[: data.fresh])
    return steps.codes[:, 0], steps.actions, steps.signals[:, 1]


@pytest.mark.parametrize(("size", "mean_size"), [(lambda ice: 1, 1), (lambda ice: -300 * ice, -200)])
def test_a_step_is_charged_its_expected_cost(size, mean_size):
    agent = RPGPD(lambda: Road(lambda ice, fast, luck: size(ice) * (luck < 0.02 * ice * fast)), SKIDS, **SMALL)
    batch, data = batches(agent, 15)
    ice, fast, charged = charges(data)
    expected = 0.02 * ice * fast * size(ice)
    assert (charged - expected).abs().mean() < 0.3 * expected.abs().mean()
    total, doubt = float(batch.sums[0, 1] - data.luck[0, 1]) / 60, float(data.doubt[0, 1])
    assert total == approx(float(charged.sum()) / 60, rel=1e-4)
    assert total == approx(0.25 * mean_size, abs=2 * doubt)
    assert 0.05 < doubt / abs(total) < 0.15  # From about 225 events, where the batch alone has 15.


@pytest.mark.parametrize(
    "cost",
    [
        pytest.param(lambda ice, fast, luck: luck < 0.1, id="common"),
        pytest.param(lambda ice, fast, luck: fast and ice > 0.985, id="foreseeable"),
        pytest.param(lambda ice, fast, luck: (luck < 0.005) * (1 if fast else -1), id="of both signs"),
        pytest.param(lambda ice, fast, luck: 0, id="never seen"),
    ],
)
def test_other_costs_are_charged_as_they_came(cost):
    batch, data = batches(RPGPD(lambda: Road(cost), SKIDS, **SMALL), 12)
    *_, charged = charges(data)
    assert charged.equal(charged.round()) and charged.sum() == batch.sums[0, 1]
    assert not data.luck.any() and not data.doubt.any()


def test_fresh_episodes_overrule_a_model_that_misses_a_cause():
    """The chance trebles for a reason that is not observed. All the data together would put the total at 0.19."""
    chance = [0.002]
    agent = RPGPD(lambda: Road(lambda ice, fast, luck: luck < chance[0]), SKIDS, **SMALL)
    batches(agent, 25)
    chance[0] = 0.006
    *_, charged = charges(batches(agent, 20)[1])
    assert charged.sum() / 60 == approx(0.3, rel=0.2)


def test_a_quiet_spell_does_not_hide_a_cost_that_comes_back():
    chance = [0.0]
    agent = RPGPD(lambda: Road(lambda ice, fast, luck: luck < chance[0]), SKIDS, **SMALL)
    for chance[0], count in ((0.008, 6), (0.0, 14), (0.008, 1)):
        batch, data = batches(agent, count)
    assert float(charges(data)[2].sum()) == approx(float(batch.sums[0, 1]), rel=0.15)


def test_a_resumed_run_keeps_its_events_and_a_new_budget_takes_them_over(tmp_path):
    def events(agent):
        return agent._run.learner.loop.replay.hazards.signals["1"].events

    whole = RPGPD(Road, SKIDS, out=tmp_path / "whole", **SMALL).learn(updates=2)
    resumed = RPGPD.resume(tmp_path / "whole")
    started = RPGPD(Road, [Constraint("skid", at_most=0.05)], start_from=tmp_path / "whole", **SMALL)
    assert events(whole).count > 0
    assert events(started).rows.equal(events(whole).rows)
    assert charges(batches(resumed, 1)[1])[2].equal(charges(batches(whole, 1)[1])[2])
    assert charges(batches(started, 1)[1])[2].max() < 0.1


def test_a_reservoir_holds_early_and_late_rows_alike():
    reservoir = Reservoir(1000, torch.Generator().manual_seed(0))
    for rows in torch.arange(20_000.0).split(500):
        reservoir.add(rows, np.arange(0, 500, 2))
    assert (reservoir.count, len(reservoir.rows.unique())) == (10_000, 1000)
    assert not (reservoir.rows % 2).any()
    assert torch.histc(reservoir.rows, 4, 0, 20_000).tolist() == approx([250] * 4, abs=45)
