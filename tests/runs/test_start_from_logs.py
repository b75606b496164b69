"""A run on logs as the start of a run on a simulator."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from rpgpd_torch import RPGPD, Constraint, InputError, read_logs
from tests.data.tables import CUSTOMERS, MAILING, briefly, mailing

STAMPS = [Constraint("stamps", at_most=0.25)]
WIDE = {"actor_width": 64, "minibatch_size": 256}
CHANNELS = ["phone", "web"]


class Shop(gym.Env):
    def __init__(self, observations, actions):
        self.observation_space, self.action_space = observations, actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.seen = self.observation_space.sample()
        return self.seen, {}

    def step(self, action):
        return self.seen, float(np.sum(action)), True, False, {"stamps": float(np.sum(action) == 0)}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "run"
    return path, briefly(read_logs(mailing(), **MAILING), STAMPS, out=path, features="mlp").policy


@pytest.mark.parametrize("months", [Box(0, 13, ()), Discrete(12, start=1), Discrete(40)])
def test_the_policy_is_the_same_on_named_parts_in_another_order(run, months):
    space = Dict({"channel": Discrete(2), "months": months})
    agent = RPGPD(lambda: Shop(space, Discrete(2)), STAMPS, horizon=1, start_from=run[0])
    seen = [each | {"channel": CHANNELS.index(each["channel"])} for each in CUSTOMERS]
    before = run[1].probs(CUSTOMERS, 0)
    assert before.std(0).min() > 0.01 and np.allclose(agent.policy.probs(seen, 0), before, atol=1e-4)
    assert agent.learn(updates=2).summary()["kept_data"] is False


@pytest.mark.parametrize("months", [Box(0, 13, ()), Discrete(12, start=1)])
@pytest.mark.one_in(2)
def test_a_policy_of_the_learner_of_rows_is_imitated(months, tmp_path):
    before = briefly(constraints=STAMPS, out=tmp_path / "run").policy.probs(CUSTOMERS, 0)
    space = Dict({"channel": Discrete(2), "months": months})
    agent = RPGPD(lambda: Shop(space, Discrete(2)), STAMPS, horizon=1, start_from=tmp_path / "run", **WIDE)
    seen = [each | {"channel": CHANNELS.index(each["channel"])} for each in CUSTOMERS]
    assert before.std(0).min() > 0.05 and np.allclose(agent.policy.probs(seen, 0), before, atol=0.02)
    assert agent.learn(updates=2).summary()["kept_data"] is False


def test_a_vector_and_a_quantity_within_other_bounds(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((300, 3)), columns=["b", "a", "dose"])
    table = table.assign(dose=table.dose + 2 * table.a, stamps=table.b)
    policy = briefly(
        read_logs(table, observation=["b", "a"], action="dose", reward="stamps"), STAMPS, out=tmp_path / "run"
    ).policy
    agent = RPGPD(lambda: Shop(Box(0, 1, (2,)), Box(-5, 8, (1,))), STAMPS, horizon=1, start_from=tmp_path / "run")
    before = policy.distribution(table.to_dict("records"), 0)["mean"]
    assert np.allclose(agent.policy.distribution(list(table[["b", "a"]].values), 0)["mean"], before, atol=1e-4)
    assert agent.learn(updates=2).summary()["updates"] == 2


@pytest.mark.parametrize(
    ("observations", "actions", "message"),
    [
        (Box(0, 1, (3,)), Discrete(2), "has 2 entries, and the environment's 3"),
        (Box(0, 1, (2,)), Discrete(2), "'channel' has the categories"),
        (Dict({"channel": Discrete(2), "months": Discrete(13)}), Discrete(3), "Each logged value"),
    ],
)
def test_spaces_that_cannot_be_matched_are_refused(run, observations, actions, message):
    with pytest.raises(InputError, match=message):
        RPGPD(lambda: Shop(observations, actions), STAMPS, horizon=1, start_from=run[0])
