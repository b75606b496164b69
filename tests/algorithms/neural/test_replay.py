from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.algorithms.neural.replay import Buffer, Grading, Steps, replay_bytes
from rpgpd_torch.constraints import Spending
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.runs.checkpoint import read_checkpoint
from tests.problems import SPACES, Cues, Offers

TOTAL_MEMORY = "rpgpd_torch.algorithms.neural.replay.total_memory"


def episode(first, length):
    """Each row's code is its number, counted from `first`."""
    numbers, ones = torch.arange(first, first + length), torch.ones(length)
    continues = (torch.arange(length) < length - 1).float()
    empty = torch.empty(length, 0)
    return Steps(numbers[:, None], torch.arange(length), empty, numbers, ones[:, None], continues, ones, empty > 0)


def filled(capacity, episodes, length=7):
    replay = Buffer(capacity, torch.Generator().manual_seed(0))
    for number in range(episodes):
        replay.add(episode(number * length, length))
    return replay


def test_it_keeps_every_step_in_order():
    assert filled(10**9, 50).steps.actions.tolist() == list(range(350))


def test_a_full_replay_keeps_the_latest_steps_within_its_bytes(monkeypatch):
    monkeypatch.setattr(TOTAL_MEMORY, lambda: 32_000)
    replay = filled(10**9, 50)
    assert replay.steps.actions.tolist() == list(range(350 - len(replay), 350))
    assert 2900 < sum(each.nbytes for each in replay.columns.values()) <= 4000
    assert sum(each.untyped_storage().nbytes() for each in replay.columns.values()) <= 4000


@pytest.mark.parametrize(("host", "gpu", "most"), [(128, 24, 6), (16, 80, 2)])
def test_on_a_gpu_it_holds_no_more_than_the_host_can_save(host, gpu, most, monkeypatch):
    monkeypatch.setattr(TOTAL_MEMORY, lambda: host)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=gpu))
    assert replay_bytes(torch.device("cuda")) == most


def test_a_resume_on_a_smaller_machine_keeps_the_latest_steps_and_learns_on(tmp_path, monkeypatch):
    before = RPGPD(Offers, [], horizon=5, episodes_per_update=20, out=tmp_path).learn(updates=2)._run.algorithm.replay
    monkeypatch.setattr(TOTAL_MEMORY, lambda: 2 * sum(each.nbytes for each in before.columns.values()))
    with pytest.warns(UserWarning, match="has 200 steps, and the latest 50 are kept"):
        agent = RPGPD.resume(tmp_path, Offers)
    torch.testing.assert_close(agent._run.algorithm.replay.columns, vars(before.steps[150:]), check_device=False)
    assert agent.learn(updates=1).summary()["steps"] == 300
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=1000))
    with pytest.raises(InputError, match=r"checkpoint\.safetensors would need"):
        read_checkpoint(tmp_path)


def test_without_capacity_it_keeps_the_latest_batch():
    assert filled(0, 3).steps.actions.tolist() == list(range(14, 21))


def test_a_segment_continues_only_into_a_true_successor():
    replay = filled(10**9, 5)
    drawn = replay.segments(200, 16)
    onward = drawn.continues.nonzero()[:, 0]
    assert drawn.actions[onward + 1].equal(drawn.actions[onward] + 1)
    # A row that is fitted and does not continue must be the end of its episode.
    assert (drawn.stages[(drawn.continues == 0) & (drawn.weights > 0)] == 6).all()
    assert set(drawn.actions[drawn.weights > 0].tolist()) == set(range(35))
    assert replay.steps.weights.all()


def test_images_stay_bytes():
    agent = RPGPD(lambda: Cues(*SPACES["image"]), [], horizon=1, critic_epochs=0.1, actor_epochs=0.1).learn(updates=1)
    assert agent._run.algorithm.replay.steps.codes.dtype == torch.uint8


@pytest.mark.parametrize("history", [1, 2])
@pytest.mark.one_in(2)
def test_images_stay_bytes_beside_floats_and_no_value_changes(history, tmp_path):
    space, cues = SPACES["dict"][0], [dict(each) for each in SPACES["dict"][1]]
    make, settings = partial(Cues, space, cues), {"history": history, "episodes_per_update": 4, "minibatch_size": 4}
    agent = RPGPD(make, [], horizon=1, out=tmp_path, **settings).learn(updates=1)
    replay = agent._run.algorithm.replay
    first = replay.at(slice(None)).codes
    # The speeds were whole numbers so far, and a pixel may stray from its space.
    for each in cues:
        each.update(speed=np.float32([0.1, -5]), view=each["view"].astype(float))
        each["view"][0, 0, 0] = 300.5
    agent.learn(updates=1)
    replay = RPGPD.resume(tmp_path, make, code_moved=True)._run.algorithm.replay
    codes, rows = replay.at(slice(None)).codes, agent.policy.observations.encode(cues).tolist()
    assert codes[:4].equal(first) and all(each in rows for each in codes[4:].flatten(0, -2).tolist())
    assert replay.steps.codes[0].nbytes == 362 + 3 * 4


@pytest.mark.parametrize(
    ("bound", "charged"), [({"at_most": 2.5}, [0, 0, 0.5, 1, 0, 0]), ({"at_least": 2.5}, [-1, -1, -0.5, 0, -1, -1])]
)
def test_a_miss_is_graded_by_the_distance_beyond_the_bound_alone(bound, charged):
    spending, none = Spending([Constraint("cost", probability=0.9, **bound)]), np.empty(0)
    played = Episodes(np.array([4, 2]), np.ones(2, bool), none, none, none, np.ones((6, 2)), None)
    grades = (Grading(spending)(played).signals - played.with_misses(spending).signals)[:, 1]
    assert grades / np.abs(grades).max() == pytest.approx(charged)
