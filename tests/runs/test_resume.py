import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from rpgpd_torch import RPGPD, Constraint, InputError, files, load_policy
from rpgpd_torch.runs.curves import read_events
from tests.marks import slow_except
from tests.models.test_features import layers
from tests.problems import Arms, Offers, random_cmdp, weights_of

BUDGET = [Constraint("cost", at_most=2)]
LEARNERS = {
    "table": lambda: (
        "Taxi-v4",
        [Constraint("north", at_most=1, signal=lambda step: step.action == 1)],
        {"horizon": 5, "num_envs": 2},
    ),
    "simulated": lambda: (*random_cmdp(0, 2, bernoulli=True), {"sampling": "on_policy"}),
    "mlp": lambda: (Offers, BUDGET, {"horizon": 5, "replay_size": 100}),
    "stable-bonus": lambda: (Offers, BUDGET, {"horizon": 5, "critic": "mlp", "width": 16}),
    "warm-up": lambda: (Offers, BUDGET, {"horizon": 5, "features": layers(), "unfreeze_after": 150}),
}


def stop_at(update, error=KeyboardInterrupt):
    def callback(metrics):
        if metrics.updates == update:
            raise error

    return callback


def arms(out, **settings):
    return RPGPD(Arms, BUDGET, horizon=5, out=out, method="paper", device="cpu", **settings)


@pytest.mark.parametrize("name", slow_except(LEARNERS, "table", "mlp"))
def test_an_interrupted_run_ends_on_the_same_policy_bit_for_bit(name, tmp_path):
    env, constraints, settings = LEARNERS[name]()
    alone = RPGPD(env, constraints, device="cpu", **settings).learn(updates=9)
    env, constraints, settings = LEARNERS[name]()
    with pytest.raises(KeyboardInterrupt):
        RPGPD(env, constraints, device="cpu", out=tmp_path, **settings).learn(updates=9, callback=stop_at(3))

    def resume():
        return RPGPD.resume(tmp_path, env, constraints, **({"features": layers()} if name == "warm-up" else {}))

    with pytest.raises(KeyboardInterrupt):
        resume().learn(callback=stop_at(6))
    resumed = resume().learn()
    assert weights_of(resumed.policy) == weights_of(alone.policy)
    assert resumed.certify(20) == alone.certify(20)


@pytest.mark.parametrize("fault", [RuntimeError("the simulator broke"), float("nan")])
def test_a_fault_in_the_environment_leaves_the_last_good_checkpoint(fault, tmp_path):
    updates = []

    class Fragile(Arms):
        def step(self, action):
            if len(updates) < 6:
                return super().step(action)
            if isinstance(fault, Exception):
                raise fault
            return 0, fault, False, False, {"cost": 0}

    with pytest.raises((RuntimeError, InputError)):
        agent = RPGPD(Fragile, BUDGET, horizon=5, method="paper", device="cpu", out=tmp_path)
        agent.learn(updates=10, callback=updates.append)
    assert len(read_events(tmp_path)["return"][""][0]) == 6  # Five more than the checkpoint has.
    resumed = RPGPD.resume(tmp_path, Arms).learn()
    assert weights_of(resumed.policy) == weights_of(arms(None).learn(updates=10).policy)
    for lines in read_events(tmp_path).values():
        assert all(steps == list(range(40, 401, 40)) for steps, _ in lines.values())


@pytest.mark.parametrize(("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_saves_the_update_in_hand(number, error, tmp_path):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(error):
        arms(tmp_path).learn(updates=9, callback=lambda metrics: metrics.updates != 4 or signal.raise_signal(number))
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert RPGPD.resume(tmp_path)._run.algorithm.spent.updates == 4


@pytest.mark.parametrize("damage", [lambda raw: raw[:-9], lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]), lambda raw: b""])
def test_a_damaged_checkpoint_loses_one_interval(damage, tmp_path):
    finished = arms(tmp_path, checkpoint_seconds=0).learn(updates=5)
    path = tmp_path / "checkpoint.safetensors"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(UserWarning, match="Going on from checkpoint-previous"):
        resumed = RPGPD.resume(tmp_path)
    assert resumed._run.algorithm.spent.updates == 4
    assert weights_of(resumed.learn().policy) == weights_of(finished.policy)


def test_a_full_disk_stops_the_run_and_loses_one_interval(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill(metrics):
        if metrics.updates == 3:
            monkeypatch.setattr(files.os, "fsync", full)

    with pytest.raises(OSError, match=r"cannot write .*checkpoint.safetensors: No space left"):
        arms(tmp_path, checkpoint_seconds=0).learn(updates=9, callback=fill)
    monkeypatch.undo()
    assert RPGPD.resume(tmp_path)._run.algorithm.spent.updates == 3
    assert not list(tmp_path.glob(".*.partial"))


def test_resuming_a_finished_run_keeps_its_certificate_until_the_policy_changes(tmp_path):
    def saved():
        return json.loads((tmp_path / "summary.json").read_text())["certificate"]

    certificate = arms(tmp_path).learn(updates=2).certify(10)
    agent = RPGPD.resume(tmp_path).learn()
    assert saved() == certificate.to_dict()
    agent.learn(updates=1)
    assert saved() is None


def test_a_stale_agent_cannot_write_over_newer_training(tmp_path):
    stale = arms(tmp_path).learn(updates=2)
    RPGPD.resume(tmp_path).learn(updates=2)
    with pytest.raises(InputError, match="another process has trained"):
        stale.learn(updates=1)


def test_resume_extends_to_a_new_total_and_refuses_other_changes(rpgpd):
    arms("run", episodes_per_update=20).learn(steps=500)
    assert json.loads(rpgpd("resume", "run", "steps=800", "certificate.episodes=10", "--json")[1])["steps"] == 800
    assert json.loads(rpgpd("resume", "run", "--json")[1])["steps"] == 800
    for override, message in (
        ("steps=600", "already spent 800"),
        ("tau=0.5", "tau cannot change"),
        ("constraints.cost.at_most=4", "constraints cannot change"),
    ):
        status, _, err = rpgpd("resume", "run", override)
        assert (status, message in err) == (2, True)


def test_a_second_process_is_refused_and_kill_9_loses_nothing(rpgpd):
    arguments = "paper-off-policy", "updates=30", "certificate.episodes=10", "device=cpu"
    command = [sys.executable, "-m", "rpgpd_torch", "train", *arguments, "checkpoint_seconds=0", "--out", "killed"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=os.environ | {"OMP_NUM_THREADS": "1"}) as process:
        while not Path("killed/checkpoint-previous.safetensors").exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGSTOP)
        status, _, err = rpgpd("resume", "killed")
        process.kill()
    assert (status, "another process is writing" in err) == (2, True)
    assert rpgpd("resume", "killed", "checkpoint_seconds=30")[0] == rpgpd("train", *arguments, "--out", "alone")[0] == 0
    assert Path("killed/policy.safetensors").read_bytes() == Path("alone/policy.safetensors").read_bytes()
    assert read_events(Path("killed"))["return"] == read_events(Path("alone"))["return"]


def test_load_policy_imports_nothing_that_the_run_names(rpgpd):
    Path("named_features.py").write_text("import torch\ndef make():\n    return torch.nn.Linear(2, 3)\n")
    RPGPD(Offers, BUDGET, horizon=2, features="named_features:make", out="run").learn(updates=1)
    del sys.modules["named_features"]
    with pytest.raises(InputError, match="Pass a new one as features="):
        load_policy("run")
    assert "named_features" not in sys.modules
