import os
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from gymnasium.vector import AsyncVectorEnv

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.envs.engines import LocalEngine, WorkerDiedError
from tests.problems import Offers, weights_of

BUDGET = [Constraint("cost", at_most=2, signal=lambda step: step.action)]


def die_once(marker):
    if not Path(marker).exists():
        Path(marker).touch()
        os._exit(1)
    return "survived"


class Mortal(Offers):
    """Kills its process once in the checks, and once in the middle of a batch, by when it has several copies."""

    made = 0

    def __init__(self, marker):
        self.marker, self.count = marker, 0
        Mortal.made += 1

    def step(self, action):
        self.count += 1
        if self.count == 8:
            die_once(f"{self.marker}-{Mortal.made > 2}")
        return super().step(action)


@pytest.mark.slow
def test_a_worker_can_start_a_simulators_own_processes():
    def copies_reset():
        with closing(AsyncVectorEnv([Offers] * 2)) as env:
            return len(env.reset(seed=0)[0])

    with closing(LocalEngine(1)) as engine:
        assert list(engine.run([copies_reset])) == [(0, 2)]


@pytest.mark.slow
def test_workers_train_the_same_policy_although_one_dies(tmp_path):
    settings = {"horizon": 5, "device": "cpu"}
    spread = RPGPD(partial(Mortal, tmp_path / "died"), BUDGET, workers=2, **settings).learn(updates=3)
    assert len(list(tmp_path.glob("died-*"))) == 2
    assert weights_of(spread.policy) == weights_of(RPGPD(Offers, BUDGET, **settings).learn(updates=3).policy)


@pytest.mark.costly
def test_with_workers_no_step_is_taken_in_this_process():
    here = os.getpid()

    class Elsewhere(Offers):
        def step(self, action):
            assert os.getpid() != here
            return super().step(action)

    assert RPGPD(Elsewhere, BUDGET, horizon=5, workers=1).certify(40).notes == ()


def test_each_failure_stays_with_its_task():
    tasks = [partial(divmod, 1, 0), partial(Constraint, "cost"), partial(abs, -2)]
    with closing(LocalEngine(1)) as engine:
        results = dict(engine.run(tasks))
    assert "ZeroDivisionError" in str(results[0]) and isinstance(results[1], InputError) and results[2] == 2


@pytest.mark.slow
def test_a_task_that_always_kills_its_worker_is_given_up():
    with closing(LocalEngine(1)) as engine:
        results = dict(engine.run([partial(os._exit, 1), partial(abs, -2)]))
    assert isinstance(results[0], WorkerDiedError) and results[1] == 2


def grow_by(megabytes):
    time.sleep(1.1)  # loky looks at a worker's memory at most once a second.
    sys.kept = b"x" * (megabytes << 20)
    return os.getpid()


@pytest.mark.slow
def test_a_worker_that_holds_a_large_run_is_not_taken_for_a_leak():
    with closing(LocalEngine(1)) as engine:
        processes = dict(engine.run([partial(grow_by, each) for each in (0, 400, 0)]))
    assert len(set(processes.values())) == 1
