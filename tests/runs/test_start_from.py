import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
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
    RPGPD(Offers, [COST], horizon=5, width=16, out=root / "network").learn(updates=5)
    RPGPD(Offers, [COST, SINGLE], horizon=5, width=16, critic="mlp", out=root / "stable").learn(updates=3)
    RPGPD(Arms, [COST], horizon=5, out=root / "table").learn(updates=30)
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
def test_a_run_begins_with_the_policy_and_keeps_what_applies(runs, run, env, constraints, keeps_data):
    before, earlier = files_of(runs / run), RPGPD.resume(runs / run)
    agent = RPGPD(env, constraints, start_from=runs / run)
    observations, totals = [0] if run == "table" else OFFERS, {"single": 1}
    torch.testing.assert_close(*(each.policy.probs(observations, 1, totals=totals) for each in (agent, earlier)))
    summary, old, new = agent.summary(), earlier._run.learner.loop, agent._run.learner.loop
    assert (summary["kept_data"], summary["steps"]) == (keeps_data, 0)
    assert bool(new.replay.counter.visits.any() if run == "table" else new.replay.columns) == keeps_data
    prices = dict(zip(earlier.summary()["multipliers"], old.dual.anchor[0].tolist(), strict=True))
    assert summary["multipliers"] == {each.name: prices.get(each.name, 0) for each in constraints}
    if run != "table" and COST in constraints:
        assert new.critic.heads.weight[1 + constraints.index(COST)].equal(old.critic.heads.weight[1])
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
        (Offers, {"horizon": 6}, "horizon is 6, but the run .* has 5"),
        (Offers, {"features": "fourier"}, "features is 'fourier'"),
        (Offers, {"stationary": True}, "stationary is True"),
        (Offers, {"start_from": "nowhere"}, "not a run directory"),
        (Offers, {"runs": 2}, "runs must be 1"),
    ],
)
def test_a_mismatch_names_its_cause(runs, env, settings, message):
    with pytest.raises(InputError, match=message):
        RPGPD(env, [COST], **{"start_from": runs / "network", **settings})


def test_nothing_is_written_inside_the_earlier_run(runs):
    with pytest.raises(InputError, match="inside"):
        RPGPD(Offers, [COST], start_from=runs / "network", out=runs / "network" / "next")
