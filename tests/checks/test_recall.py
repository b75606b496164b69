"""A controller plays one episode at a time, and is judged by what it does, not by what it stores."""

import dis
import itertools
import random
import warnings
from collections import deque
from functools import lru_cache, partial

import gymnasium as gym
import numpy as np
import pytest
import torch

from rpgpd_torch import RPGPD, Constraint, certify
from scripts.stand_ins import LIMIT, MEAN, Batched, Physics
from tests.certification.test_controllers import ENVIRONMENTS, STEPS, Coins, Twice, budget, judged, make_twice, on_heads
from tests.envs.faults import Hidden, Oven

LATCH = {"calls": 0}


def with_global_memory(observation, stage):
    LATCH["calls"] = 1 + LATCH["calls"] * (stage > 0)
    return int(LATCH["calls"] <= 2)


def with_an_attribute(observation, stage):
    with_an_attribute.calls = with_an_attribute.calls + 1 if stage else 1
    return int(with_an_attribute.calls <= 2)


@pytest.mark.parametrize("env", ["function", "vector"])
@pytest.mark.parametrize("controller", [with_global_memory, with_an_attribute])
def test_state_that_is_cleared_at_stage_0_gives_the_true_total_and_a_guarantee(controller, env):
    certificate = judged(controller, env=ENVIRONMENTS[env], episodes=10)
    assert (certificate.constraints[0].mean, certificate.guaranteed) == (2, True)


def by_calls(rule):
    calls = itertools.count()
    return lambda observation: int(rule(next(calls)))


def by_the_last_observation():
    seen = deque([0], 1)
    return lambda observation: (seen[0], seen.append(observation))[0]


class HalfReset:
    """Forgets to clear its wear."""

    wear = 0

    def reset(self):
        self.stage = 0

    def __call__(self, observation):
        self.wear += 1
        return int(self.wear > 100)


class Wearing(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("wear", torch.zeros(()))

    def forward(self, observation):
        return int(self.wear.add_(1) > 100)


def tiring(draw):
    return by_calls(lambda call: draw() < min(call / 400, 0.9))


LEAKS = {
    "first episode": make_twice,
    "wear": partial(by_calls, lambda call: call > 100),
    "a spell": partial(by_calls, lambda call: 100 < call < 200),
    "every third": partial(by_calls, lambda call: call % 3 == 0),
    "every 37th": partial(by_calls, lambda call: call % 37 == 0),
    "never in step": partial(by_calls, lambda call: call * 0.2718281 % 1 < 0.5),
    "last observation": by_the_last_observation,
    "half a reset": HalfReset,
    "buffer": Wearing,
    "iterator": lambda: partial(lambda turns, _: next(turns), itertools.cycle([0, 0, 1])),
    "random, and tiring": lambda: tiring(np.random.default_rng(0).random),
    "hidden generator, and tiring": lambda: tiring(Hidden(0).random),
}


@pytest.mark.parametrize("name", LEAKS)
@pytest.mark.one_in(6)
def test_actions_that_depend_on_earlier_episodes_void_the_guarantee(name):
    (doubt,) = judged(LEAKS[name](), episodes=100).doubts
    assert "keeps state from one episode to the next" in doubt


@pytest.mark.parametrize("env", ["function", "vector"])
@pytest.mark.one_in(2)
def test_a_baseline_with_such_memory_puts_only_the_gain_in_doubt(env):
    certificate = judged(on_heads, env=ENVIRONMENTS[env], baseline=LEAKS["wear"](), reward_range=(0, 8), episodes=60)
    assert (certificate.guaranteed, certificate.improvement.method) == (True, "approximate")


class Evaluating(torch.nn.Module):
    def forward(self, observation):
        self.eval()
        return observation


def logging():
    seen = []
    return lambda observation: seen.append(observation) or observation


@pytest.mark.parametrize("controller", [Evaluating(), logging(), lru_cache(on_heads)], ids=["eval", "log", "cache"])
@pytest.mark.one_in(2)
def test_state_that_changes_no_action_is_no_fault(controller):
    certificate = judged(controller, episodes=10)
    assert certificate.guaranteed and certificate.constraints == judged(on_heads, episodes=10).constraints


class Draughty(Coins):
    """Draws from the global generator between a controller's calls."""

    def step(self, action):
        np.random.random()
        return super().step(action)


@pytest.mark.parametrize(
    ("draw", "chance", "env"),
    [
        (np.random.random, 0.3, Draughty),
        (random.random, 0.3, Coins),
        (lambda: torch.rand(()), 0.3, Coins),
        (Hidden(0).random, 0.3, Coins),
        (Hidden(0).random, 0.01, Coins),
    ],
)
@pytest.mark.one_in(2)
def test_a_random_controller_keeps_its_guarantee_even_if_its_generator_is_hidden(draw, chance, env):
    np.random.seed(0), random.seed(0), torch.manual_seed(0)
    certificate = judged(lambda _: int(draw() < chance), env=env, episodes=100)
    (finding,) = certificate.constraints
    assert certificate.guaranteed and finding.lower <= STEPS * chance <= finding.upper


def test_a_generator_that_is_copied_for_each_episode_voids_the_guarantee():
    class Tosses:
        def __init__(self):
            self.bits = np.random.PCG64(0)

        def __call__(self, observation):
            return self.bits.random_raw() % 2

    assert "every episode gets the same numbers" in judged(Tosses(), episodes=30).doubts[0]


def test_copies_are_named_where_they_matter_and_share_large_data():
    class Table:
        def __init__(self):
            self.rows = rows

        def __call__(self, observation):
            assert self.rows is rows
            return observation

    rows = [[0] * 100] * 100
    assert "fresh copy" in judged(Twice(), episodes=6).notes[0] and not judged(Table(), episodes=6).notes


def test_a_controller_that_looks_into_the_simulator_is_replayed_there():
    env, leak = Coins(), LEAKS["every third"]()
    assert judged(lambda _: env.coin, env=env, episodes=20) == judged(lambda seen: seen, episodes=20)
    assert not judged(lambda seen: env.coin * leak(seen), env=env, episodes=20).guaranteed


def test_no_check_of_a_controller_reads_its_bytecode(monkeypatch):
    monkeypatch.delattr(dis, "get_instructions")
    cost = [Constraint("cost", at_most=3, episode_range=(0, STEPS))]
    monkeypatch.setattr("rpgpd_torch.checks.replays.building_up", lambda *_: [])  # This is of the environment.
    assert certify(Twice(), Coins, cost, horizon=STEPS, episodes=10, baseline=on_heads).guaranteed


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("faults", [{"storms": 0.25}, {"stagger": "half"}])
@pytest.mark.one_in(2)
def test_in_a_batched_simulator_a_controller_plays_one_whole_episode_of_each_reset(faults):
    cost = [Constraint("cost", at_most=3, episode_range=(0, LIMIT))]
    certificate = certify(lambda _: [0.0], Batched(Physics(8, **faults)), cost, horizon=LIMIT, episodes=100, seed=0)
    assert certificate.guaranteed and certificate.subject["episodes_per_sample"] == 1
    assert certificate.reward == pytest.approx(MEAN / 0.3, abs=0.5)


def test_a_baseline_plays_one_copy_of_the_resets_that_the_policy_plays_whole():
    class Tide(Batched):
        """One draw for each reset is the reward of all its steps."""

        def reset(self, *, seed=None, options=None):
            self.tide = np.random.default_rng(seed).random()
            return super().reset(seed=seed)

        def step(self, actions):
            seen, rewards, ended, _, info = super().step(actions)
            return seen, rewards * self.tide, ended & False, self.physics.clock < 0, info

    agent = RPGPD(Tide(Physics(8)), [], horizon=2, baseline=lambda _: [0.0], width=8, actor_width=8)
    certificate = agent.certify(80)
    assert certificate.improvement.mean == pytest.approx(0, abs=1e-9) and certificate.reward_error > 0.05


def test_the_checks_that_a_baseline_plays_tell_its_state_from_a_shared_simulator():
    def trained(env):
        return RPGPD(env, budget(3), horizon=STEPS, baseline=with_an_attribute, overspend=0.1).learn(episodes=5)

    class Small(Oven):
        limit = 2

    with warnings.catch_warnings(record=True, action="always") as said:
        for env in (Coins, gym.vector.SyncVectorEnv([Coins] * 2), Small):
            said.clear()
            trained(env)
            assert any("played at a time" in str(each.message) for each in said) == (env is Small)


class Echo:
    last = 0

    def __call__(self, observation):
        action, self.last = self.last, observation
        return action


@pytest.mark.parametrize(
    ("baseline", "history", "is_named"),
    [
        (Echo(), 1, True),
        (Echo, 1, True),
        (Echo(), 2, False),
        (Twice(), 1, False),
        (logging(), 1, False),
        (lambda _: np.random.randint(2), 1, False),
        (partial(lambda draw, _: int(draw() < 0.5), Hidden(0).random), 1, False),
    ],
)
@pytest.mark.one_in(3)
def test_a_baseline_that_remembers_what_the_policy_cannot_see_names_history(baseline, history, is_named):
    agent = RPGPD(Coins, budget(2), horizon=STEPS, baseline=baseline, history=history)
    with warnings.catch_warnings(record=True, action="always") as said:
        agent.learn(episodes=100, callback=lambda metrics: metrics.stop())
    assert any("history=k" in str(each.message) for each in said) == is_named
    assert ("history=k" in str(agent.certify(10))) == is_named


def test_a_horizon_beyond_memory_is_refused_at_once():
    with pytest.raises(ValueError, match="Lower the horizon"):
        judged(on_heads, horizon=10**12)


def test_an_action_one_rounding_beyond_its_bound_is_that_bound():
    class Valve(Coins):
        action_space = gym.spaces.Box(-1, 0.2, (1,))

        def step(self, action):
            return 0, float(action[0]), True, False, {"cost": 0.0}

    beyond = np.nextafter(np.float32([0.2]), 1)
    assert judged(lambda _: beyond, env=Valve, episodes=2).reward == np.float32(0.2)
