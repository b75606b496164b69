import pytest

from rpgpd_torch.algorithms import settings
from rpgpd_torch.algorithms.neural import constants


@pytest.fixture(autouse=True)
def small_fits(request, monkeypatch):
    """These tests are not about the learner, so its fits are of few rows. One that is slow keeps the usual ones."""
    if not request.node.get_closest_marker("slow"):
        size = 64 if request.node.get_closest_marker("brisk") else 16
        monkeypatch.setattr(constants, "FIT", 4)
        monkeypatch.setattr(constants, "SURVEY", 128)
        monkeypatch.setitem(settings.NEURAL, "minibatch_size", size)
        monkeypatch.setattr(settings, "COSTLY_MINIBATCH", size // 2)
