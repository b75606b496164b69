"""What the multipliers make of the noise of a continuous axis."""

import pytest
import torch
from pytest import approx

from rpgpd_torch.schedules.gaussian import _excused


@pytest.mark.parametrize(
    ("gap", "lost_share", "left"),
    [
        pytest.param(10, 0.02, 9.8, id="noise that may stay is paid for"),
        pytest.param(14, 0.3, 0, id="a gap that the noise explains"),
        pytest.param(26.2, 0.3, 7, id="over budget without it"),
        pytest.param(1.7, 0.3, -7, id="under budget without it"),
        pytest.param(500, 1.0, 0, id="all is noise"),
    ],
)
def test_a_price_follows_the_gap_that_would_be_left_without_the_noise(gap, lost_share, left):
    gaps, by_noise = torch.tensor([[float(gap)]]), torch.tensor([[10.0]])
    assert float(gaps - _excused(gaps, by_noise, torch.tensor(lost_share))) == approx(left, abs=1e-4)
