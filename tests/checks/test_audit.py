"""What a certificate assumes of an environment: each habit gets the right result, or is named."""

import itertools
import random
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from pytest import approx
from scipy import stats

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.checks.order import depends_on_order
from rpgpd_torch.config.files import BUILT_IN
from rpgpd_torch.envs.wrappers import SeededWrapper, layers, members
from tests.envs import faults
from tests.envs.faults import RISK, Coin, Hidden, Oven, OwnGenerator, Warm, Wearing, budget
from tests.marks import slow_among
from tests.problems import built_in

pytestmark = pytest.mark.filterwarnings("error::rpgpd_torch.checks.findings.EnvironmentWarning")


def certify(env, episodes=400, horizon=1, **settings):
    return RPGPD(env, budget(), horizon=horizon, **settings).certify(episodes)


def covers(certificate, truth):
    (finding,) = certificate.constraints
    return finding.lower <= truth <= finding.upper


def bare(members):
    return lambda: SyncVectorEnv(members)


def wrapped(members):
    return lambda: RecordEpisodeStatistics(SyncVectorEnv(members))


@pytest.mark.parametrize("name", faults.SEEDED_IN_CONSTRUCTOR)
def test_a_generator_seeded_in_the_constructor_is_played_as_one_copy(name):
    with pytest.warns(UserWarning, match="one copy plays all episodes"):
        certificate = certify(faults.SEEDED_IN_CONSTRUCTOR[name])
    assert certificate.guaranteed and covers(certificate, RISK)
    assert "one copy plays all episodes" in str(certificate)


def test_twins_are_found_although_their_cost_never_shows():
    with pytest.warns(UserWarning, match=r"same random numbers \(env.parts.noise\)"):
        certify(partial(OwnGenerator, lambda: np.random.default_rng(3), risk=1e-9), 10)


@pytest.mark.parametrize(
    "settings", [{}, {"num_envs": 1}, pytest.param({"workers": 1}, marks=pytest.mark.slow)], ids=str
)
def test_such_a_copy_does_not_start_again_for_the_trial(settings):
    drawn = []

    class Logged(OwnGenerator):
        def draw(self):
            drawn.append(super().draw())
            return drawn[-1]

    with warnings.catch_warnings(action="ignore"):
        agent = RPGPD(lambda: Logged(lambda: random.Random(3)), budget(), horizon=1, **settings).learn(updates=3)
        trained = set(drawn)
        certificate = agent.certify(100)
    assert certificate.guaranteed
    assert len(trained) >= 96 and len(set(drawn) - trained) == 100


def test_a_later_process_would_start_it_again_so_it_has_no_guarantee(tmp_path):
    env = faults.SEEDED_IN_CONSTRUCTOR["generator"]
    assert RPGPD(env, budget(), horizon=1, num_envs=1, out=tmp_path).learn(updates=2).certify(50).guaranteed
    with pytest.warns(UserWarning, match="made again with the same random numbers"):
        assert not RPGPD.resume(tmp_path, env).certify(50).guaranteed


@pytest.mark.parametrize("make", [np.random.default_rng, lambda: np.random, Hidden], ids=["own", "global", "hidden"])
@pytest.mark.parametrize("risk", [0.003, 0.5])
@pytest.mark.parametrize("form", ["function", "instance", "vector"])
@pytest.mark.one_in(2)
def test_an_environment_that_ignores_its_seed_but_is_random_is_valid(make, risk, form, monkeypatch):
    monkeypatch.setattr(Hidden, "seeds", itertools.count(1))
    np.random.seed(0)
    seeds = itertools.count()
    env = partial(OwnGenerator, (lambda: make(next(seeds))) if make is np.random.default_rng else make, risk)
    certificate = certify({"function": env, "instance": env(), "vector": wrapped([env] * 3)}[form], 300)
    assert certificate.guaranteed and covers(certificate, risk)


@pytest.mark.parametrize(
    "env", [faults.SeedsItself, faults.FixedStart, bare([faults.SeedsItself] * 3), wrapped([faults.SeedsItself] * 3)]
)
def test_a_constant_seed_in_reset_voids_the_guarantee(env):
    with pytest.warns(UserWarning, match="every episode the same random numbers"):
        certificate = certify(env, 20)
    assert not certificate.guaranteed and not certificate.to_dict()["guaranteed"]
    assert "not guaranteed" in str(certificate).splitlines()[0] and "confidence" not in str(certificate)


def test_a_fixed_map_beside_seeded_noise_is_no_fault():
    assert certify(faults.FixedMap, 20).guaranteed


@pytest.mark.parametrize(
    ("env", "settings"),
    [(Oven, {}), (bare([Oven] * 3), {}), pytest.param(Oven, {"workers": 2}, marks=pytest.mark.slow)],
)
def test_one_simulator_for_all_copies_is_played_one_episode_at_a_time(env, settings):
    with pytest.warns(UserWarning, match="one episode is played at a time"):
        certificate = certify(env, horizon=5, **settings)
    assert certificate.guaranteed and covers(certificate, stats.binom.sf(3, 5, 0.5))


def test_one_simulator_is_found_under_global_noise():
    class Draughty(Oven):
        def step(self, burn):
            return super().step(int(burn and np.random.random() < 0.9))

    np.random.seed(0)
    with pytest.warns(UserWarning, match="one episode is played at a time"):
        assert covers(certify(Draughty, horizon=5), stats.binom.sf(3, 5, 0.45))


def test_interference_that_only_many_copies_show_is_found_in_the_trial():
    class Large(Oven):
        limit = 30

    with pytest.warns(UserWarning, match="one episode is played at a time"):
        certificate = certify(Large, 128, horizon=5, features="mlp")
    assert certificate.guaranteed and certificate.constraints[0].mean == 0
    # A table plays one episode after another anyway.
    assert certify(Large, 128, horizon=5).constraints[0].mean == 0


def test_a_simulator_that_a_second_copy_breaks_is_played_alone():
    class Client(Coin):
        latest = None

        def __init__(self):
            super().__init__()
            Client.latest = self

        def draw(self):
            assert Client.latest is self, "another client has taken the connection"
            return super().draw()

    with pytest.warns(UserWarning, match="one episode is played at a time"):
        assert certify(Client).constraints[0].mean == approx(RISK, abs=0.04)


@pytest.mark.parametrize(
    ("env", "horizon", "message"),
    [
        (Warm, 1, "State outlives reset"),
        (Warm(), 1, "State outlives reset"),
        (wrapped([Warm] * 2), 1, "State outlives reset"),
        (partial(Wearing, 5), 1, "State outlives reset"),
        (partial(Wearing, 300), 1, "State outlives reset"),
        (faults.Recorded, 1, "Reset all of it, such as row"),
        (faults.Recorded(), 1, "Reset all of it, such as row"),
        (Wearing(300), 1, "State outlives reset"),
        (wrapped([partial(Wearing, 100)] * 2), 1, "State outlives reset"),
        (partial(OwnGenerator, lambda: Hidden(3), 0.5), 1, "State outlives reset"),
        (bare([faults.SEEDED_IN_CONSTRUCTOR["generator"]] * 3), 1, "repeat each other's random numbers"),
        (wrapped([faults.SEEDED_IN_CONSTRUCTOR["generator"]] * 3), 1, "repeat each other's random numbers"),
        (wrapped([Oven] * 3), 5, "changes with the actions in its other copies"),
    ],
)
@pytest.mark.one_in(2)
def test_what_no_way_of_playing_mends_voids_the_guarantee(env, horizon, message):
    with pytest.warns(UserWarning, match=message):
        certificate = certify(env, horizon=horizon)
    assert not certificate.guaranteed and message in str(certificate)


@pytest.mark.parametrize("period", [2, 16])
def test_copies_that_differ_void_the_guarantee(period):
    made = itertools.count(1)
    with pytest.warns(UserWarning, match="copies of the environment differ"):
        assert not certify(lambda: Coin(risk=float(next(made) % period == 0))).guaranteed


def test_members_that_repeat_each_other_unseen_count_as_one_sample():
    certificate = certify(wrapped([partial(OwnGenerator, lambda: Hidden(3))] * 8))
    assert certificate.guaranteed and certificate.subject["episodes_per_sample"] == 8 and covers(certificate, RISK)


def test_wear_in_training_is_found_although_the_trial_has_new_copies():
    agent = RPGPD(partial(Wearing, 100), budget(), horizon=1, num_envs=4)
    with pytest.warns(UserWarning, match="State outlives reset"):
        agent.learn(updates=20)
    assert not agent.certify(40).guaranteed


def test_a_counter_that_changes_no_episode_is_no_fault():
    class Logging(Coin):
        episodes = 0

        def step(self, action):
            self.episodes += 1
            *outcome, info = super().step(action)
            return *outcome, {**info, "episode": self.episodes}

    assert certify(Logging, 100) == certify(Coin, 100)


def test_a_counter_is_not_blamed_for_jitter_that_goes_on_while_it_is_held():
    class Jittery(Coin):
        steps, noise = 0, Hidden()

        def step(self, action):
            self.steps += 1
            self.renders = self.steps % 4 == 0
            seen, reward, *others = super().step(action)
            return seen, reward + 1e-4 * self.noise.random(), *others

    for env in (Jittery, wrapped([Jittery] * 2)):
        certificate = certify(env, 100)
        assert certificate.guaranteed and "not all randomness follows" in certificate.notes[0]


def test_a_constant_seed_for_the_generator_of_a_gpu_is_seen(monkeypatch):
    """A generator on the CPU stands in for it. The environment reaches it through PyTorch alone."""
    monkeypatch.setattr(torch.cuda, "default_generators", (torch.Generator(),))

    class OnTheGpu(Coin):
        def reset(self, **options):
            torch.cuda.default_generators[0].manual_seed(7)
            return 0, {}

        def draw(self):
            return float(torch.rand((), generator=torch.cuda.default_generators[0]))

    with pytest.warns(UserWarning, match=r"same random numbers \(torch.cuda.0\)"):
        assert not certify(OnTheGpu, 10).guaranteed


@pytest.mark.parametrize("copies", [0, pytest.param(5, marks=pytest.mark.slow)])
def test_every_step_is_reported_and_trainings_checks_are_in_proportion(copies, tmp_path):
    steps, spent = [], []

    class Counted(Coin):
        def step(self, action):
            steps.append(1)
            spent.append(float(action))
            return 0, 0.0, self.draw() < 0.002, False, {"cost": float(action)}

    env = wrapped([Counted] * copies) if copies else Counted
    agent = RPGPD(env, budget(most=200), horizon=200, episodes_per_update=4, out=tmp_path)
    agent.learn(steps=4000 * max(copies, 1))
    summary = agent.summary()
    assert 0 < summary["check_steps"] < 0.11 * summary["steps"] and bool(summary["idle_steps"]) == bool(copies)
    if not copies:
        assert summary["training"]["cost"]["total"] + summary["check_totals"]["cost"] == approx(sum(spent))
    agent.certify(10)
    summary = RPGPD.resume(tmp_path, env).summary()
    reported = sum(summary[each] for each in ("steps", "check_steps", "idle_steps", "trial_steps"))
    # A vector environment's step in which a member is only reset counts too.
    assert len(steps) <= reported <= len(steps) * (1.01 if copies else 1)


def test_the_checks_cost_a_few_episodes():
    resets = []

    class Counted(Coin):
        def reset(self, **options):
            resets.append(1)
            return super().reset(**options)

    agent = RPGPD(Counted, budget(), horizon=1)
    agent.certify(1000)
    first = len(resets) - 1000
    agent.certify(1000)
    assert len(resets) - 2000 - first <= 15 and first <= 40


def test_the_test_of_order_finds_drift_and_likeness_and_little_else():
    random = np.random.default_rng(0)
    independent = [random.random(2000) < risk for risk in (0.002, 0.02, 0.5) for _ in range(60)]
    assert not any(depends_on_order(each, may_alternate=False) for each in independent)
    drifting, paired = random.random(2000) < np.linspace(0.05, 0.2, 2000), independent[-1].repeat(2)
    assert depends_on_order(drifting, may_alternate=True) and depends_on_order(paired, may_alternate=True)
    alternating = np.arange(2000) % 2
    assert depends_on_order(alternating, may_alternate=False) and not depends_on_order(alternating, may_alternate=True)


SIMULATED = [each.stem for each in sorted(BUILT_IN.glob("*.yaml")) if each.stem != "digits"]
LONG = "ant", "half-cheetah", "swimmer", "walker"


@pytest.mark.parametrize("name", slow_among(SIMULATED, *LONG))
@pytest.mark.one_in(2)
def test_no_built_in_config_raises_an_alarm(name):
    problem = built_in(name)
    if problem.env is None:
        problem = built_in(name, "features=mlp")
    with problem.in_use():
        pass
    findings = problem.audit.findings
    assert (findings.seeded, findings.notes, findings.doubts, problem.source.width) == (True, [], [], 128)


@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
@pytest.mark.one_in(3)
def test_gymnasiums_own_vector_environments_raise_no_alarm(mode):
    pushes = Constraint("pushes", at_most=10, signal=lambda step: step.action, episode_range=(0, 20))
    certificate = RPGPD(lambda: gym.make_vec("CartPole-v1", 3, mode), [pushes], horizon=20, width=8).certify(90)
    assert certificate.guaranteed and all("independent_copies" in each for each in certificate.notes)
    assert certificate.subject["episodes_per_sample"] == (3 if mode == "vector_entry_point" else 1)
    assert certificate.constraints[0].mean == approx(certificate.reward / 2, abs=0.6)


def test_the_checks_wrapper_hides_neither_layers_nor_members():
    env = gym.make_vec("CartPole-v1", 2, vectorization_mode="sync")
    wrapped = SeededWrapper(env, list)
    assert layers(wrapped)[-1] is env and members(wrapped) == env.envs
