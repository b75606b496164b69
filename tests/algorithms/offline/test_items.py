"""Logged actions that are described by features."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, certify, load_policy, read_logs
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.policy.policy import policy_hash
from tests.policy.test_deployed import exported

OFFERS = [f"offer {each:02}" for each in range(60)]
PRICES = np.random.default_rng(0).permutation(np.linspace(-1, 1, len(OFFERS)))
# Every other offer is made a fiftieth as often.
LOGGER = np.resize([50, 1], len(OFFERS)) / (51 * len(OFFERS) / 2)
NAMES = {"observation": "kind", "action": "offer", "reward": "paid", "probability": "chance"}
CUSTOMERS = [{"kind": "thrifty"}, {"kind": "lavish"}]
DEAR = Constraint("dear", at_most=0.99, episode_range=(0, 1))
SMALL = {"minibatch_size": 16, "learning_rate": 3e-3}


def sales(count=2000):
    """The lavish pay an offer's price, and the thrifty the opposite, under much noise. Each offer has a row."""
    random = np.random.default_rng(0)
    made = np.r_[np.arange(len(OFFERS)), random.choice(len(OFFERS), count, p=LOGGER)]
    signs = random.choice([-1, 1], len(made))
    columns = {"kind": np.where(signs > 0, "lavish", "thrifty"), "offer": np.array(OFFERS)[made]}
    columns |= {"paid": signs * PRICES[made] + random.normal(size=len(made)), "dear": PRICES[made] > 0}
    return pd.DataFrame(columns | {"chance": LOGGER[made]})


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr(constants, "ROUNDS", 14)


@pytest.fixture(scope="module")
def logs():
    return read_logs(sales(), **NAMES)


def among_the_rare(policy):
    """Return what it earns where it makes a rare offer. Their own one or two rows say next to nothing of them."""
    probs = policy.probs(CUSTOMERS, 0).numpy()[:, 1::2]
    thrifty, lavish = probs @ PRICES[1::2] / probs.sum(1)
    return (lavish - thrifty) / 2


@pytest.mark.costly
def test_rarely_logged_actions_borrow_from_similar_ones(logs):
    agent = RPGPD(logs, [DEAR], action_features=PRICES, **SMALL).learn()
    thrifty, lavish = agent.policy.probs(CUSTOMERS, 0).numpy() @ PRICES
    assert among_the_rare(agent.policy) > 0.5 and (lavish - thrifty) / 2 > 0.5
    certificate = agent.certify()
    assert certificate.reward == approx((lavish - thrifty) / 2, abs=3 * certificate.reward_error)
    assert agent.policy.episode().act(CUSTOMERS[0]) in OFFERS


@pytest.mark.slow
def test_without_features_they_cannot(logs):
    assert among_the_rare(RPGPD(logs, [DEAR], **SMALL).learn().policy) < 0.3


def test_features_go_in_sorted_order_or_by_value(logs):
    catalogue = pd.DataFrame({"Offer": [*OFFERS, "never made"], "price": [*PRICES, 9]})[::-1]
    by_value = {each.upper(): [price] for each, price in catalogue.itertuples(index=False)}
    for given in (
        PRICES[:, None],
        catalogue,
        catalogue.set_index("Offer"),
        catalogue.set_index("Offer").price,
        by_value,
    ):
        table = RPGPD(logs, [], action_features=given).policy.network.head.items.items.table
        assert table[:, 0].numpy() == approx(PRICES)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (PRICES[:5], r"shape \(60, features\), found \(5,\).* sorted order: 'offer 00', 'offer 01'"),
        (dict.fromkeys(OFFERS[1:], 0), "nothing for the actions 'offer 00'"),
        (pd.DataFrame({"price": PRICES}), "It describes 0, 1, .* DataFrame's index"),
        (pd.DataFrame({"price": 0}, index=2 * OFFERS), "'offer 00' twice"),
        (dict.fromkeys(OFFERS, 0) | {"offer 07": np.nan}, "NaN .* 'offer 07'"),
        (dict.fromkeys(OFFERS, "cheap"), "array of numbers"),
        ("kind", "a row for each of 60"),
    ],
)
def test_features_that_do_not_fit_are_refused(given, message, logs):
    with pytest.raises(InputError, match=message):
        RPGPD(logs, [], action_features=given)


@pytest.mark.slow
@pytest.mark.parametrize("history", [1, 2])
def test_it_is_resumed_without_the_features_saved_and_exported(history, tmp_path):
    logs = read_logs(sales(100).assign(visit=np.arange(160) // 2), **NAMES, episode="visit")
    settings = SMALL | {"action_features": dict(zip(OFFERS, PRICES, strict=True)), "history": history}
    agent = RPGPD(logs, [], out=tmp_path, **settings)
    agent.learn(updates=5, callback=lambda metrics: metrics.stop() if metrics.updates == 4 else None)
    resumed = RPGPD.resume(tmp_path, logs).learn()
    policy = load_policy(tmp_path)
    assert policy_hash(policy) == policy_hash(RPGPD(logs, [], **settings).learn(updates=5).policy)
    assert certify(policy, logs, []).reward == resumed.certify().reward

    facts, run = exported(policy, tmp_path / "policy.pt2")
    inputs = {"observation.kind": np.int64([0, 1] if history > 1 else 1), "stage": np.int64(1)}
    inputs |= {"past_actions": np.float64([[7]]), "past_steps": np.int64(1)}
    probs = policy.probs(CUSTOMERS[:1], 1, history=[[(CUSTOMERS[1], OFFERS[7])]])
    assert facts["actions"] == OFFERS
    assert run([inputs[name][None] for name in facts["inputs"]])[0] == approx(probs.numpy(), rel=1e-4)


@pytest.mark.slow
def test_a_recorded_queue_is_learnt():
    random = np.random.default_rng(0)
    jobs, taken = random.random((1000, 3)), random.integers(3, size=1000)
    table = pd.DataFrame({f"observation.jobs[{at}]": jobs[:, at] for at in range(3)})
    table = table.assign(action=taken, reward=jobs[np.arange(1000), taken], probability=1 / 3, rpgpd_format=2)
    table = table.assign(episode=np.arange(1000), step=0, terminated=1, **{"observation.load": random.random(1000)})
    agent = RPGPD(read_logs(table), [], action_features="jobs", **SMALL).learn()
    # A random job pays 1/2, and the best of three 3/4.
    assert agent.certify().reward > 0.68
