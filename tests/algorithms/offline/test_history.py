"""A policy with a history, learnt from logs and certified on them."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, load_policy, read_logs
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.policy.policy import policy_hash
from tests.policy.test_deployed import exported

HORIZON = 3
NAMES = {"observation": ["sign", "age"], "action": "turn", "reward": "paid", "episode": "trip", "probability": 0.5}
TOLL = Constraint("toll", at_most=2.9, episode_range=(0, HORIZON))
SMALL = {"history": 2, "minibatch_size": 32, "learning_rate": 5e-3}


def trips(count=600, turns=("left", "right")):
    """A turn pays 1 if it is the one that the sign before asked for. Without memory the return is 1, and with it 2."""
    random = np.random.default_rng(0)
    signs, done = random.integers(2, size=(2, count, HORIZON))
    ages = np.where(random.random(signs.shape) < 0.2, np.nan, random.random(signs.shape))
    paid = np.pad(done[:, 1:] == signs[:, :-1], ((0, 0), (1, 0)))
    columns = {"sign": np.array(["blue", "red"])[signs], "age": ages, "turn": np.array(turns)[done], "paid": paid}
    columns |= {"toll": done, "trip": np.arange(count).repeat(HORIZON)}
    return pd.DataFrame({name: each.ravel() for name, each in columns.items()})


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr(constants, "ROUNDS", 8)


@pytest.mark.costly
def test_it_learns_what_no_policy_without_memory_can_and_is_weighed_with_its_history():
    table = trips()
    logs = read_logs(table, **NAMES)
    agent = RPGPD(logs, [TOLL], **SMALL).learn()
    policy, right = agent.policy, []
    for signs in np.random.default_rng(1).choice(["blue", "red"], (30, HORIZON)):
        episode = policy.episode()
        turns = [episode.act({"sign": each, "age": None}) for each in signs]
        right += [(turn == "right") == (sign == "red") for sign, turn in zip(signs, turns[1:], strict=False)]
    assert np.mean(right) > 0.85

    weights, returns = [], []
    for rows in logs.held_out.rows.reshape(-1, HORIZON):
        steps, weight = [(each, each["turn"]) for each in table.iloc[rows].to_dict("records")], 1.0
        for stage, (seen, turn) in enumerate(steps):
            weight *= float(policy.probs([seen], stage, history=[steps[:stage]])[0, int(turn == "right")]) / 0.5
        weights.append(weight)
        returns.append(sum(seen["paid"] for seen, _ in steps))
    certificate = agent.certify()
    assert certificate.guaranteed and certificate.reward > 1.7 and certificate.estimate > 1.7
    assert certificate.reward == approx(np.average(returns, weights=weights), rel=1e-4)
    assert certificate.effective_episodes == approx(sum(weights) ** 2 / np.square(weights).sum(), rel=1e-4)


@pytest.mark.parametrize("turns", [(5, 1), pytest.param(("right", "left"), marks=pytest.mark.slow)])
@pytest.mark.costly
def test_it_is_resumed_saved_and_exported_with_the_users_own_values(turns, tmp_path):
    logs = read_logs(trips(60, turns), **NAMES)
    agent = RPGPD(logs, [TOLL], out=tmp_path, **SMALL)
    agent.learn(updates=5, callback=lambda metrics: metrics.stop() if metrics.updates == 4 else None)
    RPGPD.resume(tmp_path, logs).learn()
    policy = load_policy(tmp_path)
    assert policy_hash(policy) == policy_hash(RPGPD(logs, [TOLL], **SMALL).learn(updates=5).policy)

    facts, run = exported(policy, tmp_path / "policy.pt2")
    before, now, found = {"sign": " RED", "age": None}, {"sign": "blue", "age": 0.5}, []
    inputs = {"observation.sign": np.int64([1, 0]), "observation.age": np.float32([np.nan, 0.5]), "stage": np.int64(1)}
    for turn in turns:
        inputs |= {"past_actions": np.float64([[facts["actions"].index(turn)]]), "past_steps": np.int64(1)}
        found.append(policy.probs([now], 1, history=[[(before, turn)]])[0].numpy())
        assert run([inputs[name][None] for name in facts["inputs"]])[0][0] == approx(found[-1], abs=1e-6)
    assert found[0] != approx(found[1], abs=1e-4)
    with pytest.raises(InputError, match=r"an action in the history is outside .* no row has 0"):
        policy.act(now, 1, history=[(before, 0)])


class Road(gym.Env):
    observation_space, action_space = Dict(age=Box(0, 1, ()), sign=Discrete(2)), Discrete(2)


def test_a_simulator_can_start_from_it(tmp_path):
    logs = read_logs(trips(60).fillna(0.5), **NAMES)
    logged = RPGPD(logs, [], features="mlp", out=tmp_path, **SMALL).learn(updates=4).policy
    started = RPGPD(Road, [], start_from=tmp_path, horizon=HORIZON).policy
    ours = started.probs([{"age": 0.2, "sign": 0}], 1, history=[[({"age": 0.7, "sign": 1}, 1)]])
    past = [({"age": 0.7, "sign": "red"}, "right")]
    assert ours == approx(logged.probs([{"age": 0.2, "sign": "blue"}], 1, history=[past]), abs=1e-5)
