"""Runs that earlier releases stored, and checkpoints that do not fit. Never make the stored ones again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, load_policy
from rpgpd_torch.config.files import load_config
from rpgpd_torch.policy.policy import POLICY_VERSION
from rpgpd_torch.runs.checkpoint import CHECKPOINT_VERSION, read_checkpoint
from rpgpd_torch.runs.layout import entries
from rpgpd_torch.runs.restoring import restore
from rpgpd_torch.runs.state import Restore, loop_of
from rpgpd_torch.tensor_files import pack, unpack
from tests.marks import slow_except
from tests.problems import CPU, SPACES, Arms, Cues, Offers

HALF_DONE, FINISHED = ["table", "neural", "default-table", "default-network"], ["finished-table", "finished-network"]
OLD_RUNS = [f"{version}/{name}" for version in (1, 2) for name in HALF_DONE + FINISHED]
OLD_FILES = "checkpoint.safetensors", "config.yaml"


def stored(version, name, place):
    return shutil.copytree(Path(__file__).parent / f"format-{version}" / name, place)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", HALF_DONE + FINISHED)
def test_a_stored_run_opens_whole(name, version, tmp_path):
    run = stored(version, name, tmp_path / "run")
    expected, agent = json.loads((run / "expected.json").read_text()), RPGPD.resume(run)
    for policy in (load_policy(run), agent.policy):
        probs = policy.probs(map(np.array, expected["observations"]), expected["stage"])
        torch.testing.assert_close(probs.cpu(), torch.tensor(expected["probs"]))
    summary = agent.summary()
    assert summary["multipliers"] == approx(expected["multipliers"])
    was_certified = bool(json.loads((run / "summary.json").read_text())["certificate"])
    assert (summary["updates"], bool(summary["certificate"])) == (8 if name in FINISHED else 4, was_certified)


@pytest.mark.parametrize(
    "place", slow_except(OLD_RUNS, "1/table", "1/neural", "2/finished-table", "2/finished-network")
)
def test_a_stored_run_is_reported_and_evaluated_and_ends(place, rpgpd):
    version, name = place.split("/")
    run = stored(version, name, Path("run"))
    was_certified = bool(json.loads((run / "summary.json").read_text())["certificate"])
    assert rpgpd("report", run)[0] == 0
    assert ("not certified" in (run / "report.html").read_text("utf-8")) != was_certified
    assert json.loads(rpgpd("evaluate", run, "--episodes", 20, "--json")[1])["guaranteed"]
    total = 9 if name in FINISHED else 8
    more = ["updates=9"] * (name in FINISHED)
    assert json.loads(rpgpd("resume", run, *more, "certificate.episodes=20", "--json")[1])["updates"] == total
    assert RPGPD.resume(run).summary()["updates"] == total


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["neural", "default-network", "finished-network"])
def test_an_old_network_keeps_its_data_and_its_old_files(name, version, tmp_path):
    run = stored(version, name, tmp_path / "run")
    before, checkpoint = {each: (run / each).read_bytes() for each in OLD_FILES}, read_checkpoint(run)
    columns = Restore(checkpoint.tensors, CPU)(None, loop_of(checkpoint.state)["replay"]["attributes"]["columns"])
    agent = RPGPD.resume(run, device="cpu")
    kept = agent._run.algorithm.replay.columns
    assert len(kept["stages"]) and all(kept[each].equal(columns[each]) for each in columns.keys() - {"chances"})
    assert before == {each: (run / each).read_bytes() for each in OLD_FILES}
    agent.learn(updates=2)
    assert before == {each: (run / f"format-{version}" / each).read_bytes() for each in OLD_FILES}
    assert read_checkpoint(run).version == CHECKPOINT_VERSION


def test_an_old_network_goes_on_if_it_was_killed_while_its_checkpoint_was_replaced(tmp_path):
    run = stored(2, "neural", tmp_path / "run")
    before = (run / "checkpoint.safetensors").rename(run / "checkpoint-previous.safetensors").read_bytes()
    RPGPD.resume(run).learn(updates=1)
    assert (run / "format-2" / "checkpoint.safetensors").read_bytes() == before


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_network_goes_on_from_its_policy_and_its_multipliers(version, tmp_path):
    loop = RPGPD.resume(stored(version, "finished-network", tmp_path / "run"), device="cpu")._run.algorithm
    steps, multipliers = loop.replay.steps, loop.dual.multipliers
    logits = loop.actor.head(loop.actor.features(steps.codes), steps.stages, None, steps.codes, None)
    assert logits.std() > 0.1 and multipliers.all()
    for each in (loop.shifted.anchor, loop.shifted.fitted):
        torch.testing.assert_close(each.blocks(steps)[:, 0], logits)


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_config_gets_todays_defaults_and_keeps_what_its_user_chose(version, tmp_path):
    path = stored(version, "default-network", tmp_path / "run") / "config.yaml"
    config = load_config(path)
    assert (config.critic_epochs, config.learning_rate, config.feature_learning_rate, config.width) == (
        *[None] * 3,
        128,
    )
    path.write_text(path.read_text().replace("critic_epochs: 5.0", "critic_epochs: 2"))
    assert load_config(path).critic_epochs == 2
    path.write_text("version: 1\nenv: {id: Acrobot-v1}\nconstraints: []\ncritic_epochs: 5")
    assert load_config(path).critic_epochs == 5


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize("kind", ["table", "network", "overspend", "single-episodes", "history", "action-features"])
def test_a_run_of_the_third_release_acts_as_it_did_and_goes_on(kind, finished, tmp_path):
    run = stored(3, f"finished-{kind}" if finished else kind, tmp_path / "run")
    expected, before = (json.loads((run / name).read_text()) for name in ("expected.json", "summary.json"))
    agent = RPGPD.resume(run, **({"baseline": lambda _: 0} if kind == "overspend" else {}))
    for policy in (load_policy(run), agent.policy):
        probs = policy.probs(expected["observations"], expected["stage"], **expected["given"])
        torch.testing.assert_close(probs.cpu(), torch.tensor(expected["probs"], dtype=probs.dtype))
    summary = agent.summary()
    assert summary["multipliers"] == approx(expected["multipliers"])
    assert (summary["steps"], summary.get("overspend")) == (before["steps"], before.get("overspend"))
    assert bool(summary["certificate"]) == finished
    agent.learn(updates=1 if finished else None)
    assert (agent.summary()["updates"], agent.certify(20).attempt) == ((7, 2) if finished else (6, 1))
    if not finished and kind in ("table", "overspend", "single-episodes"):
        ended = load_policy(stored(3, f"finished-{kind}", tmp_path / "ended"))
        torch.testing.assert_close(load_policy(run).state_dict(), ended.state_dict())


def small_run(env, out):
    settings = {"width": 4, "actor_width": 4, "minibatch_size": 4} if env is Offers else {}
    return RPGPD(env, [Constraint("cost", at_most=1)], horizon=2, device="cpu", out=out, **settings).learn(updates=2)


@pytest.mark.parametrize("env", [Arms, Offers])
def test_every_tensor_of_a_checkpoint_is_checked(env, tmp_path):
    small_run(env, tmp_path)
    parts, checkpoint = RPGPD.resume(tmp_path)._recorder.parts, read_checkpoint(tmp_path)
    whole = dict(checkpoint.tensors)
    assert len(whole) > 20
    for name, tensor in whole.items():
        longer = torch.cat([tensor, tensor], -1) if tensor.ndim and tensor.numel() else tensor[None]
        for spoilt in (longer, tensor.to(torch.int16)):
            checkpoint.tensors.update({**whole, name: spoilt})
            with pytest.raises(InputError, match="does not fit"):
                restore(checkpoint, parts)
    checkpoint.tensors.update(whole)
    restore(checkpoint, parts)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda dual: dual.pop("anchor"), "learner.loop.dual.anchor is missing"),
        (lambda dual: dual.update(extra=1), "learner.loop.dual.extra is not part of this run"),
        (lambda dual: dual.update(anchor=0.5), "learner.loop.dual.anchor should be a tensor"),
    ],
)
def test_a_wrong_name_is_refused_with_its_path(change, message, tmp_path):
    small_run(Arms, tmp_path)
    header, tensors = unpack(path := tmp_path / "checkpoint.safetensors", CHECKPOINT_VERSION)
    change(header["state"]["learner"]["attributes"]["loop"]["attributes"]["dual"]["attributes"])
    path.write_bytes(pack(header, tensors))
    with pytest.raises(InputError, match=message):
        RPGPD.resume(tmp_path)


def test_moments_are_stored_under_their_weights_names(tmp_path):
    small_run(Offers, tmp_path)
    checkpoint = read_checkpoint(tmp_path)
    found = dict(entries({"attributes": checkpoint.state}, checkpoint.tensors))
    weight = "learner.loop.shifted.fitted.weight"
    assert found[f"learner.loop.actor_descent.moments of.{weight}.exp_avg"].shape == found[weight].shape


@pytest.mark.parametrize("env", [Arms, Offers])
@pytest.mark.parametrize("spoil", [lambda each: each.half(), lambda each: each[:1]])
def test_a_policy_file_with_another_shape_or_dtype_is_refused(env, spoil, tmp_path):
    small_run(env, tmp_path)
    header, tensors = unpack(path := tmp_path / "policy.safetensors", POLICY_VERSION)
    name = "logits" if env is Arms else "head.output.weight"
    path.write_bytes(pack(header, tensors | {name: spoil(tensors[name])}))
    with pytest.raises(InputError, match=f"is damaged(?s:.*){name}"):
        load_policy(tmp_path)


def test_a_run_of_the_fourth_release_acts_as_it_did_and_keeps_its_data(tmp_path):
    run, (space, cues) = stored(4, "camera", tmp_path / "run"), SPACES["dict"]
    agent, expected = RPGPD.resume(run, lambda: Cues(space, cues)), json.loads((run / "expected.json").read_text())
    torch.testing.assert_close(agent.policy.probs(cues, 0).cpu(), torch.tensor(expected["probs"]))
    agent.learn(updates=1)
    codes = RPGPD.resume(run, lambda: Cues(space, cues))._run.algorithm.replay.at(slice(None)).codes
    assert len(codes) == 12 and np.array_equal(codes.unique(dim=0).cpu(), agent.policy.observations.encode(cues[::-1]))
