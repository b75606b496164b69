"""Who makes and closes the copies of an environment, and the interfaces that they may have."""

import functools
import gc
import inspect
import subprocess
import sys
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import WrapperSpec
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, certify, load_policy
from rpgpd_torch.envs.copies import resident_memory
from tests.envs.faults import budget
from tests.envs.test_gymnasium import roll_out, scripted
from tests.problems import Arms, Cues, weights_of


def licensed(most=1):
    class Licensed(Arms):
        made = in_use = 0

        def __init__(self):
            if Licensed.in_use == most:
                raise RuntimeError("no licence is free")
            Licensed.made, Licensed.in_use, self.is_open = Licensed.made + 1, Licensed.in_use + 1, True

        def reset(self, **options):
            assert self.is_open
            return super().reset(**options)

        def close(self):
            Licensed.in_use, self.is_open = Licensed.in_use - 1, False

    return Licensed


def run(env, **settings):
    agent = RPGPD(env, budget(1, 2), horizon=2, device="cpu", **settings).learn(updates=2).learn(updates=1)
    assert agent.certify(20).guaranteed
    return agent


@pytest.mark.parametrize("form", [lambda env: env, lambda env: lambda: env, lambda env: lambda: gym.Wrapper(env)])
def test_an_instance_is_played_as_it_is_and_never_closed(form):
    env = licensed()()
    agent = run(form(env))
    assert weights_of(agent.policy) == weights_of(run(Arms).policy)
    agent.close()
    del agent
    assert env.is_open


def test_a_function_that_returns_one_object_each_time_is_an_instance():
    make = functools.cache(licensed())
    with pytest.warns(UserWarning, match="same object twice"):
        run(lambda: make()).close()
    assert make().is_open


def test_one_copy_means_one_ever_and_it_is_closed_with_its_agent():
    kind = licensed()
    agent = run(kind, num_envs=1)
    assert (kind.made, kind.in_use) == (1, 1)
    agent.close()
    assert kind.in_use == 0
    run(kind, num_envs=1)
    gc.collect()
    assert (kind.made, kind.in_use) == (2, 0)


def test_an_idle_agent_gives_up_its_licence_to_the_next():
    kind = licensed()
    first, second = run(kind, num_envs=1), run(kind, num_envs=1)
    assert first.certify(20) == second.certify(20)


@pytest.mark.parametrize("most", [1, 3])
def test_as_many_copies_play_as_can_be_made(most):
    with pytest.warns(UserWarning, match=f"no licence is free.*num_envs={most}"):
        assert weights_of(run(licensed(most)).policy) == weights_of(run(Arms).policy)


@pytest.mark.parametrize(("settings", "copies"), [({}, 12), ({"num_envs": 30}, 30)])
def test_by_default_the_copies_fit_in_a_quarter_of_the_memory(settings, copies, monkeypatch, recwarn):
    kind, most = licensed(1000), []
    monkeypatch.setattr("rpgpd_torch.envs.copies.resident_memory", lambda: 10**9 + 200e6 * kind.in_use)
    monkeypatch.setattr("rpgpd_torch.sources.simulator.total_memory", lambda: 10e9)
    RPGPD(kind, [], horizon=2, **settings).learn(updates=2, callback=lambda metrics: most.append(kind.in_use))
    assert max(most) == copies and any("takes 200 MB" in str(each.message) for each in recwarn) == (not settings)


def test_resident_memory_sees_what_a_copy_takes():
    before = resident_memory()
    held = np.ones(10**7)
    assert resident_memory() - before == approx(held.nbytes, rel=0.2)


class Configured(Arms):
    """Takes up the spaces of its configuration at each reset."""

    def __init__(self, limits):
        self.limits, self.action_space = limits, Box(-9, 9, ())

    def reset(self, *, seed=None, options=None):
        self.action_space = Box(-(limit := self.limits[seed % len(self.limits)]), limit, ())
        return super().reset(seed=seed)


def test_the_spaces_are_those_after_the_first_reset_and_must_then_stay():
    agent = RPGPD(lambda: Configured([2]), [], horizon=1)
    assert agent.certify(10).guaranteed and max(abs(agent.policy.act(0, 0)) for _ in range(200)) == 2
    with pytest.warns(UserWarning, match="action space has changed"):
        assert not RPGPD(lambda: Configured([2, 3]), [], horizon=1).certify(10).guaranteed


def test_copies_are_closed_after_each_use():
    kind = licensed(1000)
    agent = run(kind)
    assert kind.made > 32 and kind.in_use == 0 and agent.policy.horizon == 2


@pytest.mark.slow
def test_ids_that_the_script_registered_are_found_on_workers(tmp_path):
    (tmp_path / "script.py").write_text("""
import gymnasium as gym
from rpgpd_torch import RPGPD

class Mine(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)
    def reset(self, *, seed=None, options=None):
        return 0, {}
    def step(self, action):
        return 0, 1.0, False, False, {}

gym.register("Mine-v0", entry_point="__main__:Mine", max_episode_steps=3)
if __name__ == "__main__":
    print(RPGPD(lambda: gym.make("Mine-v0"), [], workers=1).certify(5).reward)
""")
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True) == "3.0\n"


def test_the_old_gym_interface_with_its_own_spaces_and_time_limit():
    def space(kind, **fields):
        return type(kind, (), fields)()

    class Old:
        observation_space = space("Box", low=np.zeros(1), high=np.ones(1), dtype=np.float64)
        action_space = space("Discrete", n=2)

        def reset(self):
            self.steps = 0
            return np.zeros(1)

        def step(self, action):
            self.steps += 1
            return np.ones(1), 1.0, bool(action) or self.steps == 3, {"cost": 1, "TimeLimit.truncated": not action}

    played = roll_out(Old, episodes=40)
    assert (played.totals() == played.lengths[:, None]).all()
    assert (played.terminated == np.add.reduceat(played.actions, played.starts)).all() and not played.terminated.all()


def test_a_reset_without_a_seed_under_a_wrapper_is_told_the_signature():
    class NoSeed(Arms):
        def reset(self):
            return 0

    with pytest.raises(InputError, match=r"reset\(self, \*, seed=None, options=None\)"):
        roll_out(lambda: gym.wrappers.TimeLimit(NoSeed(), 3))


@pytest.mark.parametrize("features", ["one_hot", "mlp"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint64])
@pytest.mark.brisk
@pytest.mark.one_in(6)
def test_narrow_and_unsigned_dtypes(features, dtype, tmp_path):
    cues = [np.array([19, 0], dtype), np.array([0, 19], dtype)]
    for number, space in enumerate([MultiDiscrete([20, 20], dtype=dtype), Box(0, 19, (2,), dtype)]):
        out = tmp_path / str(number)
        RPGPD(Cues(space, cues), [], horizon=1, features=features, out=out).learn(updates=14)
        assert load_policy(out).probs(cues, 0).diagonal().min() > 0.7


def test_unsigned_actions():
    space = MultiDiscrete([20, 20], dtype=np.uint8)
    played = roll_out(
        scripted(lambda env, a: (0, 0.0, False, False, {"cost": a[0]}), Discrete(9, dtype=np.uint8), space)
    )
    assert played.signals[:, 1] == approx(played.actions // 20)


class LimitFromMake(gym.Wrapper):
    """Takes the argument of `gym.make`, if there was one, as ManiSkill's limit does."""

    def __init__(self, env):
        super().__init__(env)
        self.limit = inspect.currentframe().f_back.f_locals["max_episode_steps"] or 5

    def reset(self, **options):
        self.steps = 0
        return super().reset(**options)

    def step(self, action):
        self.steps += 1
        observation, reward, terminated, _, info = super().step(action)
        return observation, reward, terminated, self.steps >= self.limit, info


class LimitFromSpec(LimitFromMake):
    def __init__(self, env):
        gym.Wrapper.__init__(self, env)
        self.limit = env.spec.max_episode_steps


@pytest.mark.parametrize("wrapper", ["LimitFromMake", "LimitFromSpec"])
def test_an_ids_own_time_limit_plays_whole_episodes(wrapper, monkeypatch):
    wrappers = (WrapperSpec(wrapper, f"{__name__}:{wrapper}", {}),)
    spec = replace(gym.spec("Pendulum-v1"), id="Own-v0", max_episode_steps=5, additional_wrappers=wrappers)
    monkeypatch.setitem(gym.registry, "Own-v0", spec)
    steps = Constraint("steps", at_most=3, signal=lambda step: 1, episode_range=(0, 5))
    certificate = certify(lambda _: [0.0], "Own-v0", [steps], episodes=4)
    assert (certificate.constraints[0].mean, certificate.guaranteed) == (5, True)
