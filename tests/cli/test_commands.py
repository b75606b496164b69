import json
from pathlib import Path

import pytest
import yaml
from pytest import approx
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from rpgpd_torch import load_policy

SMALL = "frozen-lake", "env.id=FrozenLake-v1", "horizon=10", "steps=2000", "episodes_per_update=50"
QUICK = *SMALL, "certificate.episodes=300"


def scalars(directory):
    events = EventAccumulator(str(directory)).Reload()
    return {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}


def test_train_leaves_a_run_that_opens(rpgpd):
    status, out, err = rpgpd("train", *QUICK, "--json")
    summary, run = json.loads(out), Path("runs/frozen-lake")
    assert (status, summary.pop("run_dir")) == (0, str(run))
    assert "100%" in err
    assert summary == json.loads((run / "summary.json").read_text())
    assert yaml.safe_load((run / "config.yaml").read_text())["margin"] > 0
    assert load_policy(run).probs([0, 5], stage=9).sum(1).tolist() == approx([1, 1])

    curves = scalars(run)
    learner = ("entropy", "bonus", "actor_fit_error", "critic_fit_error", "steps_per_second")
    assert {"return", "constraints/hole", "multipliers/hole", *(f"learner/{each}" for each in learner)} <= set(curves)
    assert {"exact/reward_gap", "exact/constraint_gap/hole", "exact/potential"} <= set(curves)
    assert curves["return"][-1].step == summary["steps"]
    assert curves["exact/reward_gap"][-1].value == approx(summary["exact"]["reward_gap"], abs=1e-6)
    assert scalars(run / "budget")["constraints/hole"][-1].value == approx(0.05)


def test_the_saved_config_repeats_the_run(rpgpd):
    first = rpgpd("train", *QUICK, "device=cpu", "--out", "a")[1]
    assert "Verdict:" in first and "optimum" in first
    rpgpd("train", "a/config.yaml", "--out", "b")
    assert Path("a/policy.safetensors").read_bytes() == Path("b/policy.safetensors").read_bytes()


def test_a_run_directory_is_never_overwritten(rpgpd):
    Path("runs/frozen-lake").mkdir(parents=True)
    Path("runs/frozen-lake/notes").write_text("mine")
    status, _, err = rpgpd("train", *QUICK, "--out", "runs/frozen-lake")
    assert (status, "never overwritten" in err) == (2, True)
    assert json.loads(rpgpd("train", *QUICK, "--json")[1])["run_dir"] == "runs/frozen-lake-2"
    assert [each.name for each in Path("runs/frozen-lake").iterdir()] == ["notes"]


def test_evaluate_exits_with_3_unless_every_budget_is_met(rpgpd):
    rpgpd("train", *QUICK, "constraints.hole.at_most=0.5", "--out", "run")
    status, out, _ = rpgpd("evaluate", "run", "constraints.hole.at_most=0.99", "--json")
    assert (status, json.loads(out)["verdict"]) == (0, "met")
    status, out, _ = rpgpd("evaluate", "run", "constraints.hole.at_most=0.7", "--episodes", 1)
    assert (status, "Verdict: undecided" in out) == (3, True)


def test_solve_prints_the_optimum(rpgpd):
    out = rpgpd("solve", "paper-on-policy")[1]
    assert "Optimum: return 2.188053" in out and "Slater margin: 0.99237" in out and "saddle, tau 0.02" in out
    assert not json.loads(rpgpd("solve", "paper-on-policy", "constraints.utility.at_least=3.5", "--json")[1])[
        "feasible"
    ]


def test_modules_are_found_beside_the_config(rpgpd):
    Path("project").mkdir()
    Path("project/beside_config.py").write_text("def left(step):\n    return step.action == 0\n")
    Path("project/lake.yaml").write_text(
        "env: {id: FrozenLake-v1}\nhorizon: 15\nconstraints: [{name: left, at_most: 1, signal: 'beside_config:left'}]\n"
    )
    assert json.loads(rpgpd("solve", "project/lake.yaml", "--json")[1])["optimum"]["totals"]["left"] == approx(1)


def test_a_commands_help_goes_to_stdout(rpgpd):
    status, out, err = rpgpd("train", "--help")
    assert (status, err) == (0, "") and "Train a policy" in out and "Print the result as JSON" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "frozen-lak"], "Did you mean 'frozen-lake'?"),
        (["train", *SMALL, "sead=1"], "unknown key 'sead'. Did you mean 'seed'?"),
        (["train", *SMALL, "constraints.0.atmost=1"], "Did you mean 'at_most'?"),
        (["train", *SMALL, "horizon=0"], "horizon: should be greater than or equal to 1, found 0."),
        (["train", *SMALL, "tau=.nan"], "tau: should be a finite number"),
        (["train", *SMALL, "constraints.hole.signal=null"], "step() returned no info['hole'] (keys: prob)"),
        (["train", *SMALL, "constraints.hole.signal=nowhere:f"], "cannot import 'nowhere'"),
        (["train", *SMALL, "env.kwargs.slippery=1"], "unexpected keyword argument 'slippery'"),
        (["train", *SMALL, "seed"], "should look like key=value"),
        *(([each, "nothing"], "not a run directory") for each in ("evaluate", "resume", "report", "export")),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(rpgpd, arguments, message):
    status, out, err = rpgpd(*arguments)
    assert (status, out) == (2, "")
    assert message in err
    assert not Path("runs").exists()
