import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.data.tables import MAILING, mailing
from tests.problems import Offers

COUNTER = itertools.count()


class Chatty(Offers):
    def reset(self, **options):
        print("resetting")
        return super().reset(**options)


class Unseeded(Offers):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=next(COUNTER))


class SeedsItself(Offers):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=0)


class Drifting(Offers):
    def step(self, action):
        return *super().step(action)[:4], {"cost": next(COUNTER)}


class Straying(Offers):
    def step(self, action):
        return np.float32([0, 1.5]), *super().step(action)[1:]


class NotFinite(Offers):
    def step(self, action):
        return *super().step(action)[:4], {"cost": np.nan}


def config(env, name="cost"):
    Path("env.yaml").write_text(
        f"env: {{factory: 'tests.cli.test_check:{env}'}}\nhorizon: 10\nconstraints: [{{name: {name}, at_most: 3}}]"
    )
    return "env.yaml"


def test_check_shows_a_random_policys_cost_beside_the_budget(rpgpd):
    status, out, _ = rpgpd("check", config("Chatty"), "--json", "--episodes", 200)
    (cost,) = json.loads(out)["constraints"]
    assert (status, cost["mean"], cost["budget"]) == (0, approx(5, abs=0.4), 3)
    assert "the budget is at least 2.14" in rpgpd("check", "paper-on-policy")[1]
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("env", "name", "message"),
    [
        ("Offers", "fuel", "returned no info['fuel'] (keys: cost)"),
        ("NotFinite", "cost", "the signal is NaN"),
        ("Straying", "cost", "observation[1] was 1.5, outside its space"),
        ("SeedsItself", "cost", "every episode the same random numbers"),
        ("Drifting", "cost", "the same seed and the same actions gave different episodes"),
    ],
)
def test_check_finds_faults(rpgpd, env, name, message):
    status, _, err = rpgpd("check", config(env, name))
    assert status == 2 and message in err


def test_check_notes_what_is_unusual_but_valid(rpgpd):
    status, out, _ = rpgpd("check", config("Unseeded"))
    assert status == 0 and "Note: reset() ignores its seed" in out


@pytest.mark.slow
def test_a_multi_objective_environment_trains_from_a_config_alone(rpgpd):
    certificate = json.loads(rpgpd("train", "resource-gathering", "steps=1e5", "episodes_per_update=100", "--json")[1])[
        "certificate"
    ]
    assert certificate["verdict"] == "met"
    assert certificate["reward"] > 1  # The gem alone is safe, and earns 1.


def logs_config(table, names):
    table.to_csv("mail.csv", index=False)
    Path("mail.yaml").write_text(json.dumps({"logs": {"source": "mail.csv"} | MAILING | names, "constraints": []}))
    return "mail.yaml"


def test_check_sums_up_as_many_logged_episodes_as_are_asked_for(rpgpd):
    path = logs_config(mailing(), {})
    assert json.loads(rpgpd("check", path, "--json")[1])["episodes"] > 350
    assert json.loads(rpgpd("check", path, "--json", "--episodes", 7)[1])["episodes"] == 7


@pytest.mark.parametrize(
    ("names", "message"),
    [({"probability": 0.25}, "the table refutes the probabilities"), ({"episode": "visit"}, "nothing says whether")],
)
def test_check_finds_what_a_table_refutes(rpgpd, names, message):
    status, _, err = rpgpd("check", logs_config(mailing().assign(visit=np.arange(600) * 2 // 3), names))
    assert status == 2 and message in err
