import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, InputError, load_policy
from rpgpd_torch.tasks.lock import CombinationLock
from tests.problems import MIXED, Arms, Offers, Targets, two_arms, weights_of

COST, OFFERS = Constraint("cost", at_most=2), [[0.1, 0.5], [0.8, 0.2]]
EXTRA = Constraint("extra", at_most=3, signal="cost")
SINGLE = Constraint("single", at_most=3, signal="cost", probability=0.9)


class DearOffers(Offers):
    def step(self, action):
        *others, info = super().step(action)
        return *others, {"cost": 1.5 * info["cost"]}


def files_of(run):
    return {each: each.read_bytes() for each in Path(run).rglob("*") if each.is_file()}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("earlier")
    small = {"horizon": 5, "episodes_per_update": 8, "width": 16, "actor_width": 16, "minibatch_size": 16}
    RPGPD(Offers, [COST], out=root / "network", replay_ratio=8, **small).learn(updates=5)
    RPGPD(Offers, [COST, SINGLE], critic="mlp", out=root / "stable", replay_ratio=8, **small).learn(updates=3)
    RPGPD(Arms, [COST], horizon=5, out=root / "table").learn(updates=10)
    return root


@pytest.mark.parametrize(
    ("run", "env", "constraints", "keeps_data"),
    [
        ("network", Offers, [Constraint("cost", at_most=1)], True),
        ("network", Offers, [], True),
        ("network", Offers, [EXTRA, COST], False),
        ("network", Offers, [SINGLE, COST], False),
        ("network", DearOffers, [COST], False),
        ("network", Offers, [Constraint("cost", at_most=2, signal=lambda step: 2 * step.action)], False),
        ("stable", Offers, [SINGLE], True),
        ("stable", Offers, [EXTRA, SINGLE, COST], False),
        ("table", Arms, [Constraint("cost", at_most=1)], True),
        ("table", Arms, [SINGLE, COST], False),
    ],
)
@pytest.mark.one_in(2)
def test_a_run_begins_with_the_policy_and_keeps_what_applies(runs, run, env, constraints, keeps_data):
    before, earlier = files_of(runs / run), RPGPD.resume(runs / run)
    agent = RPGPD(env, constraints, start_from=runs / run)
    observations, totals = [0] if run == "table" else OFFERS, {"single": 1}
    torch.testing.assert_close(*(each.policy.probs(observations, 1, totals=totals) for each in (agent, earlier)))
    summary, old, new = agent.summary(), earlier._run.algorithm, agent._run.algorithm
    assert (summary["kept_data"], summary["steps"]) == (keeps_data, 0)
    assert bool(new.replay.counter.visits.any() if run == "table" else len(new.replay)) == keeps_data
    followed = old.dual.anchor if run == "table" else old.dual.multipliers
    prices = dict(zip(earlier.summary()["multipliers"], followed[0].tolist(), strict=True))
    assert summary["multipliers"] == {each.name: prices.get(each.name, 0) for each in constraints}
    if run == "network" and COST in constraints and SINGLE not in constraints:
        now, then = (each.critic.ensemble.heads.weight.unflatten(2, (-1, 4)) for each in (new, old))
        assert now[:, :, 1 + constraints.index(COST)].equal(then[:, :, 1]) and then[:, :, 1].any()
    assert agent.learn(updates=2).summary()["updates"] == 2
    assert files_of(runs / run) == before


def test_a_tighter_budget_is_met_without_exploring_the_policy_away(tmp_path):
    env, totals = two_arms(horizon=10), []
    RPGPD(env, [Constraint("cost", at_most=3)], out=tmp_path, episodes_per_update=300).learn(updates=30)
    agent = RPGPD(env, [Constraint("cost", at_most=2)], start_from=tmp_path, episodes_per_update=300)
    agent.learn(updates=20, callback=lambda metrics: totals.append(float(metrics.totals)))
    assert max(totals) < 3.2 and agent.exact()["feasible"] and agent.exact()["reward"] == approx(2, abs=0.1)


def test_such_a_run_resumes_exactly_without_the_earlier_one(tmp_path):
    make = partial(Targets, MIXED)
    RPGPD(make, [COST], horizon=2, width=16, out=tmp_path / "a").learn(updates=2)
    whole = RPGPD(make, [COST], start_from=tmp_path / "a").learn(updates=3)
    RPGPD(make, [COST], start_from=tmp_path / "a", out=tmp_path / "b").learn(
        updates=3, callback=lambda each: each.stop()
    )
    shutil.rmtree(tmp_path / "a")
    resumed = RPGPD.resume(tmp_path / "b", make).learn()
    assert weights_of(resumed.policy) == weights_of(whole.policy) and resumed.summary()["kept_data"]


@pytest.mark.parametrize("name", ["table", "neural"])
def test_a_run_of_format_1_serves(name, rpgpd):
    run = shutil.copytree(Path(__file__).parent / "format-1" / name, "old")
    arguments = "start_from=old", "updates=1", "step_size=1e-9", "--out", "new"
    status, out, _ = rpgpd("train", "old/config.yaml", *arguments)
    assert status == 0 and "without its data" in out
    observations = [0] if name == "table" else [CombinationLock(2).reset(seed=0)[0]]
    torch.testing.assert_close(*(load_policy(each).probs(observations, 0) for each in (run, "new")), atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (Arms, {}, "observation space is Discrete"),
        (Offers, {"features": "fourier"}, "features is 'fourier'"),
        (Offers, {"stationary": True}, "stationary is True"),
        (Offers, {"start_from": "nowhere"}, "not a run directory"),
        (Offers, {"runs": 2}, "runs must be 1"),
    ],
)
def test_a_mismatch_names_its_cause(runs, env, settings, message):
    with pytest.raises(InputError, match=message):
        RPGPD(env, [COST], **{"start_from": runs / "network", **settings})


def limited(env, steps):
    return lambda: TimeLimit(env(), steps)


@pytest.mark.parametrize(
    "settings",
    [{}, *(pytest.param(each, marks=pytest.mark.slow) for each in ({"stationary": True}, {"method": "paper"}))],
    ids=str,
)
@pytest.mark.parametrize(("env", "observations"), [(Arms, [0]), (Offers, OFFERS)], ids=["table", "network"])
@pytest.mark.one_in(2)
def test_a_longer_time_limit_is_followed_and_the_policy_is_stretched_over_it(env, observations, settings, tmp_path):
    earlier = RPGPD(limited(env, 3), [COST, SINGLE], out=tmp_path / "a", **settings).learn(updates=4).policy
    agent = RPGPD(limited(env, 12), [SINGLE, COST], start_from=tmp_path / "a", out=tmp_path / "b")
    assert agent.policy.horizon == 12 and not agent.summary()["kept_data"]
    for stage in (0, 3, 4, 11):
        now, before = (
            each.probs(observations, at, totals={"single": 1})
            for each, at in ((agent.policy, stage), (earlier, stage // 4))
        )
        torch.testing.assert_close(now, before, atol=1e-4, rtol=0)
    assert agent.learn(updates=2).certify(20).subject["horizon_source"] == "time limit"
    assert RPGPD.resume(tmp_path / "b", limited(env, 12)).policy.horizon == 12


def test_a_gaussian_policy_is_carried_to_a_horizon_beyond_its_foresight(tmp_path):
    make = partial(Targets, MIXED)
    earlier = RPGPD(make, [COST], horizon=2, width=16, foresight=20, out=tmp_path).learn(updates=3).policy
    agent = RPGPD(make, [COST], horizon=40, start_from=tmp_path, episodes_per_update=4)
    mean = sum(earlier.distribution([[1.0]], stage)["mean"] for stage in range(2)) / 2
    torch.testing.assert_close(agent.policy.distribution([[1.0]], 30)["mean"], mean, atol=0.1, rtol=0)
    assert agent.learn(updates=1).summary()["steps"] == 160


def test_a_horizon_that_was_given_stays_with_a_warning_if_the_time_limit_has_changed(runs):
    with pytest.warns(UserWarning, match="Give horizon=9"):
        assert RPGPD(limited(Arms, 9), [COST], start_from=runs / "table").policy.horizon == 5


def test_a_network_takes_wider_bounds_but_no_other_shape(runs):
    class Wider(Offers):
        observation_space = Box(-5, 5, (2,))

    policy = RPGPD(Wider, [COST], start_from=runs / "network").policy
    torch.testing.assert_close(policy.probs(OFFERS, 1), load_policy(runs / "network").probs(OFFERS, 1))
    Wider.observation_space = Box(0, 1, (3,))
    with pytest.raises(InputError, match="observation space is Box"):
        RPGPD(Wider, [COST], start_from=runs / "network")


def test_nothing_is_written_inside_the_earlier_run(runs):
    with pytest.raises(InputError, match="inside"):
        RPGPD(Offers, [COST], start_from=runs / "network", out=runs / "network" / "next")
