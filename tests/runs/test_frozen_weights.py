"""A run's directory holds frozen weights once, in the policy's file."""

import shutil
from functools import partial

import pytest
import torch
from torch import nn

from rpgpd_torch import RPGPD, InputError, files, load_policy
from tests.problems import SPACES, Cues, weights_of

CUES = partial(Cues, *SPACES["box"])
FROZEN_BYTES = 4 * 200 * 200


def features(seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(2, 200), nn.Linear(200, 200), nn.Linear(200, 2))


def agent(out, seed=0):
    settings = {"trained_layers": 1, "width": 4, "actor_width": 4, "minibatch_size": 4, "checkpoint_seconds": 0}
    return RPGPD(CUES, [], horizon=1, features=features(seed), out=out, replay_ratio=200, **settings)


def resumed(run):
    """The module has other weights than the run's."""
    return RPGPD.resume(run, CUES, features=features(seed=9))


def test_only_the_policy_holds_them_and_it_opens_alone(tmp_path):
    trained = agent(run := tmp_path / "run").learn(updates=2)
    copies = {each.name: each.stat().st_size // FROZEN_BYTES for each in run.glob("*.safetensors")}
    assert copies == {"policy.safetensors": 1, "checkpoint.safetensors": 0, "checkpoint-previous.safetensors": 0}
    alone = shutil.copy(run / "policy.safetensors", tmp_path)
    assert weights_of(load_policy(alone, features)) == weights_of(resumed(run).policy) == weights_of(trained.policy)
    started = RPGPD(CUES, [], features=features(seed=9), start_from=run)
    assert weights_of(started.policy.network.encoder) == weights_of(trained.policy.network.encoder)


def test_a_run_that_is_killed_at_any_write_ends_as_it_would_have(tmp_path, monkeypatch):
    run, moments, replace = tmp_path / "run", [], files.Path.replace

    def copy_and_replace(path, target):
        if target.suffix == ".safetensors":
            moments.append(shutil.copytree(run, tmp_path / str(len(moments))))
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(files.Path, "replace", copy_and_replace)
        expected = weights_of(agent(run).learn(updates=2).policy)
    assert len(moments) == 5
    for each in moments:
        has_checkpoint = any(each.glob("checkpoint*"))
        again = resumed(each) if has_checkpoint else RPGPD.resume(each, CUES, features=features())
        assert weights_of(again.learn().policy) == expected


def test_without_them_the_error_says_what_to_put_back(tmp_path):
    run, other = tmp_path / "run", tmp_path / "other"
    trained = agent(run).learn(updates=1)
    trained.policy.save(earlier := tmp_path / "earlier.safetensors")
    trained.learn(updates=1), agent(other, seed=1).learn(updates=1)
    path = run / "policy.safetensors"
    for spoil, message in (
        (lambda: path.write_bytes(path.read_bytes()[:-9]), "is damaged"),
        (path.unlink, "is missing"),
        (lambda: shutil.copy(other / path.name, path), "has other weights than this run"),
    ):
        spoil()
        with pytest.raises(InputError, match=f"(?s)policy.safetensors .*{message}.*put back any copy"):
            resumed(run)
    shutil.copy(earlier, path)
    assert weights_of(resumed(run).policy) == weights_of(trained.policy)
