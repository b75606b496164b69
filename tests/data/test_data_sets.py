import gymnasium as gym
import h5py
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer

from rpgpd_torch import RPGPD, Constraint, InputError, certify, read_logs
from rpgpd_torch.data import table

pytestmark = pytest.mark.filterwarnings("ignore:`.*` is set to None", "ignore:.*env_spec")
COST = [Constraint("cost", at_most=2.5, episode_range=(0, 3))]


@pytest.fixture
def data_set(tmp_path, monkeypatch):
    """Each step costs its action, and the reset's `info` holds a cost that no step had."""
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    random, episodes = np.random.default_rng(0), []
    for _ in range(40):
        actions = random.integers(2, size=3)
        seen = {"speed": random.random((4, 2), np.float32), "gear": np.arange(4)}
        infos = {"cost": np.r_[99, actions], "logger": {"chance": np.full(4, 0.5)}}
        ends = {"terminations": [False] * 3, "truncations": [False, False, True]}
        episodes.append(EpisodeBuffer(observations=seen, actions=actions, rewards=[1.0] * 3, infos=infos, **ends))
    spaces = gym.spaces.Dict({"speed": gym.spaces.Box(0, 1, (2,)), "gear": gym.spaces.Discrete(4)})
    return minari.create_dataset_from_buffers(
        "ours/drive-v0", episodes, observation_space=spaces, action_space=gym.spaces.Discrete(2)
    )


def test_minari_by_object_id_and_folder(data_set, tmp_path):
    def rule(seen, stage):
        assert seen["gear"] == stage and seen["speed"].shape == (2,)
        return 1

    for source in (data_set, "ours/drive-v0", tmp_path / "minari" / "ours" / "drive-v0"):
        certificate = certify(rule, read_logs(source, probability="logger.chance", held_out=1), COST)
        assert (certificate.episodes, certificate.guaranteed) == (40, True)
        assert certificate.constraints[0].mean == pytest.approx(3)
    with pytest.raises(InputError, match="minari download ours/other-v0"):
        read_logs("ours/other-v0")
    with pytest.raises(InputError, match="Give no names"):
        read_logs(data_set, reward="cost")


def test_a_policy_from_minari_has_the_environments_spaces_and_resumes(data_set, tmp_path):
    agent = RPGPD(read_logs(data_set), COST, out=tmp_path / "run").learn(updates=1)
    assert agent.policy.act(data_set.observation_space.sample(), 0) in data_set.action_space
    assert RPGPD.resume(tmp_path / "run").certify().constraints == agent.certify().constraints


def test_a_truncation_may_be_the_true_end_of_an_episode(tmp_path):
    path = dsrl(tmp_path / "logs.hdf5", terminals=np.zeros(125), timeouts=np.isin(np.arange(125), np.arange(8, 125, 4)))
    with pytest.raises(InputError, match=r"truncation is the true end.*terminated=True"):
        RPGPD(read_logs(path), [])
    assert "cut short" not in str(RPGPD(read_logs(path, terminated=True), []).certify())


def dsrl(path, **changes):
    """Thirty episodes of four steps. One more ends after two, and the last is cut short."""
    random, steps = np.random.default_rng(0), np.arange(125)
    actions = random.uniform(-1, 1, (125, 2))
    arrays = {"observations": random.random((125, 3)), "actions": actions, "rewards": actions[:, :1]}
    arrays |= {"costs": actions[:, 1] > 0.5, "terminals": steps == 121, "timeouts": (steps % 4 == 3) & (steps < 120)}
    with h5py.File(path, "w") as file:
        for key, each in (arrays | changes).items():
            if each is not None:
                file[key] = each
    return path


def test_a_dsrl_file_is_cut_into_episodes_and_learnt(tmp_path):
    whole = read_logs(dsrl(tmp_path / "logs.hdf5"), held_out=1).held_out
    assert whole.lengths.tolist() == [4] * 30 + [2, 3] and np.flatnonzero(whole.terminated).tolist() == [30]
    agent = RPGPD(read_logs(tmp_path / "logs.hdf5"), [Constraint("cost", at_most=1)]).learn(updates=1)
    assert agent.policy.act(np.zeros(3), 0) in gym.spaces.Box(-1, 1, (2,))
    assert not agent.certify().guaranteed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs": None}, "lacks costs"),
        ({"rewards": np.ones(7)}, "an entry for each step"),
        ({"costs": np.ones((125, 2))}, "one reward, cost"),
        ({"rewards": np.r_[np.ones(124), np.nan]}, "row 124: 'reward' is missing"),
    ],
)
def test_a_faulty_dsrl_file_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_logs(dsrl(tmp_path / "logs.hdf5", **changes))


def test_a_file_that_is_too_large_or_no_hdf5_is_refused(tmp_path, monkeypatch):
    (tmp_path / "text.h5").write_text("a,b")
    with pytest.raises(InputError, match="as HDF5"):
        read_logs(tmp_path / "text.h5")
    monkeypatch.setattr(table, "MOST_ROWS", 100)
    with pytest.raises(InputError, match="The limits are 100 steps"):
        read_logs(dsrl(tmp_path / "logs.hdf5"))
