"""Every route to a certificate treats a source alike."""

import json

import pytest

from rpgpd_torch import RPGPD, Constraint, InputError, certify, read_logs
from tests.data.tables import MAILING, SENT, mailing
from tests.problems import Arms

COST = [Constraint("cost", at_most=2, episode_range=(0, 3))]


def test_a_run_its_evaluation_and_certify_give_one_certificate(rpgpd):
    agent = RPGPD(Arms, COST, horizon=3, out="run").learn(updates=1)
    own = agent.certify(50, seed=1).to_dict()
    evaluated = json.loads(rpgpd("evaluate", "run", "seed=1", "--episodes", 50, "--json")[1])
    apart = certify("run", Arms, COST, horizon=3, episodes=50, seed=1).to_dict()
    assert own["subject"] == evaluated["subject"] == apart["subject"]
    assert own["reward"] == evaluated["reward"] == apart["reward"]


def test_an_evaluation_may_shorten_the_horizon_as_certify_may(rpgpd):
    RPGPD(Arms, COST, horizon=3, out="run").learn(updates=1)
    assert "at most 2 steps" in rpgpd("evaluate", "run", "horizon=2", "--episodes", 5)[1]
    assert "acts for 3 steps" in rpgpd("evaluate", "run", "horizon=4")[2]


@pytest.fixture(scope="module")
def agent():
    return RPGPD(read_logs(mailing(), **MAILING), [SENT]).learn(updates=1)


@pytest.mark.parametrize("argument", [{"episodes": 10}, {"seed": 1}])
def test_logs_refuse_what_they_would_ignore(argument, agent):
    message = f"logs take no {next(iter(argument))}"
    with pytest.raises(InputError, match=message):
        agent.certify(**argument)
    with pytest.raises(InputError, match=message):
        certify(agent.policy, read_logs(mailing(), **MAILING), [SENT], **argument)


def test_a_refused_request_is_no_attempt(agent):
    before = agent.certify().attempt
    with pytest.raises(InputError, match="logs take no episodes"):
        agent.certify(10)
    assert agent.certify().attempt == before + 1


def test_logs_show_their_progress(agent, capsys):
    count = agent.certify(progress=True).episodes
    certify(lambda seen: "coupon", read_logs(mailing(), **MAILING), [SENT], progress=True)
    assert capsys.readouterr().err.count(f"100%  {count} of the {count} steps of {count} held-out episodes") == 2


def test_a_reward_range_is_checked_without_a_baseline():
    with pytest.raises(InputError, match=r"outside the reward_range \(50, 60\)"):
        certify(lambda seen: 0, Arms, COST, horizon=3, episodes=5, reward_range=(50, 60))


@pytest.mark.parametrize(("reward_range", "event"), [(None, 1), ((0, 10), 10)])
def test_returns_that_were_all_equal_may_have_missed_an_event(reward_range, event):
    found = certify(lambda seen: 0, "FrozenLake-v1", [], horizon=2, episodes=50, reward_range=reward_range)
    assert (found.reward, found.reward_error) == (0, event / 50)
