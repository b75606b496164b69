import numpy as np
import pytest
from PIL import Image

from rpgpd_torch.spaces.media import Picture


@pytest.mark.parametrize("dtype", ["<u2", ">u2"])
def test_sixteen_bits_are_scaled_to_eight_in_either_byte_order(dtype):
    half_white = Image.fromarray(np.full((9, 9), 2**15, dtype))
    assert (Picture((8, 8)).read(half_white) == 128).all()
