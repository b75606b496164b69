"""`rpgpd watch` on files that grow, move and break, against a `Monitor` that is given the same totals once."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rpgpd_torch import Constraint, Monitor, load_policy

STORED = Path(__file__).parents[1] / "runs" / "format-3"
COST = {"name": "cost", "at_most": 0.05, "episode_range": [0, 1]}
LOGS = {"source": "gone.csv", "observation": ["region"], "action": "offer", "reward": "bought", "probability": "p"}


def make_run(constraints=(COST,), horizon=1, **logs):
    problem = {"logs": LOGS | logs} if logs or horizon == 1 else {"env": {"id": "FrozenLake-v1"}}
    Path("run").mkdir()
    Path("run/config.yaml").write_text(json.dumps(problem | {"horizon": horizon, "constraints": constraints}))


def offers(costs, first=0):
    at = first + np.arange(len(costs))
    region, offer = np.where(at % 2, "north", "south"), np.where(at % 3, "none", "coupon")
    return pd.DataFrame({"id": at, "region": region, "offer": offer, "bought": 0, "cost": costs})


def recorded(costs, first=0):
    """Return the text of episodes of two steps, the second of which has the cost."""
    rows = (f"2,e{at},0,0,1,0,0,0\r\n2,e{at},1,4,1,0,1,{cost}\r\n" for at, cost in enumerate(costs, first))
    return "".join(rows)


HEADER = "rpgpd_format,episode,step,observation,action,reward,terminated,cost\r\n"


@pytest.fixture
def watch(rpgpd):
    def run(content, *arguments, name="live.csv"):
        if isinstance(content, str):
            Path(name).write_bytes(content.encode())
        else:
            content.to_parquet(name) if name.endswith("parquet") else content.to_csv(name, index=False)
        status, out, err = rpgpd("watch", "run", name, "--json", *arguments)
        return json.loads(out) | {"status": status} if out else {"status": status, "error": err}

    return run


def counts(result):
    return result["episodes"], result["new_episodes"], result["unfinished_episodes"]


def test_a_recording_is_counted_once_wherever_its_writer_has_got_to(watch):
    make_run(horizon=5)
    start, last = HEADER + recorded([0, 0]), recorded([0.75], 2)
    assert counts(watch("")) == counts(watch(HEADER)) == (0, 0, 0)
    assert counts(watch(HEADER + start.splitlines(True)[1])) == (0, 0, 1)
    for cut in *range(1, len(last), 4), len(last) - 3, len(last) - 1:
        assert watch(start + last[:cut])["episodes"] == 2
    result = watch(start + last)
    assert counts(result) == (3, 1, 0)
    assert result["budgets"][0]["recent_mean"] == pytest.approx(0.25, rel=0.01)


def test_a_recording_may_be_rotated_or_keep_the_row_of_a_killed_writer(watch):
    make_run(horizon=5)
    assert counts(watch(HEADER + recorded([0] * 5))) == (5, 5, 0)
    assert counts(watch(HEADER + recorded([0] * 4, 3))) == (7, 2, 0)
    killed, broke_off = "2,e7,0,0,1,0,0,0\r\n2,e7,1,4\r\n", "2,e8,0,0,1,0,0,0\r\n"
    assert counts(watch(HEADER + killed + broke_off + recorded([0], 9))) == (9, 2, 1)
    assert counts(watch(HEADER + recorded([0] * 5), name="live.1.csv")) == (9, 0, 0)


def test_a_growing_table_gives_the_monitors_alarm_and_status_3_until_a_reset(watch, rpgpd):
    make_run()
    table = offers((np.random.default_rng(0).random(900) < np.r_[[0.02] * 600, [0.3] * 300]).astype(int))
    expected = Monitor([Constraint(**COST)]).update(table).budgets[0].alarm
    assert [watch(table[:end])["status"] for end in (300, 600, 900)] == [0, 0, 3]
    result = watch(table.assign(note="a new column"), name="live.parquet")
    alarm = result["budgets"][0]["alarm"]
    assert (counts(result), result["status"], result["alarms"]) == ((900, 0, 0), 3, ["cost"])
    assert (alarm["began"], alarm["raised"]) == (expected.began, expected.raised)
    _, shown, _ = rpgpd("watch", "run", "live.csv")
    assert f"began at about episode {expected.began} (live.csv, row {expected.began + 1}," in shown
    assert watch(table, "--reset")["status"] == 0


@pytest.mark.parametrize("columns", [["id"], []])
def test_sorting_a_file_by_its_outcome_raises_no_alarm(watch, columns):
    make_run()
    table = offers((np.arange(2000) % 30 == 0).astype(int))[[*columns, "region", "offer", "bought", "cost"]]
    watch(table[:200])
    result = watch(table.sort_values("cost"))
    assert (counts(result), result["alarms"]) == ((2000, 1800, 0), [])
    assert watch(table.sort_values("cost"), "--out", "afresh")["alarms"] == ["cost"]


def test_equal_rows_count_in_their_order_but_cannot_be_rotated(watch):
    make_run()
    table = offers([0] * 300 + [1] * 30).drop(columns="id")
    watch(table[:100])
    assert watch(table)["budgets"][0]["alarm"]["began"] == 301
    assert "cannot be told from old" in watch(table[:50])["error"]


def test_a_time_orders_the_episodes_and_dates_the_change(watch):
    make_run(time="day")
    table = offers([0] * 300 + [1] * 30).assign(day=np.repeat(pd.date_range("2025-03-01", periods=11), 30))
    assert watch(table[::-1])["budgets"][0]["alarm"]["began_at"] == "2025-03-11"


def test_episodes_wait_for_their_end_and_each_file_may_number_them_from_0(watch):
    make_run(horizon=3, episode="id", step="step", terminated="done")
    table = offers([0] * 4).assign(id=[0, 1, 1, 0], step=[0, 0, 1, 1], done=[0, 0, 1, 1])
    assert counts(watch(table[:3])) == (1, 1, 1)
    assert counts(watch(table)) == (2, 1, 0)
    assert counts(watch(table.assign(region="east"))) == (4, 2, 0)


def test_a_recording_may_have_the_names_of_the_logs(watch):
    make_run([COST | {"by": "region"}], horizon=2, episode="visit", time="day")
    own = {"episode": ["e0", "e0", "e1"], "step": [0, 1, 0], "terminated": 0}
    table = offers([0, 1, 0]).assign(region="'007", rpgpd_format=2, **own)
    result = watch(table)
    assert (counts(result), result["budgets"][0]["name"]) == ((1, 1, 1), "cost[007]")


def test_a_changed_budget_or_a_wrong_file_gives_status_2(watch):
    make_run([COST | {"signal": "<python>"}])
    table, named = offers([0, 0]), "constraints.cost.signal=cost"
    assert "constraints.cost.signal=COLUMN" in watch(table)["error"]
    assert watch(table, named)["status"] == 0
    assert "no column 'offer'" in watch(table.drop(columns="offer"), named)["error"]
    assert "no column 'cost'" in watch(offers([0] * 3).rename(columns={"cost": "x"}), named, "--out", "new")["error"]
    changed = named, "constraints.cost.at_most=0.1"
    assert watch(table, *changed)["status"] == 2
    assert watch(table, *changed, "--reset")["budgets"][0]["budget"] == 0.1


@pytest.mark.parametrize("by", ["channel", "desk"])
def test_a_policys_own_recording_is_watched_by_an_observed_or_a_recorded_group(rpgpd, by):
    shutil.copytree(STORED / "finished-logged-episodes", "run")
    policy = load_policy("run")
    for channel in "phone", "Web", "phone":
        episode = policy.episode(record=True)
        for _ in range(3):
            episode.act({"months": 3, "channel": channel, "hour": 7, "day": "2024-01-02"})
            episode.record(0, stamps=channel == "phone", desk=channel)
        episode.save("live.csv")
    status, out, _ = rpgpd("watch", "run", "live.csv", f"constraints.stamps.by={by}", "--json")
    found = {each["name"]: (each["episodes"], each["recent_mean"]) for each in json.loads(out)["budgets"]}
    assert (status, found) == (0, {"stamps[phone]": (2, pytest.approx(3)), "stamps[Web]": (1, 0)})


WITHOUT_TORCH = """
import sys

class NoTorch:
    def find_spec(self, name, path, target=None):
        if name.partition(".")[0] == "torch":
            raise ModuleNotFoundError("No module named 'torch'")

sys.meta_path.insert(0, NoTorch())
from rpgpd_torch import Constraint, Monitor
from rpgpd_torch.cli.main import main

assert Monitor([Constraint("x", at_most=1)], out="own").update({"x": [9] * 20}).alarms == ["x"]
try:
    main(["watch", "run", "recorded.csv", "--out", "other", "constraints=[{name: cost, at_most: 1}]"])
except SystemExit as stop:
    assert stop.code == 0
main(["watch", "run", "live.csv"])
"""
SIGNALS = """
class Unwanted:
    def __call__(self, step):
        self.seen = step.info["cost"]
        return self.seen and step.action == "coupon"

unwanted = Unwanted()

def sent(step):
    return step.action == "coupon"
"""


def test_functions_rates_and_groups_work_where_torch_cannot_be_imported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    make_run([COST | {"signal": "own_signals:unwanted", "per": "own_signals:sent", "by": "region"}])
    Path("run/own_signals.py").write_text(SIGNALS)
    Path("recorded.csv").write_text(HEADER + recorded([0]))
    offers(np.arange(120) % 2).to_csv("live.csv", sep=";")
    done = subprocess.run([sys.executable, "-c", WITHOUT_TORCH], capture_output=True, text=True, check=False)
    assert done.returncode == 3, done.stderr
    assert "Alarm on cost[north], after 120 episodes" in done.stdout
    assert "cost[north]: lately 1," in done.stdout and "cost[south]: lately 0," in done.stdout
