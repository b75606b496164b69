"""What a signal sees, and signals that keep state."""

import itertools
import threading
from functools import partial

import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from pytest import approx

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.envs.signals import keeps_state
from tests.envs.test_gymnasium import Opaque, roll_out, scripted
from tests.problems import Arms

pytestmark = pytest.mark.filterwarnings("error::rpgpd_torch.checks.findings.EnvironmentWarning")


def of(*signals):
    return [Constraint(str(at), at_most=1, signal=each) for at, each in enumerate(signals)]


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: lambda: TimeLimit(env(), 3)])
def test_stage_truncated_and_last(wrap):
    env = scripted(lambda env, a: (0, 0.0, bool(a), False, {}))
    played = roll_out(
        wrap(env), of(lambda step: step.stage, lambda step: step.truncated, lambda step: step.last, len), 40
    )
    last = played.stages + 1 == played.lengths.repeat(played.lengths)
    assert (played.signals[:, 1:] == np.c_[played.stages, played.stages == 2, last, np.full(len(last), 6)]).all()


class FirstOnly:
    """It never resets itself: every episode has one of its own."""

    def __init__(self):
        self.seen = []

    def __call__(self, step):
        self.seen.append(step.info["cost"])
        return step.info["cost"] and sum(self.seen) == 1


class WithLock(FirstOnly):
    def __init__(self):
        self.lock = threading.Lock()

    def __call__(self, step):
        if step.stage == 0:
            self.seen = []
        return super().__call__(step)


class InItsClass:
    seen: list = []  # noqa: RUF012

    def __call__(self, step):
        self.seen[step.stage :] = [step.info["cost"]]
        return step.info["cost"] and sum(self.seen) == 1


def closure():
    total = 0

    def signal(step):
        nonlocal total
        total = step.info["cost"] + (total if step.stage else 0)
        return step.info["cost"] and total == 1

    return signal


def with_list(seen, step):
    seen[step.stage :] = [step.info["cost"]]
    return step.info["cost"] and sum(seen) == 1


class Reusing(Arms):
    def __init__(self):
        self.info = {}

    def step(self, action):
        self.info["cost"] = action
        return 0, 0.0, False, False, self.info


@pytest.mark.parametrize(
    "signal", [FirstOnly, lambda: FirstOnly().__call__, WithLock, InItsClass, closure, lambda: partial(with_list, [])]
)
@pytest.mark.parametrize("env", [Reusing, lambda: Opaque(SyncVectorEnv([Reusing] * 4))])
def test_a_signal_with_state_is_not_shared_between_episodes(signal, env):
    played = roll_out(env, of(signal()), episodes=30)
    actions = played.actions.reshape(30, 3)
    assert (played.signals[:, 1].reshape(30, 3) == actions * (actions.cumsum(1) == 1)).all()


def test_copies_of_a_signal_do_not_repeat_its_random_numbers():
    class Noisy:
        def __init__(self):
            self.noise, self.calls = np.random.default_rng(0), 0

        def __call__(self, step):
            self.calls += 1
            return self.noise.random()

    assert len(set(roll_out(Arms, of(Noisy())).signals[:, 1])) == 18


def test_copies_of_a_signal_still_read_the_live_simulator():
    class ModelSampler:
        def __init__(self):
            self.load = np.zeros(1)

    class Rig(Arms):
        def __init__(self):
            self.simulator = ModelSampler()

        def step(self, action):
            self.simulator.load[0] = action
            return super().step(action)

    class Peak:
        def __init__(self, simulator):
            self.simulator, self.load, self.peak = simulator, simulator.load, 0

        def __call__(self, step):
            self.peak = max(self.peak, self.simulator.load[0] * self.load[0])
            return self.peak

    rig = Rig()
    played = roll_out(rig, of(Peak(rig.simulator)), episodes=20)
    assert (played.signals[:, 1].reshape(20, 3) == played.actions.reshape(20, 3).cumsum(1).clip(max=1)).all()


def test_state_that_a_signal_never_resets_voids_the_guarantee():
    calls = itertools.count()
    with pytest.warns(UserWarning, match="State outlives reset"):
        assert RPGPD(Arms, of(lambda step: next(calls)), horizon=2).certify(20).doubts


def test_a_signal_that_only_reads_is_not_taken_to_keep_state():
    holes = {5, 7}
    assert not keeps_state(lambda step: step.next_observation in holes and np.abs(step.reward))


def test_a_known_model_follows_the_stage_and_gives_up_on_memory():
    def agent(signal):
        return RPGPD("FrozenLake-v1", of(signal), horizon=6, num_envs=2)

    assert agent(lambda step: step.last).exact()["totals"]["0"] == approx(1)
    late = agent(lambda step: step.stage * step.action)
    assert late.exact()["totals"]["0"] == approx(late.certify(3000).constraints[0].mean, abs=0.6)

    class Turns:
        previous = None

        def __call__(self, step):
            changed, self.previous = step.action != self.previous, step.action
            return changed

    assert agent(Turns()).exact() is None
