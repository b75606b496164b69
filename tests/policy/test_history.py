"""A policy that remembers sees the same window wherever it plays, and in the replay."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, flatten
from pytest import approx
from torch import nn

from rpgpd_torch import RPGPD, Constraint, InputError, certify, load_policy, read_logs
from rpgpd_torch.policy.policy import policy_hash
from tests.envs.test_vector_rollout import Countdowns
from tests.policy.test_deployed import exported

COST = Constraint("cost", at_most=9, episode_range=(0, 8))
MIXED = Dict(gear=Discrete(3, start=2), push=Box(1, 5, (2,)))


class Recall(gym.Env):
    """Pays for naming the sign of the last observation but one. It reuses its array, and may end at any step."""

    observation_space = Box(-1, 1, (2,))

    def __init__(self, actions=None):
        self.action_space, self.seen = actions or Discrete(2), np.zeros(2, np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen[:], self.before = self.np_random.uniform(-1, 1, 2), 0
        return self.seen, {}

    def step(self, action):
        named, before, self.before = flatten(self.action_space, action)[1], self.before, self.seen[0]
        self.seen[:] = self.np_random.uniform(-1, 1, 2)
        return self.seen, float(named * np.sign(before)), self.np_random.random() < 0.1, False, {"cost": float(named)}


def scrambled(env, constraints=(COST,), **settings):
    """Return an agent whose actions depend much on all of its inputs."""
    agent = RPGPD(env, constraints, horizon=6, history=3, device="cpu", **settings)
    agent._run.algorithm.actor.head.output.weight.data.normal_(0, 0.3, generator=torch.Generator().manual_seed(0))
    return agent


def chances_in(played, policy):
    """Ask the policy about each step, with the history that a user would give."""
    seen, done, stages = played.observations, played.actions.tolist(), played.stages.tolist()
    pasts = [list(zip(seen[at - stage : at], done[at - stage : at], strict=True)) for at, stage in enumerate(stages)]
    return torch.cat([policy.probs([x], at, history=[past]) for x, at, past in zip(seen, stages, pasts, strict=True)])


@pytest.mark.parametrize(
    "env",
    [
        Recall,
        lambda: gym.vector.SyncVectorEnv([Recall] * 3),
        *(partial(Countdowns, mode, like) for mode in ("NextStep", "SameStep") for like in (None, torch.zeros(0))),
    ],
)
def test_players_and_the_replay_make_the_windows_that_a_user_would(env):
    agent = scrambled(env, [Constraint("cost", at_most=99)], stationary=True)
    loop, policy = agent._run.algorithm, agent.policy
    loop.actor.head.output.weight.data *= 1e6
    played = loop.collector.roll_out(40)
    chances = chances_in(played, policy)
    assert played.actions.tolist() == chances.argmax(1).tolist()
    loop.replay.store(rescale=False)
    stored, steps = loop.replay.steps, loop.replay.latest(10_000)
    assert stored.codes.shape[1:] == (2,) and stored.spending.shape[1] == 0
    logits = policy.network.head(policy.network.encoder(steps.codes), steps.stages, steps.spending, steps.codes, None)
    assert logits[steps.weights > 0].softmax(1) == approx(chances, abs=1e-5)


@pytest.mark.parametrize("suffix", ["pt2", pytest.param("onnx", marks=pytest.mark.slow)])
def test_an_episode_an_export_and_a_trial_keep_the_same_history(suffix, tmp_path):
    make, trial = partial(Recall, MIXED), []
    scrambled(make, stationary=True).policy.deterministic().save(tmp_path / "kept.safetensors")
    policy, env = load_policy(tmp_path / "kept.safetensors"), make()
    facts, run = exported(policy, tmp_path / f"policy.{suffix}")
    assert facts["inputs"] == ["observation", "past_actions", "past_steps"] and facts["history"] == 3
    # What stands in the places from before the episode is ignored.
    episode, seen, window, done = policy.episode(), env.reset(seed=1)[0], [[7, 7]] * 2, [[2, 9, 9]] * 2
    for stage in range(5):
        action, window = episode.act(seen), [*window[-2:], seen.tolist()]
        chances, mean, _ = run([np.float32([window]), np.float64([done[-2:]]), np.int64([stage])])
        assert [2 + chances.argmax(), *mean[0].clip(1, 5)] == approx([action["gear"], *action["push"]], abs=1e-4)
        done, seen = [*done, [action["gear"], *action["push"]]], env.step(action)[0]
    pushes = Constraint("pushes", at_most=99, signal=lambda step: trial.append(step) or step.action["push"][0])
    gain = certify(policy, make, [pushes], episodes=20, baseline=policy, seed=0).improvement
    assert gain.mean == approx(0, abs=1e-4) and np.ptp([each.action["push"][0] for each in trial]) > 0.1


@pytest.mark.parametrize(
    ("stage", "history", "message"),
    [
        (0, None, r"policy.episode\(\)"),
        (2, [([0, 0], 1)], "needs the last 2 steps, found 1"),
        (1, [([0, 0], 5)], "an action in the history is outside"),
        (1, [0.5], "pairs"),
    ],
)
def test_a_history_that_is_missing_or_wrong_is_refused(stage, history, message):
    with pytest.raises(InputError, match=message):
        scrambled(Recall).policy.act([0, 0], stage, history=history)


@pytest.mark.brisk
@pytest.mark.slow
def test_it_learns_what_no_policy_without_memory_can():
    found = RPGPD(Recall, [COST], horizon=6, history=2, episodes_per_update=20).learn(steps=4000).certify(500)
    # Without memory the return is 0, and with it at most 1.84.
    assert found.reward > 1.4


@pytest.mark.parametrize("features", [None, "mlp", lambda: nn.Linear(2, 4), lambda: nn.Tanh()])
@pytest.mark.one_in(4)
def test_it_resumes_exactly_and_can_be_started_from(features, tmp_path):
    limit = Constraint("cost", at_most=2, probability=0.8)
    new = partial(RPGPD, Recall, [limit], horizon=6, history=3, features=features, episodes_per_update=10)
    own = {"features": features} if callable(features) else {}
    new(out=tmp_path).learn(updates=2)
    resumed = RPGPD.resume(tmp_path, **own).learn(updates=2)
    assert policy_hash(resumed.policy) == policy_hash(new().learn(updates=2).learn(updates=2).policy)
    later = RPGPD(Recall, [COST], start_from=tmp_path, horizon=8, **own).learn(updates=1)
    assert later.policy.history == 3


def test_its_own_records_weigh_each_episode_by_one():
    policy, env, rows = scrambled(Recall).policy, Recall(), []
    for seed in range(30):
        episode, seen, ended = policy.episode(record=True), env.reset(seed=seed)[0], False
        while not ended and episode.stage < 6:
            seen, reward, ended, _, info = env.step(episode.act(seen))
            episode.record(reward, ended, **info)
        rows += episode.rows
    logs = read_logs(pytest.importorskip("pandas").DataFrame(rows))
    found = certify(policy, logs, [COST])
    assert found.effective_episodes == approx(found.episodes, rel=1e-4)


def test_a_finite_problem_gets_a_network_and_no_exact_figures():
    falls = Constraint("falls", at_most=0.5, signal=lambda step: step.terminated)
    agent = RPGPD("FrozenLake-v1", [falls], horizon=5, history=2).learn(updates=1)
    assert agent.exact() is None and certify(agent.policy, "FrozenLake-v1", [falls], episodes=20).episodes == 20
    with pytest.raises(InputError, match="need a network"):
        RPGPD("FrozenLake-v1", [falls], history=2, features="one_hot")
