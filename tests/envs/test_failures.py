"""A simulator that fails in one episode costs that episode."""

import ctypes
import json
import os
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import SyncVectorEnv
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.streams import Stream, stream
from tests.envs.test_gymnasium import Opaque
from tests.marks import slow_among

pytestmark = pytest.mark.filterwarnings("ignore:an episode has failed")
COST = [Constraint("cost", at_most=1, episode_range=(0, 2))]


class Fragile(gym.Env):
    """Two steps that cost nothing. In that `share` of its seeds, the second goes wrong in the way that `fault` says."""

    action_space = Discrete(2)

    def __init__(self, fault, share=0.02, table=True):
        self.fault, self.share, self.table, self.is_broken = fault, share, table, False
        self.observation_space = Discrete(1) if table else Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        assert not self.is_broken
        super().reset(seed=seed)
        self.steps, self.is_doomed = 0, self.np_random.random() < self.share
        if self.is_doomed and self.fault == "reset":
            raise RuntimeError("no weather file")
        return self.show(0), {}

    def show(self, value):
        return value if self.table else np.float32([value])

    def step(self, action):
        self.steps += 1
        fault = self.fault if self.is_doomed and self.steps == 2 - (self.fault == "observation") else None
        if fault in ("raise", "break"):
            self.is_broken = fault == "break"
            raise RuntimeError("the solver did not converge")
        if fault == "hang":
            time.sleep(60)
        if fault == "exit":
            os._exit(1)
        if fault == "compiled":
            hang_in_compiled_code()
        seen = self.show((7 if self.table else np.nan) if fault == "observation" else 0)
        return seen, np.nan if fault == "reward" else 1.0, False, False, {"cost": np.inf if fault == "cost" else 0.0}


def hang_in_compiled_code():
    """It keeps the interpreter's lock and takes no notice of signals: a thread locks one mutex twice."""
    library, mutex = ctypes.PyDLL(None), ctypes.create_string_buffer(128)
    library.pthread_mutex_lock(mutex)
    library.pthread_mutex_lock(mutex)


def is_doomed(seed, share):
    return np.random.default_rng(seed).random() < share


def vector(fault, **options):
    return lambda: Opaque(SyncVectorEnv([partial(Fragile, fault, **options)] * 4))


CASES = {
    **{fault: partial(Fragile, fault) for fault in ("reset", "break", "reward", "observation")},
    **{f"network {fault}": partial(Fragile, fault, table=False) for fault in ("break", "cost", "observation")},
    **{f"vector {fault}": vector(fault) for fault in ("break", "cost", "observation")},
}


@pytest.mark.parametrize("name", slow_among(CASES, "reward", "network break", "network observation", "vector cost"))
@pytest.mark.one_in(6)
def test_a_failure_names_its_seed_and_each_resume_gets_past_one(name, tmp_path):
    agent, seeds = RPGPD(CASES[name], COST, horizon=2, episodes_per_update=48, out=tmp_path, checkpoint_seconds=0), []
    for _ in range(12):
        try:
            agent.learn(updates=None if seeds else 3)
            break
        except (RuntimeError, InputError) as error:
            assert isinstance(error, RuntimeError) == name.endswith(("reset", "break"))
            named = re.search(r"reset\(seed=\[?([\d, ]+)", str(error))[1].split(",")
            assert any(is_doomed(int(each), 0.02) for each in named) and "skip_failures" in str(error)
            seeds.append(named)
            agent = RPGPD.resume(tmp_path, CASES[name])
    summary = agent.summary()
    assert (summary["updates"], summary["episodes"]) == (3, 144) and seeds
    assert summary["skipped_episodes"] >= len(seeds) == len({tuple(each) for each in seeds})


@pytest.mark.parametrize("name", ["break", "network observation", "vector cost"])
@pytest.mark.one_in(2)
def test_training_skips_a_share_and_reports_it(name):
    with pytest.warns(UserWarning, match="an episode has failed in training"):
        agent = RPGPD(CASES[name], COST, horizon=2, skip_failures=0.05, episodes_per_update=500).learn(updates=2)
    summary = agent.summary()
    assert (summary["episodes"], summary["steps"]) == (1000, 2000) and summary["skipped_episodes"] == approx(20, abs=12)
    assert "reset(seed=" in summary["failures"][-1] and summary["idle_steps"] >= summary["skipped_episodes"]


def test_more_failures_than_the_share_stop_training():
    with pytest.raises(RuntimeError, match=r"did not converge(?s:.*)21 of 1,000 episodes have failed(?s:.*)Raise skip"):
        RPGPD(partial(Fragile, "raise", 0.1), COST, horizon=2, skip_failures=0.02, episodes_per_update=1000).learn(
            updates=1
        )


@pytest.mark.parametrize("name", ["break", "vector cost", "vector break"])
@pytest.mark.one_in(2)
def test_in_a_trial_a_failed_episode_counts_as_the_worst_total(name):
    floor = Constraint("floor", at_least=-1, signal="cost", episode_range=(-4, 0))
    single = Constraint("single", at_most=1, signal="cost", probability=0.5)
    certificate = RPGPD(CASES[name], [*COST, floor, single], horizon=2, skip_failures=0.2).certify(500)
    failed = int(re.search(r"(\d+) of the episodes failed", certificate.notes[-1])[1]) / 500
    assert certificate.guaranteed and certificate.episodes == 500 and failed > 0.005 and certificate.reward == 2
    assert [each.mean for each in certificate.constraints] == approx([2 * failed, -4 * failed, failed])


def test_without_a_range_a_failed_episode_voids_the_guarantee():
    certificate = RPGPD(CASES["reward"], [Constraint("cost", at_most=1)], horizon=2).certify(300)
    assert "no worst total" in certificate.doubts[0]


def test_a_simulator_that_always_fails_is_not_trained_and_leaves_no_run(tmp_path):
    with pytest.raises(RuntimeError, match="The checks failed 5 times"):
        RPGPD(partial(Fragile, "raise", 1.0), COST, horizon=2, skip_failures=0.5, out=tmp_path / "run").learn(updates=1)
    assert not (tmp_path / "run").exists()


def test_an_action_that_breaks_the_simulator_when_it_is_held_does_not_stop_the_checks():
    class Overheating(Fragile):
        def step(self, action):
            self.heat = action * (1 + (self.heat if self.steps else 0))
            assert self.heat < 15
            return super().step(action)

    certificate = RPGPD(partial(Overheating, None), COST, horizon=20).certify(10)
    assert certificate.guaranteed and not certificate.notes


@pytest.mark.skipif(os.name != "posix", reason="needs SIGALRM")
def test_a_step_that_hangs_fails_at_its_time_limit():
    agent = RPGPD(partial(Fragile, "hang"), COST, horizon=2, step_timeout=0.2, episodes_per_update=200)
    with pytest.raises(TimeoutError, match=r"step_timeout of 0.2 s(?s:.*)reset\(seed="):
        agent.learn(updates=1)


def test_a_limit_that_cannot_be_enforced_is_refused():
    with ThreadPoolExecutor() as threads, pytest.raises(InputError, match="Set workers=1"):
        threads.submit(RPGPD, partial(Fragile, None), COST, horizon=2, step_timeout=1).result()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["exit", "compiled"])
def test_the_episode_that_ends_a_worker_is_found(fault):
    fatal = int(np.random.default_rng(stream(0, Stream.TRAINING).spawn(2)[0]).integers(2**31, size=2)[1])

    class Fatal(Fragile):
        def reset(self, *, seed=None, options=None):
            self.share = float(seed == fatal)
            return super().reset(seed=seed)

    settings = {"workers": 1, "episodes_per_update": 2, "skip_failures": 0.1, "step_timeout": 0.5}
    summary = RPGPD(partial(Fatal, fault), COST, horizon=2, **settings).learn(updates=1).summary()
    assert (summary["episodes"], summary["skipped_episodes"]) == (2, 1)
    assert f"reset(seed={fatal})" in summary["failures"][0] and "worker process died" in summary["failures"][0]


STUCK = """
import sys, threading
from rpgpd_torch import RPGPD
from rpgpd_torch.runs import interrupts
from tests.envs.test_failures import COST, Fragile, hang_in_compiled_code
interrupts.GRACE, interrupts.LAST_GRACE, done = 0.2, 1.0 if sys.argv[2] == "compiled" else 60.0, []

class Stuck(Fragile):
    def step(self, action):
        if done:
            print("stuck", flush=True)
            hang_in_compiled_code() if sys.argv[2] == "compiled" else threading.Event().wait()
        return super().step(action)

RPGPD(lambda: Stuck(None), COST, horizon=2, out=sys.argv[1]).learn(updates=9, callback=done.append)
"""


@pytest.mark.skipif(os.name != "posix", reason="SIGTERM cannot be put off elsewhere")
@pytest.mark.parametrize(("kind", "status"), [("python", 143), pytest.param("compiled", -9, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_one_sigterm_ends_a_stuck_run_with_its_checkpoint_whole(kind, status, tmp_path, pytestconfig):
    command = [sys.executable, "-c", STUCK, tmp_path, kind]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=pytestconfig.rootpath) as child:
        deadline = threading.Timer(120, child.send_signal, [6])
        deadline.start()
        assert child.stdout.readline() == "stuck\n"
        time.sleep(0.1)
        child.terminate()
        assert child.wait() == status
        deadline.cancel()
    assert json.loads((tmp_path / "summary.json").read_text())["updates"] == 1
    assert RPGPD.resume(tmp_path, partial(Fragile, None), code_moved=True).learn().summary()["updates"] == 9
