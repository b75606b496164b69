import json
import math

import numpy as np
import pandas as pd
import pytest

from rpgpd_torch import Certificate, Constraint, InputError, certify, read_logs
from rpgpd_torch.certification import doubly_robust, weighted
from rpgpd_torch.certification.weighted import betting_lower
from scripts import logs as machine

ONE, EIGHT = machine.ROWS["one step"], machine.ROWS["eight steps"]


def logs_of(row, frame=None, **names):
    names = machine.NAMES | {"probability": "chance", "terminated": "ended", "held_out": 1} | names
    return read_logs(machine.logged(row, 0) if frame is None else frame, **names)


def faults(budget, horizon=1, **options):
    return [Constraint("fault", at_most=budget, **({"episode_range": (0, horizon)} | options))]


def test_the_bound_is_seldom_above_a_heavy_tailed_mean_and_is_near_it():
    bounds = np.array([betting_lower(np.random.default_rng(seed).pareto(2, 400), 0.1) for seed in range(100)])
    assert (bounds > 1).mean() <= 0.1 and np.median(bounds) > 0.75
    assert betting_lower(np.zeros(5), 0.1) == 0


@pytest.mark.parametrize("name", machine.ROWS)
def test_the_bounds_hold_the_exact_values(name):
    figures = machine.coverage(machine.ROWS[name], 2)
    assert (figures["held"], figures["false_met"]) == (2, 0)


@pytest.mark.parametrize("row", [ONE._replace(episodes=8000), EIGHT._replace(horizon=3, episodes=5000)])
@pytest.mark.one_in(2)
def test_enough_logs_decide_both_ways_and_show_the_gain(row):
    output, truth = machine.exact(machine.RULE, row.horizon)
    gain, logs = output - machine.exact(np.array(row.logger), row.horizon)[0], logs_of(row)
    loose, tight = (
        certify(machine.rule, logs, faults(each * truth, row.horizon), reward_range=(0, row.horizon))
        for each in (2, 0.6)
    )
    assert (loose.verdict, tight.verdict, loose.guaranteed) == ("met", "violated", True)
    assert loose.constraints[0].mean == pytest.approx(truth, rel=0.15)
    assert abs(loose.reward - output) < 3 * loose.reward_error
    assert 0 < loose.improvement.lower < gain < loose.improvement.upper
    assert "certificate 2 of these held-out episodes" in str(tight) and "the world has not changed" in str(tight)
    assert Certificate.from_dict(json.loads(json.dumps(tight.to_dict()))) == tight


def test_what_the_logger_never_did_counts_as_the_worst():
    row = machine.ROWS["one step, an action never logged"]
    certificate = certify(machine.rule, logs_of(row), faults(0.1))
    finding = certificate.constraints[0]
    assert finding.mean < 0.1 and finding.upper > 1 / 3 and finding.episodes_to_decide is None
    assert "too little of what it does" in str(certificate) and "exactly on the budget" not in str(certificate)


def test_a_rule_that_no_episode_follows_has_no_estimate():
    logs = logs_of(ONE._replace(logger=(1, 0, 0)))
    certificate = certify(lambda seen: int(seen["wear"] > 0), logs, faults(0.5))
    finding = certificate.constraints[0]
    assert (finding.verdict, finding.lower, finding.upper, certificate.effective_episodes) == ("undecided", 0, 1, 0)
    assert math.isnan(finding.mean) and "give no means" in str(certificate)


def test_dropping_the_ends_of_costly_episodes_earns_no_certificate():
    frame = machine.logged(EIGHT._replace(horizon=3, episodes=1500), 0).sort_values(["job", "hour"])
    before_a_fault = frame[frame.groupby("job")["fault"].cumsum().eq(0) | frame["hour"].eq(0)]
    truth = machine.exact(machine.RULE, 3)[1]
    certificate = certify(machine.rule, logs_of(None, before_a_fault), faults(0.95 * truth, 3))
    assert certificate.constraints[0].upper > truth and "cut short before step 3" in str(certificate)


def test_a_signal_of_the_choice_needs_no_weights():
    logs = logs_of(machine.ROWS["one step, an action never logged"])
    by_choice, by_outcome = (
        Constraint(name, at_most=0.75, signal=signal, episode_range=(0, 1))
        for name, signal in (("chosen", lambda step: step.action), ("logged", lambda step: step.info["hard"]))
    )
    chosen, logged = certify(machine.rule, logs, [by_choice, by_outcome]).constraints
    assert chosen.verdict == "met" and chosen.mean == (logs.observations["wear"] < 2).mean()
    assert chosen.lower > 0.6 > 0.35 > logged.lower


def test_signals_may_be_columns_or_functions_and_bound_single_episodes():
    logs = logs_of(EIGHT._replace(horizon=2, episodes=800))
    signals = "FAULT", lambda step: step.info["fault"], "-fault", "reward", lambda step: step.last + step.stage
    budgets = [Constraint(f"c{at}", at_most=9, signal=each) for at, each in enumerate(signals)]
    certificate = certify(machine.rule, logs, [*budgets, Constraint("fault", at_most=1, probability=0.8)])
    column, function, negated, reward, clock, single = certificate.constraints
    assert column.mean == function.mean == pytest.approx(-negated.mean)
    assert (reward.mean, clock.mean) == pytest.approx((certificate.reward, 2))
    assert (column.method, single.method, single.verdict) == ("approximate", "betting", "met")
    assert 0 < single.mean < column.mean / 2


@pytest.mark.learns
def test_without_probabilities_there_is_an_estimate_and_no_guarantee():
    frame = machine.logged(ONE._replace(episodes=6000), 0)
    frame["wear"] = "level " + frame["wear"].astype(str)
    certificate = certify(
        lambda seen: int(seen["wear"] != "level 2"), logs_of(None, frame, probability=None), faults(1)
    )
    assert not certificate.guaranteed and "were estimated" in certificate.doubts[0]
    assert certificate.reward == pytest.approx(machine.exact(machine.RULE, 1)[0], abs=0.025)


def test_probabilities_that_are_too_small_void_the_guarantee():
    certificate = certify(machine.rule, logs_of(ONE, probability=0.1), faults(0.05), reward_range=(0, 1))
    assert not certificate.guaranteed and "too small" in certificate.doubts[0]
    assert certificate.improvement.method == "approximate"


def test_a_controller_gets_fresh_memory_or_no_guarantee():
    class Counts:
        steps = 0

        def __call__(self, observation, stage):
            assert self.steps == stage
            self.steps += 1
            return 1

    seen, logs = [], logs_of(EIGHT._replace(episodes=60))
    assert certify(Counts(), logs, faults(8, 8)).guaranteed
    assert "keeps state" in certify(lambda each: seen.append(each) or int(len(seen) < 20), logs, faults(8, 8)).doubts[0]


def test_a_seed_repeats_a_controller_that_draws():
    random, logs = np.random.default_rng(), logs_of(ONE._replace(episodes=100))
    first, second = (certify(lambda _: random.integers(2), logs, [], seed=3).reward for _ in range(2))
    assert first == second


def test_text_actions_and_several_columns():
    frame = pd.DataFrame({"x": 0, "mail": ["Yes", "No"] * 20, "size": [1, 1, 2, 2] * 10, "r": np.arange(40) % 4})
    logs = read_logs(frame, observation="x", action=["mail", "size"], reward="r", probability=0.25, held_out=1)
    assert certify(lambda _: ("yes", 2.0), logs, []).reward == 2
    with pytest.raises(InputError, match="no row has 'Yse'"):
        certify(lambda _: ("Yse", 2), logs, [])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda logs: certify(machine.rule, logs, [Constraint("falt", at_most=1)]), "Did you mean 'fault'"),
        (lambda logs: certify(machine.rule, logs, faults(1, episode_range=(0, 0.5))), "outside its episode_range"),
        (lambda logs: certify(machine.rule, logs, [], reward_range=(0, 0.5)), "outside the reward_range"),
        (lambda logs: certify(machine.rule, logs, [], num_envs=2), "logs take no num_envs"),
        (lambda logs: certify(lambda seen: seen["age"], logs, []), "raised KeyError at step 0"),
        (lambda logs: certify(machine.rule, logs, faults(1, signal=lambda step: 1 / 0)), "row 0: .*ZeroDivision"),
        (lambda logs: certify(machine.rule, logs_of(ONE, held_out=1e-9), []), "at least 2 held-out episodes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(logs_of(ONE._replace(episodes=100)))


def test_the_bound_is_near_the_best_for_normal_values_even_if_they_are_sorted():
    values = np.sort(np.random.default_rng(0).exponential(1, 20_000))
    errors = (values.mean() - betting_lower(values, 0.025)) / values.std() * math.sqrt(len(values))
    assert math.sqrt(2 * math.log(1 / 0.025)) < errors < 3.05


@pytest.mark.parametrize("budgets", [0, 1, 3])
@pytest.mark.parametrize(("module", "horizon"), [(doubly_robust, 1), (weighted, 2)])
def test_the_risks_of_all_bounds_add_up_and_favour_the_budgets_side(budgets, module, horizon, monkeypatch):
    risks, logs = [], logs_of(ONE._replace(horizon=horizon, episodes=100))
    monkeypatch.setattr(module, "betting_lower", lambda values, risk, samples: risks.append(risk) or 0.0)
    monkeypatch.setattr(weighted.Weighted, "are_too_heavy", False)
    ends = [{"at_most": 0.5}, {"at_least": 0.1}, {"at_most": 0.2}][:budgets]
    given = [Constraint(f"c{at}", signal="fault", episode_range=(0, 2), **each) for at, each in enumerate(ends)]
    certify(machine.rule, logs, given, confidence=0.9, reward_range=(0, 2))
    assert sum(risks) == pytest.approx(0.1)
    assert [risks[2 * at] < risks[2 * at + 1] for at in range(budgets)] == ["at_most" in each for each in ends]
