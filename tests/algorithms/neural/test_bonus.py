"""The bonus is a width at the state and the action, on all the data so far."""

from dataclasses import replace

import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.algorithms.neural.critic import SensitivityBonus
from tests.algorithms.neural.test_items import TRAITS, Shop
from tests.problems import Offers

BUDGET = [Constraint("cost", at_most=2)]
KINDS = {
    "linear": (Offers, {"horizon": 5}),
    "mlp": (Offers, {"horizon": 5, "critic": "mlp"}),
    "items": (Shop, {"horizon": 1, "action_features": TRAITS, "critic": "mlp"}),
}


def algorithm_of(kind):
    env, settings = KINDS[kind]
    agent = RPGPD(env, BUDGET, width=16, minibatch_size=32, episodes_per_update=400 // settings["horizon"], **settings)
    return agent.learn(updates=1)._run.algorithm


@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
def test_it_is_wider_for_an_action_that_was_never_taken_and_shrinks_with_the_data(kind):
    algorithm = algorithm_of(kind)
    steps = replace(algorithm.replay.steps, actions=0 * algorithm.replay.steps.actions)

    def width(copies, action):
        data = algorithm.replay.holding(steps[torch.arange(len(steps)).repeat(copies)])
        queries = data.holding(replace(steps, actions=steps.actions + action)).latest(100)
        return float(algorithm.bonus(data, queries).mean())

    assert width(10, 1) > 3 * width(10, 0)
    assert width(10, 0) / width(250, 0) == approx(5, rel=0.35)


@torch.no_grad()
def test_the_sensitivity_bonus_samples_on_the_gradients_of_the_critics_hidden_layers():
    algorithm = algorithm_of("mlp")
    critic, steps = algorithm.critic, algorithm.replay.steps[:1]
    taken = critic.as_taken(steps)
    assert isinstance(algorithm.bonus, SensitivityBonus) and algorithm.bonus.points(*taken).shape == (1, 4 * 16)
    with torch.enable_grad():
        outputs = critic.ensemble(critic.states(steps).inputs)[0, 0].view(len(critic.unit), -1)
        value = (outputs[:, 0] + outputs[:, 1 + steps.actions[0]]).sum()
        expected = torch.autograd.grad(value, [each.weight for each in critic.ensemble.hidden])
    for (inputs, gradient), whole in zip(critic.gradients(*taken), expected, strict=True):
        assert whole[0].abs().max() > 0
        torch.testing.assert_close(inputs.T @ gradient, whole[0])
