import math

import torch
from gymnasium.spaces import Box

from rpgpd_torch.critic.waves import Waves
from rpgpd_torch.data.options import Gaussians, Noise
from rpgpd_torch.spaces.action_kinds import read_actions
from rpgpd_torch.spaces.axes import NODES

ACTIONS, ROWS = read_actions(Box(-1, 1, (2,))), 100_000
OUTPUTS = torch.tensor([[0.3, -0.5, 0.2, -0.7]])


@torch.no_grad()
def test_the_nodes_hold_the_least_squares_quadratic_of_sampled_advantages():
    torch.manual_seed(0)
    waves, inputs, z = Waves(3, 2, 1, 8), torch.randn(1, 3).expand(ROWS, -1), torch.randn(ROWS, 2)
    waves.amplitudes.normal_()
    waves.bends.normal_(std=0.3)
    policy = Gaussians(ACTIONS, OUTPUTS.expand(ROWS, -1), OUTPUTS[:, :2] + 0.6 * OUTPUTS[:, 2:].exp() * z)
    sampled = waves(inputs, policy, slice(None))
    mean, slope, curve = (
        torch.linalg.lstsq(torch.cat([z * 0 + 0.5, z, z**2 - 1], 1)[:, 1:], sampled).solution[:, 0].split([1, 2, 2])
    )
    nodes = torch.tensor(NODES)
    expected = slope[:, None] * nodes + curve[:, None] * (nodes**2 - 1)
    assert mean.abs() < 0.02 < expected.abs().median() / 10
    torch.testing.assert_close(waves.at_nodes(inputs, policy)[0, 0], expected, atol=0.03, rtol=0)


def test_the_increments_from_one_gaussian_to_another_aim_at_that_other():
    policy, other = Gaussians(ACTIONS, OUTPUTS, OUTPUTS[:, :2]), OUTPUTS + torch.tensor([0.1, -0.2, -0.3, 0.4])
    policy.aim(policy.log_probs(other) - policy.log_probs(OUTPUTS), Noise())
    assert policy.error(other, slice(None)).max() < 1e-10 < policy.error(OUTPUTS, slice(None)).min()


def test_a_deviation_is_widened_as_asked_between_its_least_and_its_most():
    policy, nothing = Gaussians(ACTIONS, OUTPUTS, OUTPUTS[:, :2]), torch.zeros(1, 2, 3)
    bound = 0.6 * math.exp(-0.4)
    cases = (Noise(widening=0.1), [0, -0.6]), (Noise(bound), [0, -0.4]), (Noise(most_deviation=bound), [-0.4, -0.7])
    for noise, scales in cases:
        policy.aim(nothing, noise)
        torch.testing.assert_close(policy.target_scales, torch.tensor([scales]))
