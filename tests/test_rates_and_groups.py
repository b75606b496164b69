"""`per` and `by` on simulators and on logs. The truth comes from the tables of `scripts.desk`."""

import json
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv, VectorEnv
from scipy.optimize import linprog

from rpgpd_torch import RPGPD, Certificate, Constraint, FiniteCMDP, InputError, certify, read_logs
from rpgpd_torch.runs.curves import read_events
from scripts.desk import NAMES, RULE, SHARES, TICKETS, WRONG, Desk, exact, logged, rule

KINDS = [(True, False), (False, True), (True, True)]


@pytest.fixture(autouse=True)
def few_first_steps(monkeypatch):
    """The desk's smaller region is in 30% of its episodes."""
    monkeypatch.setattr("rpgpd_torch.sources.simulator.FIRST_STEPS", 150)


def wrong(budget, per=True, by=True, **more):
    keys = {"per": "answered" if per else None, "by": "region" if by else None, "episode_range": (0, TICKETS)}
    return Constraint("wrong", at_most=budget, **keys | more)


def logs_of(table, **more):
    return read_logs(table, **NAMES | {"types": {"ticket": "category"}} | more)


def tickets(rows=6000):
    return logged(np.random.default_rng(0), rows)


def most_answers(budget, per, by):
    """The share of tickets that the best policy answers, by the linear programme. `budget` is for one ticket."""
    shares = SHARES.repeat(2) / 2
    groups = np.eye(2).repeat(2, axis=1) * shares if by else shares[None]
    limits = 0 * groups.sum(1) if per else budget * groups.sum(1)
    return -linprog(-shares, groups * (WRONG.ravel() - per * budget), limits, bounds=(0, 1)).fun


def assert_holds(certificate, truth, width):
    assert certificate.guaranteed
    for finding, each in zip(certificate.constraints, truth, strict=True):
        assert each - width < finding.lower <= each <= finding.upper < each + width
        assert finding.lower <= finding.mean <= finding.upper


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("per", "by"), KINDS[::-1])
def test_a_simulator_bounds_each_rate_in_its_own_units(per, by):
    certificate = certify(rule, Desk, [wrong(0.16, per, by)], horizon=TICKETS, episodes=2000, seed=0)
    assert_holds(certificate, exact(RULE, per=per, by=by) * (1 if per else TICKETS), 0.1)
    assert [each.name for each in certificate.constraints] == (["wrong[north]", "wrong[south]"] if by else ["wrong"])
    if by:
        assert sum(each.group_episodes for each in certificate.constraints) == 2000
        assert certificate.constraints[0].verdict == "violated"
    assert Certificate.from_dict(json.loads(json.dumps(certificate.to_dict()))).to_dict() == certificate.to_dict()


def test_groups_take_a_probability_and_a_lower_bound():
    clean = wrong(0, per=False, probability=0.8)
    busy = Constraint("answered", at_least=1.5, by="region", episode_range=(0, TICKETS))
    certificate = certify(rule, Desk, [clean, busy], horizon=TICKETS, episodes=1500, seed=0)
    assert_holds(certificate, [*(1 - (1 - exact(RULE, per=False, by=True)) ** TICKETS), 2, 1], 0.2)
    assert [each.verdict for each in certificate.constraints] == ["violated", "met", "met", "violated"]


class Desks(VectorEnv):
    """Sixteen at once, with single tickets, and the region as a number."""

    num_envs, metadata = 16, {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}
    single_observation_space, single_action_space = Desk.observation_space, Desk.action_space
    observation_space, action_space = gym.spaces.MultiDiscrete([4] * 16), gym.spaces.MultiDiscrete([2] * 16)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tickets = self.np_random.choice(4, 16, p=SHARES.repeat(2) / 2)
        return self.tickets, {}

    def step(self, actions):
        is_wrong = self.np_random.random(16) < actions * WRONG.ravel()[self.tickets]
        info = {"wrong": is_wrong, "answered": actions, "region": self.tickets // 2}
        return self.tickets, 1.0 * actions, np.ones(16, bool), np.zeros(16, bool), info


@pytest.mark.one_in(2)
@pytest.mark.parametrize("per", [True, False])
def test_the_copies_of_a_reset_are_one_sample_in_each_group(per):
    constraint = wrong(0.3, per, episode_range=(0, 1))
    agent = RPGPD(Desks, [constraint], horizon=1)
    certificate = agent.certify(16 * 300)
    assert certificate.subject["episodes_per_sample"] == 16
    assert [each.group for each in certificate.constraints] == ["0", "1"]
    assert_holds(certificate, exact([0.5] * 4, per=per, by=True), 0.15)


@pytest.mark.slow
def test_vector_environments_and_workers_play_the_same_groups():
    alone = RPGPD(Desk, [wrong(0.2)], horizon=TICKETS).learn(episodes=100, progress=False)
    apart = RPGPD(Desk, [wrong(0.2)], horizon=TICKETS, workers=1).learn(episodes=100)
    assert apart.certify(300).constraints == alone.certify(300).constraints
    for mode in ("NextStep", "SameStep"):
        vector = RPGPD(SyncVectorEnv([Desk] * 8, autoreset_mode=mode), [wrong(0.2)], horizon=TICKETS)
        assert_holds(vector.certify(2000), exact([0.5] * 4, per=True, by=True), 0.12)


def answers_of(policy):
    return np.mean([policy.probs(range(4), stage)[:, 1].tolist() for stage in range(policy.horizon)], axis=0)


def assert_near_the_best(answers, budget, per, by, share):
    assert (exact(answers, per=per, by=by) <= budget).all()
    assert SHARES.repeat(2) / 2 @ answers >= share * most_answers(budget, per, by)


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("per", "by"), KINDS[::-1])
def test_a_table_learns_the_best_policy_within_each_rate(per, by):
    agent = RPGPD(Desk, [wrong(0.15 if per else 0.15 * TICKETS, per, by)], horizon=TICKETS, episodes_per_update=200)
    assert_near_the_best(answers_of(agent.learn(episodes=10_000).policy), 0.15, per, by, 0.8)


@pytest.mark.slow
@pytest.mark.parametrize(("per", "by"), KINDS)
def test_a_network_learns_the_best_policy_within_each_rate(per, by):
    agent = RPGPD(Desk, [wrong(0.15 if per else 0.15 * TICKETS, per, by)], horizon=TICKETS, features="mlp")
    assert_near_the_best(answers_of(agent.learn(episodes=20_000).policy), 0.15, per, by, 0.75)


@pytest.mark.slow
@pytest.mark.parametrize("features", ["one_hot", "mlp"])
def test_a_share_of_clean_episodes_is_learnt_in_each_group(features):
    clean = wrong(0, per=False, probability=0.8)
    agent = RPGPD(Desk, [clean], horizon=TICKETS, features=features).learn(episodes=10_000)
    certificate = agent.certify(10_000)
    # Answering everything misses in 36% and 58% of episodes. Answering only what is easy earns 1.
    assert all(0.08 < each.mean < 0.2 for each in certificate.constraints) and certificate.reward > 1.1
    assert agent.policy.spending.names == ["wrong"]


@pytest.mark.slow
@pytest.mark.parametrize(("per", "by"), KINDS)
def test_logs_teach_a_policy_within_each_rate(per, by):
    constraint = wrong(0.2, per, by, episode_range=(0, 1))
    agent, seen = RPGPD(logs_of(tickets(10_000)), [constraint]), []
    certificate = agent.learn(callback=seen.append).certify()
    answers = agent.policy.probs([{"ticket": each} for each in range(4)], 0)[:, 1].numpy()
    assert_near_the_best(answers, 0.2, per, by, 0.6)
    truth = exact(answers, per=per, by=by)
    assert_holds(certificate, truth, 0.2)
    assert [each.estimate for each in certificate.constraints] == pytest.approx(truth, abs=0.04)
    assert seen[-1].totals[0].tolist() == pytest.approx(truth, abs=0.05)


def test_a_rate_is_learnt_on_a_known_model_and_not_solved(rpgpd):
    # The second arm earns twice as much, and every second of its pulls fails. A fifth of all may: it gets 40%.
    model = FiniteCMDP([[[1.0], [1.0]]], [[0.5, 1.0]], {"fails": [[0, 0.5]], "pulls": [[1.0, 1.0]]}, horizon=1)
    agent = RPGPD(model, [Constraint("fails", at_most=0.2, per="pulls")], episodes_per_update=50).learn(episodes=3000)
    assert 0.35 < agent.policy.probs([0], 0)[0, 1] <= 0.4 and agent.exact() is None
    with pytest.raises(InputError, match="which a model does not have"):
        RPGPD(model, [Constraint("fails", at_most=0.2, by="pulls")])
    status, _, error = rpgpd("solve", "frozen-lake", "constraints.hole.per=reward")
    assert status == 2 and "per or by is only sampled" in error


CONFIG = """
env: {factory: "scripts.desk:Desk"}
horizon: 2
episodes: 200
episodes_per_update: 50
certificate: {episodes: 100}
constraints:
  - {name: wrong, at_most: 0.25, per: answered, by: region, episode_range: [0, 2]}
"""


def test_what_a_run_shows_is_the_rate_of_each_group(tmp_path):
    counts = []

    def noted(step):
        counts.append((step.info["region"] == "south", step.info["wrong"], step.info["answered"]))
        return step.info["answered"]

    def compare(metrics):
        south, wrongs, answers = np.array(counts[-2 * 60 :]).T
        rates = [wrongs[south == each].sum() / answers[south == each].sum() for each in (0, 1)]
        assert metrics.totals[0].tolist() == pytest.approx(rates)
        sums.append((wrongs @ south, answers @ south))

    sums = []
    agent = RPGPD(Desk, [replace(wrong(0.25), per=noted)], horizon=TICKETS, episodes_per_update=60, out=tmp_path)
    south = agent.learn(updates=3, callback=compare).certify(100).constraints[1]
    wrongs, answers = np.array(sums).T
    assert (south.training_total, south.training_mean) == pytest.approx((wrongs.sum(), wrongs.sum() / answers.sum()))
    chart = read_events(tmp_path)["constraints/wrong[south]"]
    assert chart[""][1] == pytest.approx(wrongs / answers) and set(chart["budget"][1]) == {0.25}
    assert f"rate {south.mean:.5g}" in (tmp_path / "report.html").read_text()


def test_a_resume_ends_where_the_run_would_have_and_refuses_another_budget(tmp_path):
    begin = partial(RPGPD, Desk, [wrong(0.2)], horizon=TICKETS, episodes_per_update=20)
    whole = begin().learn(updates=4)
    begin(out=tmp_path).learn(updates=4, callback=lambda metrics: metrics.stop())
    assert RPGPD.resume(tmp_path).learn().summary()["training"] == whole.summary()["training"]
    for other in (wrong(0.2, per=False), wrong(0.2, by=False)):
        with pytest.raises(InputError, match="constraints cannot change"):
            RPGPD.resume(tmp_path, constraints=[other])
    with pytest.raises(InputError, match="the per of 'wrong' was answered, and is now reward"):
        RPGPD.resume(tmp_path, constraints=[replace(wrong(0.2), per="reward")])


@pytest.mark.slow
@pytest.mark.draws
def test_the_commands_show_rates(rpgpd, tmp_path):
    (tmp_path / "desk.yaml").write_text(CONFIG)
    _, shown, _ = rpgpd("check", "desk.yaml", "--episodes", 2000, "--json")
    means = [each["mean"] for each in json.loads(shown)["constraints"]]
    assert means == pytest.approx(exact([0.5] * 4, per=True, by=True), abs=0.05)
    assert "wrong[south] at a rate of" in rpgpd("check", "desk.yaml")[1]
    assert "wrong[south] <= 0.25" in rpgpd("train", "desk.yaml", "--out", "run")[1]
    assert "training spent" in rpgpd("evaluate", "run")[1]
    assert "wrong <= 0.25" in rpgpd("evaluate", "run", "constraints.wrong.by=null")[1]
    status, shown, _ = rpgpd("sweep", "desk.yaml", "constraints.wrong.at_most=0.2,0.3", "--workers", 1)
    assert status == 0 and "wrong[north]" in shown


def test_a_group_that_comes_late_is_judged_and_one_that_has_gone_is_undecided(tmp_path):
    settings = {"horizon": TICKETS, "episodes_per_update": 20}
    agent = RPGPD(partial(Desk, ("north", "north")), [wrong(0.9)], out=tmp_path, **settings).learn(updates=1)
    agent.set_attr("labels", ("north", "east"))
    agent.learn(updates=2).set_attr("labels", ("north", "north"))
    certificate = agent.learn(updates=1).certify(200)
    assert [(each.group, each.verdict) for each in certificate.constraints] == [("east", "undecided"), ("north", "met")]
    assert "none of these episodes" in str(certificate) and certificate.verdict == "undecided"
    resumed = RPGPD.resume(tmp_path, partial(Desk, ("north", "north")))
    assert list(resumed.summary()["multipliers"]) == ["wrong[north]"] and resumed.certify(200).verdict == "undecided"
    later = RPGPD(Desk, [wrong(0.9)], start_from=tmp_path, **settings).learn(updates=1)
    assert list(later.summary()["multipliers"]) == ["wrong[east]", "wrong[north]", "wrong[south]"]
    assert [each.group for each in later.certify(50).constraints] == ["north", "south"]


def test_a_late_group_that_is_over_its_budget_is_told_why():
    agent = RPGPD(partial(Desk, ("north", "north")), [wrong(0.01)], horizon=TICKETS).learn(updates=1)
    agent.set_attr("labels", ("north", "east"))
    assert "not seen before training began" in agent.certify(300).constraints[0].cause


def test_a_small_group_is_named_with_episodes_that_do_decide():
    south = certify(rule, Desk, [wrong(0.22)], horizon=TICKETS, episodes=100, seed=0).constraints[1]
    assert south.verdict == "undecided" and "the group 'south' is too small to decide" in str(south)
    episodes = int(south.cause.partition("episodes=")[2].rstrip(")"))
    assert episodes == pytest.approx(south.episodes_to_decide * 100 / south.group_episodes, rel=0.06)
    assert (
        certify(rule, Desk, [wrong(0.22)], horizon=TICKETS, episodes=episodes, seed=0).constraints[1].verdict == "met"
    )


class Relabelled(gym.Wrapper):
    def __init__(self, label):
        super().__init__(Desk())
        self.label = label

    def step(self, action):
        *outcome, info = super().step(action)
        return *outcome, info | {"region": self.label(self.unwrapped)}


def test_flags_under_one_key_and_numbers_under_another_keep_their_own_names():
    class Flagged(Desk):
        def step(self, action):
            *outcome, info = super().step(action)
            return *outcome, info | {"south": info["region"] == "south", "floor": int(info["region"] == "south")}

    constraints = [replace(wrong(0.2), name=key, signal="wrong", by=key) for key in ("south", "floor")]
    findings = certify(rule, Flagged, constraints, horizon=TICKETS, episodes=30, seed=0).constraints
    assert [each.name for each in findings] == ["south[False]", "south[True]", "floor[0]", "floor[1]"]


@pytest.mark.parametrize(
    ("make", "changes", "settings", "error"),
    [
        (partial(Relabelled, lambda desk: desk.left), {}, {}, "went from 1 to 0 within an episode"),
        (partial(Relabelled, lambda desk: desk.np_random_seed), {}, {}, "has over 100 values"),
        (Desk, {"by": "regoin"}, {}, "Every step must give its episode's group.*region"),
        (Desk, {"per": "-answered"}, {}, "must not be negative"),
        (Desk, {}, {"baseline": rule, "overspend": 0.1}, "takes no per or by"),
    ],
)
def test_what_cannot_be_a_rate_or_a_group_is_refused(make, changes, settings, error):
    with pytest.raises(InputError, match=error):
        RPGPD(make, [replace(wrong(0.2), **changes)], horizon=TICKETS, **settings).learn(updates=1)


def test_a_baseline_is_imitated_under_rates():
    agent = RPGPD(Desk, [wrong(0.25)], horizon=TICKETS, baseline=rule, episodes_per_update=100)
    agent.learn(updates=10, callback=lambda metrics: metrics.stop())
    assert answers_of(agent.policy) == pytest.approx(RULE, abs=0.15)


@pytest.mark.parametrize(("per", "by"), KINDS)
def test_logs_bound_each_rate_in_its_own_units(per, by):
    certificate = certify(rule, logs_of(tickets(), held_out=1), [wrong(0.16, per, by, episode_range=(0, 1))])
    assert_holds(certificate, exact(RULE, per=per, by=by), 0.2)


def test_a_rate_that_is_known_for_every_action_needs_no_weights():
    def risk(step):
        return step.action * WRONG.ravel()[step.observation["ticket"]]

    known = Constraint(
        "risk", at_most=0.21, signal=risk, per=lambda step: step.action, by="region", episode_range=(0, 1)
    )
    certificate = certify(rule, logs_of(tickets(), held_out=1), [known])
    assert_holds(certificate, exact(RULE, per=True, by=True), 0.02)
    assert certificate.verdict == "met"


def test_the_rows_of_a_unit_count_once_in_a_rate():
    table = tickets(300)
    repeated = table.loc[table.index.repeat(10)].rename_axis("customer").reset_index()
    constraints = [wrong(0.2, episode_range=(0, 1))]
    once = certify(rule, logs_of(table, held_out=1), constraints).constraints
    often = certify(rule, logs_of(repeated, held_out=1, unit="customer"), constraints).constraints
    assert [each.upper for each in often] == pytest.approx([each.upper for each in once], rel=0.3)


def test_spellings_are_one_group_and_missing_values_another():
    table = tickets(400)
    table.loc[:29, "region"], table.loc[30:39, "region"] = " North", None
    findings = certify(rule, logs_of(table, held_out=1), [wrong(0.2, episode_range=(0, 1))]).constraints
    sizes = table.region[40:].value_counts()
    expected = {"missing": 10, "north": sizes["north"] + 30, "south": sizes["south"]}
    assert {each.group: each.group_episodes for each in findings} == expected


def test_a_group_of_logs_that_is_not_held_out_is_undecided():
    table = tickets(2000)
    table.loc[logs_of(table).training_rows().index[0], "region"] = "east"
    certificate = certify(rule, logs_of(table), [wrong(0.9, episode_range=(0, 1))])
    assert [each.verdict for each in certificate.constraints] == ["undecided", "met", "met"]


def test_a_group_of_logs_must_be_known_before_the_actions():
    table, constraint = tickets(2000), wrong(0.2, episode_range=(0, 1))
    with pytest.raises(InputError, match="is an action or its outcome"):
        certify(rule, logs_of(table), [replace(constraint, by="answered")])
    with pytest.raises(InputError, match="unlike its episode's first row"):
        certify(rule, logs_of(table.assign(case=table.index // 2), episode="case"), [constraint])
    follows = certify(rule, logs_of(table.assign(region=table.answered)), [constraint])
    assert "the actions bear on who is in it" in follows.doubts[0]


class Fragile(Desk):
    def step(self, action):
        if self.left == 1 and self.np_random.random() < 0.03:
            raise RuntimeError("the desk is down")
        return super().step(action)


@pytest.mark.filterwarnings("ignore:an episode has failed")
def test_a_failed_episode_counts_as_the_worst_in_every_group():
    certificate = certify(lambda ticket: 0, Fragile, [wrong(0.5, per=False)], horizon=TICKETS, episodes=150, seed=0)
    failed = sum(each.group_episodes for each in certificate.constraints) - 150
    assert failed > 0
    for each in certificate.constraints:
        assert each.mean == pytest.approx(TICKETS * failed / each.group_episodes)


@pytest.mark.slow
def test_a_network_starts_from_a_run_with_another_rate(tmp_path):
    settings = {"horizon": TICKETS, "features": "mlp", "episodes_per_update": 20}
    earlier = RPGPD(Desk, [wrong(0.2)], out=tmp_path, **settings).learn(updates=3).summary()
    later = RPGPD(Desk, [wrong(0.1)], start_from=tmp_path, **settings).summary()
    assert later["multipliers"] == pytest.approx(earlier["multipliers"]) and later["kept_data"] is False
