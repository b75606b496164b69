"""Curricula: a setting that is changed reaches every copy, every worker, a resume and the certificate."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from pytest import approx
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

from rpgpd_torch import RPGPD, Constraint, InputError
from tests.envs.test_gymnasium import Opaque
from tests.problems import two_arms

pytestmark = pytest.mark.filterwarnings("error::rpgpd_torch.checks.findings.EnvironmentWarning")
TOLL = [Constraint("toll", at_most=1, episode_range=(0, 9))]
SURCHARGE = 0.0


class Road(gym.Env):
    """Every step costs the same."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self):
        self.toll, self.config = 1.0, {"factors": (1, 1)}

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, float(action), False, False, {"toll": self.toll * self.config["factors"][1] + SURCHARGE}


def limited():
    return TimeLimit(Road(), 1)


FORMS = {
    "function": lambda: limited,
    "instance": limited,
    "members": lambda: lambda: SyncVectorEnv([limited] * 3),
    "wrapped": lambda: Opaque(SyncVectorEnv([limited] * 3)),
    "processes": lambda: lambda: AsyncVectorEnv([limited] * 2),
    "stable-baselines3": lambda: VecMonitor(DummyVecEnv([limited] * 3)),
    "its processes": lambda: lambda: SubprocVecEnv([limited] * 2, start_method="fork"),
}


def raising_the_toll(agent):
    totals = []

    def callback(metrics):
        totals.append(float(metrics.totals))
        agent.set_attr("toll", 1.0 + metrics.updates)

    agent.learn(updates=3, callback=callback)
    return totals


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.one_in(3)
def test_a_change_reaches_every_copy_from_a_callback_and_between_calls(name):
    agent = RPGPD(FORMS[name](), TOLL)
    assert raising_the_toll(agent) == [1, 2, 3]
    agent.set_attr("toll", 5)
    certificate = agent.certify(40)
    assert certificate.guaranteed and certificate.constraints[0].mean == 5 and "with toll = 5" in str(certificate)


@pytest.mark.costly
def test_workers_follow_set_attr_and_the_instance_itself_and_a_global_that_they_lack_is_named(monkeypatch):
    env = limited()
    agent = RPGPD(env, TOLL, workers=1)
    totals = []

    def callback(metrics):
        totals.append(float(metrics.totals))
        if metrics.updates == 1:
            agent.set_attr("toll", 2.0)
        elif metrics.updates == 2:
            env.unwrapped.config["factors"] = 1, 3
            assert not agent._run.source.audit.findings.doubts
        else:
            monkeypatch.setitem(Road.step.__globals__, "SURCHARGE", 1.0)

    with pytest.warns(UserWarning, match="another value of SURCHARGE|State outlives reset"):
        agent.learn(updates=4, callback=callback)
    assert totals == [1, 2, 6, 6] and "another value of SURCHARGE" in agent._run.source.audit.findings.doubts[0]


@pytest.mark.parametrize("form", ["function", "instance"])
@pytest.mark.one_in(2)
def test_a_run_stores_its_changes_for_a_resume_and_an_evaluation(form, rpgpd):
    env = FORMS[form]()
    agent = RPGPD(env, TOLL, out="run")
    agent.set_attr("config.factors", (1, 2))
    assert raising_the_toll(agent) == [2, 4, 6]
    assert RPGPD.resume("run", env).certify(5).constraints[0].mean == 8
    evaluated = rpgpd("evaluate", "run", f"env.factory={__name__}:limited", "--episodes", 5, "--json")[1]
    assert json.loads(evaluated)["constraints"][0]["mean"] == 8


def test_a_table_ends_within_its_budget_at_the_last_level():
    class Icy(Road):
        def step(self, fast):
            return 0, float(fast), False, False, {"toll": self.toll * fast}

    agent = RPGPD(Icy, [Constraint("toll", at_most=2)], horizon=3, episodes_per_update=50)
    agent.learn(updates=20).set_attr("toll", 2.0)
    agent.learn(updates=100)
    spent = 2 * sum(float(agent.policy.probs([0], stage)[0, 1]) for stage in range(3))
    assert spent == approx(1.9, abs=0.1)


def test_a_changed_model_is_no_longer_known(tmp_path):
    agent = RPGPD("FrozenLake-v1", [], horizon=3, out=tmp_path).learn(updates=1)
    assert agent.exact()
    agent.set_attr("nrow", 4)
    assert agent.learn(updates=1).exact() is None


@pytest.mark.parametrize(
    ("env", "name", "value", "message"),
    [
        (limited, "tol", 2, "Did you mean 'toll'"),
        (limited, "config.factor", 2, "Did you mean 'factors'"),
        (limited, "unwrapped", 2, "cannot be set"),
        (limited, "toll", np.ones(2), "store it for a resume"),
        (two_arms(), "horizon", 2, "sampled from its model"),
    ],
)
def test_what_cannot_be_set_is_named(env, name, value, message, tmp_path):
    with pytest.raises(InputError, match=message):
        RPGPD(env, [], out=tmp_path).set_attr(name, value)
