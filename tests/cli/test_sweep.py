import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from rpgpd_torch import InputError, load_policy
from rpgpd_torch.cli.sweep import plan

QUICK = "paper-off-policy", "updates=20", "certificate.episodes=200", "--workers", 1


@pytest.mark.slow
def test_a_budget_sweep_gives_a_table_and_a_plot_and_skips_what_is_finished(rpgpd):
    arguments = (
        "sweep",
        *QUICK,
        "constraints.utility.at_least=1,3",
        "device=cpu",
        "--seeds",
        3,
        "--workers",
        1,
        "--json",
    )
    status, out, _ = rpgpd(*arguments)
    results, folder = json.loads(out), Path("runs/paper-off-policy-sweep")
    assert status == 0 and results == json.loads((folder / "results.json").read_text())
    loose, tight = csv.DictReader((folder / "results.csv").read_text().splitlines())
    assert (loose["constraints.utility.at_least"], loose["met"], tight["met"]) == ("1", "3", "0")
    rewards = [run["certificate"]["reward"] for run in results["runs"][:3]]
    assert [float(loose[f"reward.{each}"]) for each in ("q1", "median", "q3")] == approx(
        np.percentile(rewards, [25, 50, 75])
    )
    assert (folder / "sweep.png").read_bytes().startswith(b"\x89PNG")

    first = folder / "sweep-runs" / results["runs"][0]["name"]
    assert load_policy(first).horizon == 4
    shutil.rmtree(first)
    _, out, err = rpgpd(*arguments)
    assert "1 runs to do; 5 are already finished" in err and json.loads(out) == results


class InProcess:
    """An engine without a worker, which would take seconds to start."""

    def run(self, tasks):
        for position, task in enumerate(tasks):
            try:
                yield position, pickle.loads(pickle.dumps(task))()
            except InputError as error:
                yield position, error

    def close(self):
        pass


@pytest.fixture
def in_process(monkeypatch):
    monkeypatch.setattr("rpgpd_torch.cli.commands.open_engine", lambda *_: InProcess())


def test_one_failure_does_not_lose_the_rest(rpgpd, in_process):
    status, out, err = rpgpd("sweep", *QUICK, "horizon=5,4")
    assert status == 1 and "the horizon and the stage axes must agree" in err
    assert "horizon=5: 0 of 1 met, 1 failed" in out and "horizon=4: 0 of 1 met, reward" in out


def test_a_run_with_other_settings_has_another_name():
    names = {plan("frozen-lake", [each], None)[0].name for each in ("steps=1000", "steps=1e3", "steps=2000")}
    assert len(names) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tau=0.1,-1"], "tau: should be greater than or equal to 0"),
        (["tau=0,05"], "commas separate values"),
        (["seed=1,2", "--seeds", 2], "--seeds counts up from one seed"),
        (["--address", "auto"], "needs --engine ray"),
        (["env.factory=nowhere:make"], "cannot import 'nowhere'"),
    ],
)
def test_bad_sweeps_are_refused_before_anything_runs(rpgpd, arguments, message):
    status, _, err = rpgpd("sweep", *QUICK, *arguments)
    assert status == 2 and message in err and not Path("runs").exists()


@pytest.mark.slow
def test_a_chain_starts_each_run_from_that_of_the_previous_budget(rpgpd, in_process):
    arguments = "sweep", *QUICK, "constraints.utility.at_least=2,1,1.5", "--out", "out", "--json", "--chain"
    status, out, _ = rpgpd(*arguments, "--chain-share", 0.25)
    runs = [Path("out/sweep-runs", each["name"]).resolve() for each in json.loads(out)["runs"]]
    summaries = [json.loads((each / "summary.json").read_text()) for each in runs]
    assert status == 0 and [each["updates"] for each in summaries] == [20, 5, 5]
    assert [each.get("start_from") for each in summaries] == [None, *map(str, runs[:2])]
    status, _, err = rpgpd("sweep", *QUICK, "tau=0.1,0.2", "--chain")
    assert (status, "needs one budget" in err) == (2, True)
