"""A run that another run or a certificate is given is data: nothing that it names is imported, then or later."""

import sys
from pathlib import Path

import pytest
import torch
import yaml
from torch import nn

from rpgpd_torch import RPGPD, InputError, certify, load_policy
from tests.problems import Offers

OFFERS, TRAITS = [[0.1, 0.5], [0.8, 0.2]], [[0.0, 1.0], [1.0, 0.5]]


def layers():
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh())


@pytest.fixture
def received(rpgpd):
    """Return what trains a run, and then has its config name a module in its folder for each of those `keys`."""

    def make(*keys, **settings):
        RPGPD(Offers, [], horizon=2, width=4, out="received", **settings).learn(updates=1)
        Path("received/theirs.py").write_text("open('imported', 'w').close()\n")
        config = yaml.safe_load((path := Path("received/config.yaml")).read_text())
        named = dict.fromkeys(("baseline", *keys), "theirs:build") | {"env": {"factory": "theirs:build"}}
        path.write_text(yaml.safe_dump(config | named | {"import_paths": ["."]}))
        Path("new.yaml").write_text(
            "env: {factory: 'tests.problems:Offers'}\nconstraints: []\nhorizon: 2\nupdates: 1\n"
            "certificate: {episodes: 5}"
        )
        return "received"

    yield make
    assert not Path("imported").exists() and str(Path("received").resolve()) not in sys.path


@pytest.mark.parametrize("key", ["baseline", "start_from"])
@pytest.mark.one_in(2)
def test_a_new_run_and_its_later_commands_import_nothing(key, received, rpgpd):
    folder = received("action_features", action_features=TRAITS)
    assert rpgpd("train", "new.yaml", f"{key}={folder}", "--out", "new")[0] == 0
    assert rpgpd("resume", "new", "updates=2")[0] == rpgpd("evaluate", "new")[0] == 0
    assert "theirs" not in (text := Path("new/config.yaml").read_text())
    assert yaml.safe_load(text)["import_paths"] == [str(Path.cwd())]


def test_a_policy_that_needs_no_module_is_used_whatever_its_config_names(received, rpgpd):
    folder = received("features")
    assert rpgpd("certify", "new.yaml", folder, "--baseline", folder)[0] == 0
    RPGPD(Offers, [], horizon=2, width=4, pretrained=folder)


@pytest.mark.parametrize(("key", "others"), [("features", {}), ("action_map", {"action_features": TRAITS})])
@pytest.mark.one_in(2)
def test_the_caller_passes_the_module_that_a_policy_needs(key, others, received):
    folder = received(key, **{key: layers}, **others)
    with pytest.raises(InputError, match=f"Give what load_policy returns.*{key}="):
        certify(folder, Offers, [], episodes=5)
    with pytest.raises(InputError, match=f"Give what load_policy returns.*{key}="):
        RPGPD(Offers, [], horizon=2, baseline=folder)
    with pytest.raises(InputError, match=f"Give {key}= beside start_from"):
        RPGPD(Offers, [], start_from=folder)
    policy, agent = (
        load_policy(folder, **{key: layers}),
        RPGPD(Offers, [], start_from=folder, out="new", **{key: layers}),
    )
    assert certify(policy, Offers, [], episodes=5).episodes == 5
    torch.testing.assert_close(agent.policy.probs(OFFERS, 1), policy.probs(OFFERS, 1))
    agent.learn(updates=1)
    assert RPGPD.resume("new").summary()["updates"] == 1
