"""What a user sees while training runs, and ending it early."""

import io
import sys
import warnings
from types import SimpleNamespace

import pytest

from rpgpd_torch import RPGPD, Constraint, InputError, load_policy
from tests.problems import Arms, weights_of


def agent(**settings):
    return RPGPD(Arms, [Constraint("cost", at_most=1)], horizon=2, device="cpu", **settings)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
@pytest.mark.parametrize("progress", [None, True, False])
def test_progress_is_shown_where_someone_watches_unless_silenced(place, progress, monkeypatch):
    import tqdm.auto  # noqa: F401  It must not take the stand-in below for IPython.

    monkeypatch.setattr(sys, "stderr", screen := Terminal() if place == "terminal" else io.StringIO())
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None)))
    agent().learn(updates=3, progress=progress).certify(50, progress=progress)
    text = screen.getvalue()
    if progress or (progress is None and place != "log"):
        assert "Training 100%" in text and "192 steps  return" in text and "Certifying 100%" in text
        assert ("\r" in text) == (place != "log")
    else:
        assert text == ""


def test_the_command_shows_both_stages_unless_quiet(rpgpd):
    arguments = "train", "paper-off-policy", "updates=10", "certificate.episodes=10"
    shown = rpgpd(*arguments)[2]
    assert "Training 100%" in shown and "Certifying 100%" in shown
    assert rpgpd(*arguments, "--quiet")[2] == ""


def test_a_callback_ends_training_and_the_result_is_kept(tmp_path):
    stopped = agent(out=tmp_path).learn(
        updates=9, callback=lambda metrics: metrics.stop() if metrics.updates == 3 else None
    )
    assert stopped.summary()["updates"] == 3 and (tmp_path / "report.html").exists()
    assert weights_of(load_policy(tmp_path)) == weights_of(stopped.policy)
    assert weights_of(RPGPD.resume(tmp_path).learn().policy) == weights_of(agent().learn(updates=9).policy)
    assert agent().learn(updates=9, callback=lambda metrics: metrics.stop()).summary()["updates"] == 1


@pytest.mark.parametrize("answer", [lambda metrics: False, lambda metrics: metrics.reward[0] > 99])
def test_returning_false_warns_once_and_goes_on(answer):
    with warnings.catch_warnings(record=True, action="always") as said:
        assert agent().learn(updates=4, callback=answer).summary()["updates"] == 4
    assert ["metrics.stop()" in str(each.message) for each in said] == [True]


def test_a_deterministic_action_is_refused_with_the_reason():
    policy = agent().policy
    assert policy.act(0, 0, deterministic=False) in (0, 1)
    with pytest.raises(InputError, match="only the sampling policy is certified"):
        policy.act(0, 0, deterministic=True)
