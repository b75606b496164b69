"""`overspend` holds over what was really played, however a run is stopped. The environment does the counting."""

import os
import shutil
from functools import partial

import numpy as np
import pytest

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.envs.engines import WorkerDiedError
from tests.problems import Arms

COST, LIMIT = Constraint("cost", at_most=0.2, episode_range=(0, 1)), 0.22


class Metered(Arms):
    """Keeps every episode's cost, and calls `after` when the learner has spent."""

    costs: list[int]

    def step(self, action):
        self.costs.append(int(action))
        if action:
            self.after()
        return super().step(action)


def idle(observation):
    return 0


@pytest.fixture
def agent(tmp_path, monkeypatch):
    monkeypatch.setattr(Metered, "costs", [], raising=False)
    monkeypatch.setattr(Metered, "after", lambda env: None, raising=False)
    settings = {"baseline": idle, "overspend": 0.1, "episodes_per_update": 20, "checkpoint_seconds": 1e6}
    return RPGPD(Metered, [COST], horizon=1, out=tmp_path / "0", **settings)


def require_all_charged(agent):
    """The baseline spends nothing, so the bank's sum is at least the learner's, which is all that there is."""
    bank = agent._run.algorithm.baseline.bank
    assert bank.figures()["cost"]["mean"] * bank.episodes >= sum(Metered.costs) - 1e-6
    assert (np.cumsum(Metered.costs) / np.arange(1, len(Metered.costs) + 1)).max() <= LIMIT


def test_what_a_kill_loses_is_charged_on_resume(agent, tmp_path):
    """A copy of the directory, taken inside a step, is what a kill at that moment would leave."""
    for life in range(3):

        def kill(env, life=life):
            if sum(Metered.costs) >= 20 * (life + 1):
                shutil.copytree(tmp_path / str(life), tmp_path / str(life + 1))
                raise SystemExit

        Metered.after = kill
        with pytest.raises(SystemExit):
            agent.learn(episodes=None if life else 500)
        agent = RPGPD.resume(tmp_path / str(life + 1))
        assert agent.summary()["updates"] <= life + 1
        require_all_charged(agent)
    Metered.after = lambda env: None
    require_all_charged(agent.learn())


@pytest.mark.filterwarnings("ignore:an episode has failed")
@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.slow
def test_episodes_that_fail_are_charged_even_when_they_are_skipped(resumes, agent, tmp_path):
    def fail(env):
        if env.np_random.random() < 0.05:
            raise RuntimeError("the rig has jammed")

    Metered.after, failures = fail, 0
    while agent.summary()["episodes"] < 500:
        try:
            agent.learn(episodes=None if failures else 500)
        except RuntimeError:
            failures += 1
            agent = RPGPD.resume(tmp_path / "0") if resumes else agent
        require_all_charged(agent)
    assert failures > 1 and bool(agent.summary()["skipped_episodes"]) == resumes


class Fatal(Arms):
    def __init__(self, tally):
        self.tally = tally

    def step(self, action):
        if action:
            with open(self.tally, "a") as file:
                file.write("1")
            os._exit(1)
        return super().step(action)


@pytest.mark.slow
def test_a_share_that_is_lost_with_its_worker_is_not_played_again(tmp_path):
    agent = RPGPD(partial(Fatal, tmp_path / "tally"), [COST], horizon=1, baseline=idle, overspend=0.1, workers=1)
    with pytest.raises(WorkerDiedError):
        agent.learn(updates=20)
    assert (tmp_path / "tally").read_text() == "1"


def test_a_damaged_record_is_named(agent, tmp_path):
    agent.learn(episodes=50)
    (tmp_path / "0/overspend.json").write_text('{"version": 1, "balance": [1, 2]}')
    with pytest.raises(InputError, match=r"overspend\.json is damaged"):
        RPGPD.resume(tmp_path / "0")
