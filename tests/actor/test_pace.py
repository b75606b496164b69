import torch

from rpgpd_torch.solvers.minibatch import MinibatchSolver


def fitted(pace):
    weight, targets = torch.nn.Parameter(torch.zeros(3)), torch.arange(120.0).view(40, 3)
    solver = MinibatchSolver({weight: 0.1}, 1, 8, torch.Generator().manual_seed(0))
    solver.minimise(lambda rows: (weight - targets[rows]).square().mean(), 40, 40, pace)
    return weight.detach()


def test_a_pace_that_is_a_tensor_slows_a_fit_as_a_number_does():
    torch.testing.assert_close(fitted(torch.tensor(0.25)), fitted(0.25))
    assert (fitted(0.25) < fitted(1.0) / 3).all()
