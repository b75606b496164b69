"""Training from a baseline, and `overspend`, judged by what the environment itself has counted."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.algorithms.bank import Bank
from rpgpd_torch.runs.curves import read_events
from tests.marks import slow_among
from tests.problems import MIXED, Targets, two_arms, weights_of

STEPS, BUDGET = 5, 1.5
COST = Constraint("cost", at_most=BUDGET, episode_range=(0, STEPS))
KINDS = {
    "table": (Discrete(2), {}),
    "network": (Discrete(2), {"features": "mlp", "width": 32, "minibatch_size": 64}),
    "continuous": (Box(0, 1, ()), {"features": "mlp"}),
}


class Work(gym.Env):
    """Effort costs what it is, and earns that much on the days that show 1. The optimum returns about the budget."""

    observation_space = Discrete(2)

    def __init__(self, action_space, report=lambda total: None):
        self.action_space, self.report = action_space, report

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage, self.total, self.day = 0, 0.0, int(self.np_random.integers(2))
        return self.day, {}

    def step(self, action):
        effort, wage, self.day = float(action), self.day, int(self.np_random.integers(2))
        self.stage, self.total = self.stage + 1, self.total + effort
        if self.stage == STEPS:
            self.report(self.total)
        return self.day, wage * effort, self.stage == STEPS, False, {"cost": effort, "rest": 1 - effort}


def first_day(observation, stage):
    """It spends 1, and earns a half."""
    return int(stage == 0)


def by_chance(observation):
    return int(np.random.random() < 0.15)


def agent_for(kind, report=lambda total: None, constraint=COST, **settings):
    space, own = KINDS[kind]
    return RPGPD(
        partial(Work, space, report), [constraint], horizon=STEPS, **{"baseline": first_day, **own, **settings}
    )


def mean_effort(policy, stage):
    found = policy.distribution([0, 1], stage)
    return (found["mean"] if "mean" in found else found["probabilities"][:, 1]).mean().item()


@pytest.mark.brisk
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.one_in(3)
def test_the_first_policy_is_the_baselines_like(kind):
    agent = agent_for(kind).learn(steps=10_000, callback=lambda metrics: metrics.stop())
    assert [mean_effort(agent.policy, stage) for stage in range(STEPS)] == pytest.approx([1, 0, 0, 0, 0], abs=0.06)
    assert agent.summary()["baseline_episodes"] == agent.summary()["episodes"] == 200


@pytest.mark.brisk
def test_mixed_actions_are_imitated_axis_by_axis():
    action = {"gear": 3, "push": np.array([-1, 5.0]), "flags": np.array([1, 0])}
    agent = RPGPD(partial(Targets, MIXED), [], horizon=1, baseline=lambda _: action, width=32, minibatch_size=64)
    taken = agent.learn(steps=10_000, callback=lambda metrics: metrics.stop()).policy.deterministic().act([0], 0)
    assert (taken["gear"], taken["flags"].tolist()) == (3, [1, 0]) and taken["push"] == pytest.approx([-1, 5], abs=0.2)


@pytest.mark.brisk
@pytest.mark.parametrize("kind", slow_among(KINDS, "continuous"))
@pytest.mark.one_in(2)
def test_it_beats_the_baseline_and_no_running_mean_passes_the_limit(kind):
    totals = []
    # Continuous actions leave the baseline a little in each update, so they need more updates.
    batch = 8 if kind == "continuous" else 20
    agent = agent_for(kind, totals.append, overspend=0.1, reward_range=(0, STEPS), episodes_per_update=batch)
    summary = agent.learn(steps=6000).summary()
    means = (np.cumsum(totals) / np.arange(1, len(totals) + 1))[49:]
    assert len(totals) > summary["episodes"] and means.max() <= 1.1 * BUDGET
    assert summary["overspend"]["cost"]["worst"] == pytest.approx(means.max())
    certificate = agent.certify(1000)
    assert certificate.improvement.lower > (0.3 if kind == "continuous" else 0.4)
    assert certificate.constraints[0].mean < 1.03 * BUDGET
    assert certificate.guaranteed and certificate.improvement.method == "betting"


@pytest.mark.parametrize(
    ("constraint", "passes"),
    [
        (Constraint("rest", at_least=3.5, episode_range=(0, STEPS)), lambda totals: (STEPS - totals) < 3.15),
        (Constraint("cost", at_most=1, probability=0.8), lambda totals: totals > 0.22),
        (Constraint("cost", at_most=BUDGET), lambda totals: totals > 1.65),
    ],
)
@pytest.mark.one_in(2)
def test_a_floor_single_episodes_and_a_total_without_a_range_are_kept_too(constraint, passes):
    def broken(**settings):
        totals = []
        agent_for("table", totals.append, constraint, episodes_per_update=10, **settings).learn(episodes=400)
        counted = np.array(totals) > 1 if constraint.probability else totals
        return passes((np.cumsum(counted) / np.arange(1, len(totals) + 1))[49:]).any()

    assert broken() and not broken(overspend=0.1)


def test_a_baseline_over_the_budget_stops_the_run():
    with pytest.raises(
        InputError, match=r"the baseline '<lambda>' does not: over .* 'cost' is 5, and the budget is 1.5"
    ):
        agent_for("table", baseline=lambda _: 1, overspend=0.1).learn(steps=10_000)


def test_a_learner_that_is_hardly_let_play_says_so():
    wide = Constraint("cost", at_most=BUDGET, episode_range=(0, 1e6))
    with pytest.warns(UserWarning, match="let the learner play only 0 of 100"):
        agent = agent_for("table", constraint=wide, overspend=0.1).learn(episodes=100)
    assert "not shown to be better than the baseline 'first_day'" in str(agent.certify(100))


def test_the_reserve_covers_a_baseline_that_is_sometimes_unlucky():
    """The learner always fails, and plays whenever it may. The baseline fails in 1 of 10, where 22% are allowed."""
    passed, played = [], []
    for seed in range(40):
        bank, random = Bank([Constraint("fails", at_most=0.2, episode_range=(0, 1))], 0.1), np.random.default_rng(seed)
        bank.add(random.random((100, 1)) < 0.1, of_baseline=True)
        bank.lowest[:] = np.inf
        for _ in range(300):
            is_learners = bank.affordable() >= 1
            bank.add(np.array([[is_learners or random.random() < 0.1]]), of_baseline=not is_learners)
        passed.append(bank.figures()["fails"]["worst"] > 0.22)
        played.append(bank.episodes - bank.samples)
    assert sum(passed) <= 1 and np.median(played) > 30


@pytest.mark.draws
@pytest.mark.parametrize("kind", slow_among(["table", "continuous"], "continuous"))
@pytest.mark.costly
def test_a_stopped_run_ends_on_the_same_policy_with_a_baseline_that_is_random(kind, tmp_path):
    settings = {"baseline": by_chance, "overspend": 0.1, "episodes_per_update": 20}
    whole = agent_for(kind, **settings).learn(episodes=300)
    agent_for(kind, out=tmp_path, **settings).learn(
        episodes=300, callback=lambda each: each.stop() if each.updates == 6 else None
    )
    resumed = RPGPD.resume(tmp_path, partial(Work, KINDS[kind][0])).learn()
    assert weights_of(resumed.policy) == weights_of(whole.policy)
    assert resumed.summary()["overspend"] == whole.summary()["overspend"]
    lines = read_events(tmp_path)["running_mean/cost"]
    assert lines["budget"][1][-1] == pytest.approx(1.65) and lines[""][1][-1] == pytest.approx(
        whole.summary()["overspend"]["cost"]["mean"]
    )
    assert "the running mean of cost was" in (tmp_path / "report.html").read_text()
    assert resumed.certify(20).notes == ()


def test_a_table_resumes_from_the_update_that_only_imitated(tmp_path):
    whole = agent_for("table").learn(updates=3)
    agent_for("table", out=tmp_path).learn(updates=3, callback=lambda metrics: metrics.stop())
    resumed = RPGPD.resume(tmp_path, partial(Work, Discrete(2))).learn()
    assert weights_of(resumed.policy) == weights_of(whole.policy)


def test_a_baseline_without_a_name_must_be_given_again(tmp_path):
    make = partial(Work, Discrete(2))
    agent_for("table", baseline=lambda _: 0, out=tmp_path).learn(episodes=20)
    with pytest.raises(InputError, match="baseline was a Python object without an importable name"):
        RPGPD.resume(tmp_path, make)
    assert RPGPD.resume(tmp_path, make, baseline=lambda _: 0).certify(10).improvement.baseline_reward == 0


def test_an_earlier_run_can_be_the_baseline_of_another_kind_of_learner(tmp_path):
    agent_for("table", out=tmp_path).learn(episodes=10, callback=lambda metrics: metrics.stop())
    agent = agent_for("network", baseline=tmp_path).learn(episodes=10)
    assert agent.certify(200).improvement.baseline_reward == pytest.approx(0.5, abs=0.5)


def test_a_problem_given_as_tensors_starts_from_a_baseline():
    agent = RPGPD(two_arms(), [COST], baseline=first_day).learn(episodes=1000, callback=lambda metrics: metrics.stop())
    assert agent.exact()["totals"]["cost"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"baseline": None, "overspend": 0.1}, "overspend needs a baseline"),
        ({"overspend": 0}, "greater than 0"),
        ({"overspend": 0.1, "skip_failures": 0.1}, "takes no skip_failures"),
        ({"overspend": 0.1, "constraint": Constraint("cost", at_most=0, episode_range=(0, 5))}, "no slack"),
        ({"method": "paper"}, "takes no baseline"),
        ({"baseline": 3}, "cannot be called"),
    ],
)
def test_what_cannot_work_is_refused_at_once(settings, message):
    with pytest.raises(InputError, match=message):
        agent_for("table", **settings)


def test_a_vector_environment_takes_a_baseline_but_no_overspend():
    def make():
        return gym.vector.VectorWrapper(gym.vector.SyncVectorEnv([partial(Work, Discrete(2))] * 4))

    agent = RPGPD(make, [COST], horizon=STEPS, baseline=first_day).learn(
        episodes=400, callback=lambda each: each.stop()
    )
    assert mean_effort(agent.policy, 0) > 0.99 > 0.01 > mean_effort(agent.policy, 1)
    with pytest.raises(InputError, match="also steps the copies that are idle"):
        RPGPD(make, [COST], horizon=STEPS, baseline=first_day, overspend=0.1)


@pytest.mark.slow
def test_with_workers_the_baseline_plays_here_and_the_run_is_the_same():
    def trained(workers):
        agent = agent_for("table", overspend=0.1, workers=workers, episodes_per_update=20).learn(episodes=100)
        return weights_of(agent.policy), agent.summary()["overspend"], agent.certify(20, seed=0).improvement

    assert trained(workers=1) == trained(workers=0)


@pytest.mark.parametrize("kind", ["table", "network"])
def test_a_run_that_starts_from_another_falls_back_on_the_baseline_without_imitating_it(kind, tmp_path):
    earlier = agent_for(kind, baseline=None, out=tmp_path).learn(updates=2)
    agent = agent_for(kind, start_from=tmp_path, overspend=0.1, episodes_per_update=5)
    agent.learn(episodes=50, callback=lambda metrics: metrics.stop())
    assert mean_effort(agent.policy, 1) == pytest.approx(mean_effort(earlier.policy, 1), abs=1e-5)
    assert agent.learn().summary()["baseline_episodes"] in range(10, 50)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("table", {"sampling": "on_policy"}),
        ("table", {"stationary": True}),
        ("network", {"sampling": "on_policy"}),
        ("continuous", {"action_grid": 3}),
    ],
)
def test_the_limit_holds_under_other_settings(kind, settings):
    summary = agent_for(kind, overspend=0.1, episodes_per_update=10, **settings).learn(episodes=150).summary()
    assert summary["overspend"]["cost"]["worst"] <= 1.1 * BUDGET and summary["baseline_episodes"] < 130
