import gc
import sys
import time
from collections import Counter

import pytest
import torch
from hypothesis import settings

from rpgpd_torch.algorithms import settings as defaults
from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.rows import constants as row_constants
from rpgpd_torch.cli.main import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)

MOST_UPDATES, constants.MOST_UPDATES = constants.MOST_UPDATES, 0.02


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `one_in(n)`, every nth quick case stays quick, and the others are slow."""
    seen = Counter()
    for item in items:
        if item.get_closest_marker("cuda"):
            item.add_marker(pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"))
        if item.get_closest_marker("costly"):
            item.add_marker("slow")
        if (mark := item.get_closest_marker("one_in")) and not item.get_closest_marker("slow"):
            if seen[item.function] % mark.args[0]:
                item.add_marker("slow")
            seen[item.function] += 1
    gc.freeze()  # Or every collection of garbage would go through all that has been imported.


@pytest.fixture(autouse=True)
def few_fits(request, monkeypatch):
    """A network makes few fits, unless the test is about what it `learns`."""
    if request.node.get_closest_marker("brisk"):
        monkeypatch.setattr(constants, "MOST_UPDATES", MOST_UPDATES / 4)
        monkeypatch.setattr(constants, "FIT", 4)
        monkeypatch.setattr(constants, "SURVEY", 128)
        monkeypatch.setitem(defaults.NEURAL, "learning_rate", 0.005)
    elif request.node.get_closest_marker("learns") or _is_slow_by_design(request.node):
        monkeypatch.setattr(constants, "MOST_UPDATES", MOST_UPDATES)
    if not (request.node.get_closest_marker("learns") or _is_slow_by_design(request.node)):
        for name in ("FROZEN", "FINE_TUNED", "FROM_NOTHING", "LOGGED"):
            plan = getattr(row_constants, name)
            monkeypatch.setattr(row_constants, name, plan._replace(updates=2, minibatches=(60, 60)))
        monkeypatch.setattr(row_constants, "FEW_ROWS", 0)
        monkeypatch.setattr(row_constants, "FRONTIER", 3)
    if not request.node.get_closest_marker("learns"):
        monkeypatch.setattr("rpgpd_torch.certification.behaviour.MOST_ROUNDS", 0)


def _is_slow_by_design(node):
    return node.get_closest_marker("slow") and not any(map(node.get_closest_marker, ("one_in", "costly")))


@pytest.fixture(autouse=True)
def blank_charts(request, monkeypatch):
    """Drawing a report's charts takes longer than most runs here, so only a test that `draws` gets them."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("rpgpd_torch.runs.report._encoded", lambda figure: "blank")
        monkeypatch.setattr("rpgpd_torch.runs.charts.draw_curves", lambda directory, **options: None)


@pytest.fixture(autouse=True)
def own_state_directory(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))


class Clock:
    """A sleep moves it forward at once."""

    ahead = 0.0

    def time(self):
        return time.time() + self.ahead

    def sleep(self, seconds):
        self.ahead += seconds


@pytest.fixture(autouse=True)
def no_wait_to_resume(monkeypatch):
    """A resume waits for the next second, which names its event files."""
    clock = Clock()
    monkeypatch.setattr("rpgpd_torch.runs.curves.time", clock)
    monkeypatch.setattr("tensorboard.summary.writer.event_file_writer.time", clock)


@pytest.fixture
def rpgpd(tmp_path, monkeypatch, capsys):
    """Run the command in an empty directory; return its exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    imported = set(sys.modules)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(each) for each in arguments])
        return stop.value.code, *capsys.readouterr()

    yield run
    # Another test may write a module of the same name.
    for name in sys.modules.keys() - imported:
        if str(getattr(sys.modules[name], "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]
