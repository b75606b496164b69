"""Runs on logs, and a recording, that the third release stored. Never make them again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

from rpgpd_torch import RPGPD, Constraint, InputError, certify, load_policy, read_logs

STORED = Path(__file__).parents[1] / "runs" / "format-3"
NAMES = {"observation": ["months", "channel", "hour", "day"], "action": "offer", "reward": "bought", "probability": 0.5}


@pytest.mark.parametrize("name", ["logs", "finished-logs", "logged-episodes", "finished-logged-episodes"])
def test_a_stored_run_keeps_its_split_and_its_inputs_and_goes_on(name, rpgpd):
    run = shutil.copytree(STORED / name, Path("run"))
    shutil.copy(STORED / "logs.csv", ".")
    expected, agent = json.loads((run / "expected.json").read_text()), RPGPD.resume(run)
    for policy in (load_policy(run), agent.policy):
        probs = policy.distribution(expected["observations"], 0)["probabilities"]
        torch.testing.assert_close(probs.cpu(), torch.tensor(expected["probs"]))
    assert sorted(agent._run.source.logs.held_out.rows) == expected["held_out"]
    evaluated = json.loads(rpgpd("evaluate", run, "--json")[1])
    if stored := json.loads((run / "summary.json").read_text())["certificate"]:
        assert (evaluated["estimate"], evaluated["reward"]) == pytest.approx((stored["estimate"], stored["reward"]))
        return
    agent.learn()
    ended = load_policy(STORED / f"finished-{name}")
    torch.testing.assert_close(load_policy(run).state_dict(), ended.state_dict(), rtol=1e-3, atol=1e-4)
    assert RPGPD.resume(run).certify().episodes == evaluated["episodes"]


def test_a_stored_policy_is_judged_on_the_rows_that_its_run_held_out():
    policy, table = load_policy(STORED / "finished-logs"), pd.read_csv(STORED / "logs.csv")
    before = json.loads((STORED / "finished-logs" / "summary.json").read_text())["certificate"]
    now = certify(policy, read_logs(table, **NAMES), [])
    assert (now.episodes, now.reward) == pytest.approx((before["episodes"], before["reward"])) and now.guaranteed
    assert "have also trained it" in certify(policy, read_logs(table, **NAMES, seed=1), []).doubts[0]
    assert "in another order" in str(certify(policy, read_logs(table[::-1], **NAMES), []))
    with pytest.raises(InputError, match="'channel' is 'post', a category that the policy has never seen"):
        certify(policy, read_logs(table.replace("phone", "post"), **NAMES), [])


def test_a_stored_recording_is_read_and_added_to(tmp_path):
    path, policy = shutil.copy(STORED / "recorded.csv", tmp_path), load_policy(STORED / "finished-logged-episodes")
    episode = policy.episode(record=True)
    episode.act({"months": 3, "channel": "web", "hour": 7, "day": "2024-01-02"})
    episode.record(2, True, stamps=1)
    episode.save(path)
    logs = read_logs(path, held_out=1, types={"action.1": "number"})
    certificate = certify(policy, logs, [Constraint("stamps", at_most=2)])
    assert (certificate.episodes, certificate.constraints[0].mean) == pytest.approx((5, 1))
    assert sorted(logs.held_out.totals(logs.rewards[logs.held_out.rows])) == [0, 2, 3, 6, 9]
