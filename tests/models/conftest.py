import pytest

from rpgpd_torch.algorithms import settings
from rpgpd_torch.algorithms.neural import constants


@pytest.fixture(autouse=True)
def small_fits(request, monkeypatch):
    """Unless a test is slow or needs its network to learn, the fits are of few rows."""
    if not any(map(request.node.get_closest_marker, ("slow", "brisk"))):
        monkeypatch.setattr(constants, "FIT", 4)
        monkeypatch.setattr(constants, "SURVEY", 128)
        monkeypatch.setitem(settings.NEURAL, "minibatch_size", 16)
        monkeypatch.setattr(settings, "COSTLY_MINIBATCH", 8)
