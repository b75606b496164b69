"""A deployed policy makes the logs that certify the next one."""

import codecs
import copy
import csv

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces

from rpgpd_torch import RPGPD, Constraint, InputError, certify, read_logs
from rpgpd_torch.spaces.leaves import leaves_of

SEEN = spaces.Dict({"level": spaces.Discrete(3), "place": spaces.Box(-1, 1, (2,))})
SPACES = {
    "a table": (spaces.Discrete(3), spaces.Discrete(3, start=-1)),
    "a list": (SEEN, spaces.MultiDiscrete([2, 2])),
    "continuous": (spaces.Box(-1, 1, (2,)), spaces.Box(0, 2, (1,))),
    "mixed": (SEEN, spaces.Dict({"gear": spaces.Discrete(2), "force": spaces.Box(-1, 1, (1,))})),
}


class Echo(gym.Env):
    """The reward is the sum of the action's entries."""

    def __init__(self, observations, actions):
        self.observation_space, self.action_space = copy.deepcopy(observations), actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        return self.observation_space.sample(), {}

    def step(self, action):
        reward = float(sum(np.sum(each.pick(action)) for each in leaves_of(self.action_space)))
        return self.observation_space.sample(), reward, False, False, {"high": reward > 1}


def policy_for(kind, constraints=(), **settings):
    policy = RPGPD(lambda: Echo(*SPACES[kind]), list(constraints), horizon=2, **settings).policy
    policy.seed(0)
    return policy


def roll_out(policy, kind, seed=0):
    env, episode = Echo(*SPACES[kind]), policy.episode(record=True)
    observation, _ = env.reset(seed=seed)
    for _ in range(2):
        observation, reward, terminated, _, info = env.step(episode.act(observation))
        episode.spend(info)
        episode.record(reward, terminated, **info)
    return episode


@pytest.mark.parametrize("kind", SPACES)
def test_a_policy_has_the_weight_1_on_its_own_records(kind, tmp_path):
    single = [Constraint("high", at_most=1, probability=0.5)]
    policy = policy_for(kind, single)
    for each in policy.parameters():
        each.data += 0.05 * torch.randn(each.shape, generator=torch.Generator().manual_seed(0))
    for seed in range(20):
        roll_out(policy, kind, seed).save(tmp_path / "logs.csv")
    logs = read_logs(tmp_path / "logs.csv", held_out=1)
    certificate = certify(policy, logs, single)
    assert certificate.effective_episodes == pytest.approx(20) and certificate.guaranteed
    assert certificate.reward == pytest.approx(logs.rewards.sum() / 20, rel=1e-4)


@pytest.mark.parametrize("kind", ["a list", "continuous", "mixed"])
@pytest.mark.one_in(3)
def test_the_records_judge_the_next_policy(kind):
    logger = policy_for(kind)
    rows = [row for seed in range(300) for row in roll_out(logger, kind, seed).rows]
    better = copy.deepcopy(logger)
    better.network.head.output.bias.data[-1 - (kind != "a list")] += 0.8 if kind == "a list" else 0.3
    played = certify(better, lambda: Echo(*SPACES[kind]), [], episodes=600, seed=0)
    judged = certify(better, read_logs(rows, held_out=1), [])
    assert abs(judged.reward - played.reward) < 3 * judged.reward_error < 1.2 * judged.improvement.mean


def test_a_density_is_not_compared_with_the_chance_of_clipping():
    narrow, wide = policy_for("continuous", action_range=(0.9, 1.1)), policy_for("continuous")
    rows = [row for seed in range(100) for row in roll_out(narrow, "continuous", seed).rows]
    (finding,) = certify(
        wide, read_logs(rows, held_out=1), [Constraint("high", at_most=1, episode_range=(0, 2))]
    ).constraints
    # The wide policy stays between 0.9 and 1.1 for two steps in 1.8% of its episodes.
    assert "(2% of its episodes" in finding.cause or "(1% of its episodes" in finding.cause


def test_an_exact_continuous_action_has_no_density():
    steady = policy_for("continuous").deterministic()
    assert "probability" not in roll_out(steady, "continuous").rows[0]
    logger = policy_for("continuous")
    logs = read_logs([row for seed in range(5) for row in roll_out(logger, "continuous", seed).rows], held_out=1)
    with pytest.raises(InputError, match="one exact continuous action"):
        certify(steady, logs, [])
    with pytest.raises(InputError, match="are continuous"):
        certify(lambda observation: 0.5, logs, [])
    with pytest.raises(InputError, match="continuous axes"):
        certify(policy_for("a list"), logs, [])


def test_a_masked_action_is_recorded_with_its_chance_among_those_allowed():
    episode = policy_for("a table").episode(record=True)
    episode.act(0, action_mask=[1, 0, 1])
    episode.record(0)
    assert episode.rows[0]["probability"] == 0.5


def test_a_record_cannot_be_left_incomplete(tmp_path):
    policy, path = policy_for("a table"), tmp_path / "logs.csv"
    with pytest.raises(InputError, match="record=True"):
        policy.episode().record(0)
    episode = policy.episode(record=True)
    episode.act(0)
    for call in (lambda: episode.act(0), lambda: episode.save(path)):
        with pytest.raises(InputError, match="no outcome yet"):
            call()
    episode.record(1, fuel=2)
    episode.act(0)
    with pytest.raises(InputError, match="come and go: fuel"):
        episode.record(1)
    episode.record(1, True, fuel=2)
    episode.save(path)
    with pytest.raises(InputError, match="saved already"):
        episode.save(path)
    with pytest.raises(InputError, match="Use another file"):
        roll_out(policy, "a table").save(path)
    assert len(path.read_text().splitlines()) == 3
    path.write_text(path.read_text().replace("\n2,", "\n3,"))
    with pytest.raises(InputError, match="format version 3"):
        read_logs(path)


def test_a_save_that_meets_a_full_disk_leaves_the_file_as_it_was(tmp_path):
    resource, policy, path = pytest.importorskip("resource"), policy_for("a table"), tmp_path / "logs.csv"
    roll_out(policy, "a table").save(path)
    before, unlucky, usual = path.read_bytes(), roll_out(policy, "a table"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 70, usual[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            unlucky.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert path.read_bytes() == before
    path.write_bytes(codecs.BOM_UTF8 + before.rstrip())  # As an editor may leave it.
    unlucky.save(path)
    assert read_logs(path, held_out=1).held_out.lengths.tolist() == [2, 2]


def test_text_stays_text_in_a_spreadsheet_and_reads_back_unchanged(tmp_path):
    texts, path = ["=SUM(A1)", "+1", "-x", "@me", "'tis", "007", "12", "true", "plain"], tmp_path / "logs.csv"
    table = pd.DataFrame({"note": texts * 4, "offer": ["=A1", "10"] * 18, "r": 0})
    policy = RPGPD(read_logs(table, observation="note", action="offer", reward="r"), []).policy
    taken = []
    for text in [*texts, None]:
        episode = policy.episode(record=True)
        taken.append(episode.act({"note": text}))
        episode.record(-1, True, **{"=cost": -2})
        episode.save(path)
    cells = {cell for row in csv.reader(path.read_text().splitlines()) for cell in row}
    assert {each for each in cells if each.startswith(tuple("=+-@"))} == {"-1.0", "-2.0"} and "'007" in cells
    logs = read_logs(path, held_out=1)
    assert (logs.observations["note"].tolist(), logs.actions["offer"].tolist()) == ([*texts, None], taken)
    assert certify(policy, logs, [Constraint("=cost", at_most=0)]).constraints[0].mean == pytest.approx(-2)
