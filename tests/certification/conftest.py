import pytest


@pytest.fixture(autouse=True)
def short_recall(monkeypatch):
    """A controller is shown fewer of its steps again. `tests/checks` has that check at its full length."""
    monkeypatch.setattr("rpgpd_torch.checks.recall.FIRST_STEPS", 20)
