"""A certificate is about the saved policy, in the environment that it was trained in."""

import copy
import json
import shutil
import sys
from functools import partial
from pathlib import Path

import pytest
from torch import nn

from rpgpd_torch import RPGPD, Certificate, Constraint, InputError
from rpgpd_torch.config.files import load_config
from tests.envs.faults import Coin, budget
from tests.problems import Arms, Offers, two_arms

CODE = """
from tests.envs.faults import Coin

def make(risk=0.5):
    return Coin(risk)

def cost(step):
    return step.info["cost"]

def same_cost(step):
    return step.info["cost"]
"""


@pytest.fixture
def run(rpgpd, monkeypatch):
    for name in ("first_home", "second_home"):
        Path(f"{name}.py").write_text(CODE)
        monkeypatch.delitem(sys.modules, name, raising=False)
    Path("coin.yaml").write_text(
        "env: {factory: 'first_home:make'}\nhorizon: 1\nupdates: 2\ncertificate: {episodes: 200}\n"
        "constraints: [{name: cost, at_most: 0.9, signal: 'first_home:cost', episode_range: [0, 1]}]"
    )
    assert rpgpd("train", "coin.yaml", "--out", "run")[0] == 0
    return Path("run")


def test_each_evaluation_plays_new_episodes_and_is_counted(run, rpgpd):
    def evaluate(*arguments):
        found = json.loads(rpgpd("evaluate", run, "--episodes", 2000, "--json", *arguments)[1])
        return found["attempt"], (found["reward"], found["constraints"][0]["mean"])

    attempts, results = zip(evaluate(), evaluate(), evaluate("seed=0"), evaluate("seed=0"), strict=True)
    assert attempts == (2, 3, 4, 5) and len(set(results)) == 3 and results[2] == results[3]
    assert "this is certificate 6 of the run" in rpgpd("resume", run)[1]
    assert json.loads((run / "certificates.json").read_text())["tried"] == 6


def test_a_run_that_cannot_be_written_to_is_still_evaluated_on_new_episodes(run, rpgpd, monkeypatch):
    def refuse(*arguments):
        raise PermissionError("read-only")

    monkeypatch.setattr("rpgpd_torch.certification.attempts.write_json", refuse)
    outputs = [rpgpd("evaluate", run, "--episodes", 2000) for _ in range(3)]
    assert all(status == 0 and "cannot be counted" in err for status, _, err in outputs)
    assert len({out for _, out, _ in outputs}) > 1
    (run / "certificates.json").write_text('{"version": 1, "tried": 7}')
    assert json.loads(rpgpd("evaluate", run, "--episodes", 5, "--json")[1])["attempt"] == 8


def test_certificates_from_before_training_are_counted_and_not_played_again(rpgpd):
    agent = RPGPD(Offers, budget(), horizon=1, width=4, out="early")
    assert [agent.certify(20).attempt for _ in range(2)] == [1, 2]
    agent.learn(updates=1)
    assert json.loads(rpgpd("evaluate", "early", "--episodes", 20, "--json")[1])["attempt"] == 3
    assert RPGPD.resume("early").certify(20).attempt == 4


def test_a_copy_of_an_agent_goes_on_counting_on_episodes_of_its_own():
    agent = RPGPD(Offers, budget(), horizon=1, width=4)
    agent.certify(20)
    certificates = [each.certify(50) for each in (copy.deepcopy(agent), copy.deepcopy(agent), agent)]
    assert {each.attempt for each in certificates} == {2} and len({each.reward for each in certificates}) == 3


@pytest.mark.parametrize(
    ("command", "override"),
    [("evaluate", "steps=10"), ("evaluate", "features=mlp"), ("evaluate", "margin=1"), ("export", "horizon=2")],
)
def test_an_override_that_a_command_would_ignore_is_refused(command, override, run, rpgpd):
    status, _, err = rpgpd(command, run, override)
    assert status == 2 and f"{command} cannot change" in err


def idle(observation):
    return 0


def busy(observation):
    return 1


def smooth():
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh())


def kinked():
    return nn.Sequential(nn.Linear(2, 4), nn.ReLU())


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({"baseline": idle}, {"baseline": busy}, "baseline cannot change"),
        ({"baseline": idle}, {"baseline": f"{__name__}:busy"}, "baseline cannot change"),
        ({"baseline": idle}, {"baseline": lambda _: 1}, "baseline cannot change"),
        ({}, {"baseline": idle}, "baseline cannot change"),
        ({"baseline": lambda _: 0, "overspend": 0.1}, {"baseline": lambda _: 1}, "or the baseline is not the one"),
        ({"features": smooth}, {"features": kinked}, "features was .*smooth"),
        ({}, {"features": smooth}, "features cannot change"),
        ({}, {"action_map": nn.Identity()}, "action_map cannot change"),
        ({}, {"action_features": [[0.0], [1.0]]}, "action_features cannot change"),
        ({}, {"function_class": lambda width: None}, "function_class cannot change"),
        ({}, {"constraints": []}, "the constraints cannot change"),
    ],
)
@pytest.mark.one_in(2)
def test_a_resume_refuses_objects_that_the_run_was_not_trained_with(before, after, message, tmp_path):
    RPGPD(Offers, budget(), horizon=1, width=4, out=tmp_path, **before).learn(updates=1)
    with pytest.raises(InputError, match=message):
        RPGPD.resume(tmp_path, **after)


def test_the_baseline_that_a_resume_accepts_is_the_one_that_later_commands_use(rpgpd):
    def baseline_reward():
        return json.loads(rpgpd("evaluate", "run", "--episodes", 5, "--json")[1])["improvement"]["baseline_reward"]

    RPGPD(Arms, budget(), horizon=1, baseline=lambda _: 0, out="run").learn(updates=1)
    RPGPD.resume("run", baseline=idle).certify(5)
    assert baseline_reward() == 0
    status, _, err = rpgpd("resume", "run", f"baseline={__name__}:busy")
    assert status == 2 and "start_from" in err
    RPGPD.resume("run", baseline=busy, code_moved=True)
    assert baseline_reward() == 1


class MovedArms(Arms):
    pass


def test_a_resume_records_the_environment_and_the_range_that_it_was_given(tmp_path):
    def recorded():
        config = load_config(tmp_path / "config.yaml")
        return config.env_name, config.constraints[0].episode_range

    RPGPD(Arms, [Constraint("cost", at_most=1)], horizon=1, out=tmp_path).learn(updates=1)
    RPGPD.resume(tmp_path, lambda: Arms(), [Constraint("cost", at_most=1, episode_range=(0, 3))]).learn(updates=1)
    assert recorded() == ("tests.problems:Arms", (0, 3))
    RPGPD.resume(tmp_path, MovedArms, code_moved=True, independent_copies=True)
    assert recorded() == (f"{__name__}:MovedArms", (0, 3))


def test_the_range_of_a_budget_on_single_episodes_is_part_of_the_policy(tmp_path):
    single = partial(Constraint, "cost", at_most=0, probability=0.9)
    RPGPD(Offers, [single(episode_range=(0, 1))], horizon=1, width=4, out=tmp_path).learn(updates=1)
    with pytest.raises(InputError, match="the constraints cannot change"):
        RPGPD.resume(tmp_path, constraints=[single(episode_range=(0, 9))])


def test_a_resume_refuses_other_code_unless_told_that_it_only_moved(run, rpgpd):
    for override, message in (
        ("env.kwargs.risk=0.5001", "env.kwargs were {}"),
        ("constraints.cost.signal=first_home:same_cost", "the signal of 'cost' was first_home:cost"),
        ("constraints.cost.signal=reward", "the signal of 'cost' was"),
    ):
        status, _, err = rpgpd("resume", run, override)
        assert status == 2 and message in err and "--code-moved" in err
    assert rpgpd("resume", run, "env.factory=second_home:make")[0] == 0
    assert rpgpd("resume", run, "constraints.cost.signal=second_home:same_cost", "--code-moved")[0] == 0
    assert rpgpd("resume", run)[0] == 0


def threshold(level):
    return [Constraint("cost", at_most=1, signal=lambda step: step.reward > level)]


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ((lambda: Coin(0.0), budget()), (Coin(1.0), budget()), "differ in their signal 'cost'"),
        ((lambda: Coin(0.001), budget()), (lambda: Coin(0.002), budget()), r"differ by \[0.001, 0.002\]"),
        ((partial(Coin, 0.001), budget()), (partial(Coin, 0.002), budget()), r"differ by \[0.001, 0.002\]"),
        ((Arms, threshold(5)), (Arms, threshold(6)), "code of signal 'cost'"),
        ((two_arms(horizon=1), budget()), (two_arms(cost=0.9, horizon=1), budget()), "known model gives another"),
    ],
)
def test_objects_without_names_are_compared_by_what_they_do(before, after, message, tmp_path):
    RPGPD(*before, horizon=1, out=tmp_path).learn(updates=1)
    assert RPGPD.resume(tmp_path, *before).summary()["updates"] == 1
    with pytest.raises(InputError, match=message):
        RPGPD.resume(tmp_path, *after)
    assert RPGPD.resume(tmp_path, *after, code_moved=True).summary()["updates"] == 1


def test_the_state_of_a_simulator_is_not_taken_for_a_change(tmp_path):
    class Clocked(Coin):
        seconds = 0.0

        def step(self, action):
            Clocked.seconds += 0.5
            return super().step(action)

    RPGPD(Clocked, budget(), horizon=1, out=tmp_path).learn(updates=2)
    assert RPGPD.resume(tmp_path, Clocked).summary()["updates"] == 2


def test_a_run_of_format_1_has_only_names_to_go_by(rpgpd):
    shutil.copytree(Path(__file__).parent / "format-1" / "table", "run")
    status, _, err = rpgpd("resume", "run", "env.id=FrozenLake8x8-v1", "env.kwargs.map_name=4x4")
    assert status == 2 and "--code-moved" in err


def test_training_on_sets_aside_what_was_made_from_the_old_policy(run, rpgpd):
    assert rpgpd("export", run, "--out", run / "mine.pt2")[0] == 0
    (run / "encoder.onnx").write_bytes(b"another model")
    exported = (run / "mine.pt2").read_bytes()
    assert rpgpd("resume", run)[0] == 0 and (run / "mine.pt2").exists()
    status, _, err = rpgpd("resume", run, "updates=3")
    assert status == 0 and "mine.pt2 moved" in err
    assert [each.name for each in run.glob("*.[op][nt]*")] == ["encoder.onnx"]
    assert (run / "superseded/1/mine.pt2").read_bytes() == exported


def test_a_certificate_of_format_1_was_never_checked_and_claims_no_guarantee():
    values = RPGPD(Coin, budget(0.5), horizon=1).certify(100).to_dict()
    for key in ("guaranteed", "doubts", "notes", "attempt"):
        del values[key]
    del values["constraints"][0]["steps_to_decide"]
    old = Certificate.from_dict(values)
    assert (old.verdict, old.guaranteed) == ("met", False)
