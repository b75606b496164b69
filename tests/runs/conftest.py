from contextlib import nullcontext

import pytest

from rpgpd_torch.algorithms import rollouts, settings


@pytest.fixture(autouse=True)
def small_runs(request, monkeypatch):
    """These tests are of what is stored and taken over, so small networks and batches serve."""
    if request.path.name != "test_stored_runs.py":  # Those go on as they began.
        for key in ("width", "actor_width", "minibatch_size"):
            monkeypatch.setitem(settings.NEURAL, key, 16)
        # A quarter of the steps, and as many fits.
        monkeypatch.setattr(rollouts, "OFF_POLICY_EPISODES", 8)
        monkeypatch.setitem(settings.NEURAL, "replay_ratio", 8.0)
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("rpgpd_torch.runs.charts.draw_totals", lambda findings: None)
    # No update here is stuck, so none needs the process that watches for that.
    monkeypatch.setattr("rpgpd_torch.runs.interrupts._watched", nullcontext)
