"""`Monitor`, against enumeration of every sequence, closed forms, and itself when it is fed in another way."""

import copy
import json
import math

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from rpgpd_torch import Constraint, InputError, Monitor
from rpgpd_torch.monitoring.detector import BETS, MOST_STAKE

EVENTS = Constraint("cost", at_most=0.05, episode_range=(0, 1))
RATE = Constraint("cost", at_most=0.05, episode_range=(0, 1), per="answered")
GROUPS = Constraint("cost", at_most=0.05, episode_range=(0, 1), by="region")


def rising(before=1000, after=400):
    return np.random.default_rng(0).random(before + after) < np.r_[[0.02] * before, [0.25] * after]


def expected_alarms(monitor, outcomes, episodes):
    """Go through every sequence of the `outcomes`, which are pairs of a probability and totals."""
    mean = 0.0
    for probability, totals in outcomes if episodes else ():
        branch = copy.deepcopy(monitor)
        if alarms := len(branch.update(totals).alarms):
            branch.reset()
        mean += probability * (alarms + expected_alarms(branch, outcomes, episodes - 1))
    return mean


@pytest.mark.parametrize(
    ("arguments", "outcomes", "episodes"),
    [
        ({"at_most": 0.25}, [(0.25, {"x": 1}), (0.75, {"x": 0})], 7),
        ({"at_least": 0.75}, [(0.75, {"x": 1}), (0.25, {"x": 0})], 7),
        ({"at_most": 0.25, "per": "n"}, [(0.2, {"x": 1, "n": 1}), (0.6, {"x": 0, "n": 1}), (0.2, {"x": 0, "n": 0})], 4),
        (
            {"at_most": 0.25, "by": "g"},
            [(p / 2, {"x": x, "g": g}) for p, x in ((0.25, 1), (0.75, 0)) for g in "ab"],
            4,
        ),
    ],
)
def test_on_the_budget_the_exact_mean_number_of_alarms_is_within_the_promise(arguments, outcomes, episodes):
    monitor = Monitor([Constraint("x", episode_range=(0, 1), **arguments)], false_alarm_every=2.5)
    assert episodes / 2.5 / 5 < expected_alarms(monitor, outcomes, episodes) <= episodes / 2.5


def test_an_alarm_comes_when_the_closed_form_says_and_dates_the_change():
    # After the change each episode is one slack beyond the budget, so a stake λ has made (1 + λ)ⁿ.
    stakes = np.geomspace(MOST_STAKE, 0.1, BETS)
    needed = next(n for n in range(99) if (((1 + stakes) ** n - 1) / stakes).mean() >= 100_000)
    status = Monitor([Constraint("x", at_most=0.5, episode_range=(0, 1))]).update({"x": [0] * 300 + [1] * 99})
    alarm = status.budgets[0].alarm
    assert (status.alarms, alarm.began, alarm.raised, alarm.mean) == (["x"], 301, 300 + needed, 1)
    assert "began at about episode 301" in str(status)


def test_totals_that_never_pass_the_budget_raise_no_alarm_however_long():
    budgets = [Constraint("never", at_most=0), Constraint("even", at_most=2), RATE]
    totals = {"never": [0] * 999, "even": [2] * 999, "cost": [0] * 999, "answered": [0] * 999}
    monitor = Monitor(budgets, false_alarm_every=10)
    assert [each.evidence for each in monitor.update(totals).budgets] == [0, 0, 0]
    assert monitor.update({"never": 1, "even": 2, "cost": 0, "answered": 0}).alarms == ["never"]


def test_batches_and_restarts_change_nothing(tmp_path):
    events, single = rising(300, 200), Monitor([EVENTS])
    for each in events:
        single.update({"cost": each})
    for part in np.array_split(events, 7):
        Monitor([EVENTS], out=tmp_path).update([{"cost": each} for each in part])
    whole = Monitor([EVENTS]).update(pd.DataFrame({"cost": events})).budgets[0]
    for status in single.status(), Monitor([EVENTS], out=tmp_path).status():
        (reading,) = status.budgets
        assert (status.episodes, reading.alarm.began, reading.alarm.raised) == (
            500,
            whole.alarm.began,
            whole.alarm.raised,
        )
        assert reading.recent_mean == pytest.approx(np.average(events, weights=0.998 ** np.arange(500)[::-1]))
    curves, budget = (EventAccumulator(str(tmp_path / line)).Reload() for line in ("", "budget"))
    assert [(each.step, each.value) for each in curves.Scalars("evidence/cost")][-1] == (500, 1)
    assert curves.Scalars("evidence/cost")[0].step < 100
    assert budget.Scalars("recent_mean/cost")[-1].value == pytest.approx(0.05)


def test_a_rate_and_a_group_raise_alarms_that_the_plain_mean_does_not():
    # One episode in 25 is an event. All are in the fifth of the episodes that is answered, and in the north.
    at = np.arange(2000)
    totals = {"cost": at % 25 == 0, "answered": at % 5 == 0, "region": np.where(at % 5 == 0, "North", "south")}
    assert [Monitor([each]).update(totals).alarms for each in (EVENTS, RATE, GROUPS)] == [[], ["cost"], ["cost[North]"]]
    computed = Constraint("cost", at_most=0.05, per=lambda step: 1)
    assert Monitor([computed]).update({"cost": totals["cost"], "cost.per": totals["answered"]}).alarms == ["cost"]


def test_a_group_keeps_its_evidence_when_it_is_spelt_otherwise():
    monitor = Monitor([GROUPS])
    monitor.update({"cost": [0, 0, 0], "region": ["North", 7.0, None]})
    status = monitor.update({"cost": [0, 0, 0], "region": ["north ", "7", math.nan]})
    assert {each.name: each.episodes for each in status.budgets} == {"cost[North]": 2, "cost[7]": 2, "cost[missing]": 2}


@pytest.mark.parametrize(("side", "scale"), [("at_most", 1), ("at_least", -1)])
def test_a_probability_watches_the_share_of_episodes_beyond_the_bound(side, scale):
    budget = Constraint("cost", probability=0.95, **{side: scale * 10})
    alarm = Monitor([budget]).update({"cost": scale * np.where(rising(), 11, 10)}).budgets[0].alarm
    assert alarm.raised == Monitor([EVENTS]).update({"cost": rising()}).budgets[0].alarm.raised


def test_an_alarm_stands_until_a_reset_which_leaves_the_other_budgets():
    monitor = Monitor([EVENTS, Constraint("fuel", at_most=1)])
    monitor.update({"cost": [1] * 20, "fuel": [0] * 20})
    before = monitor.update({"cost": [0] * 2000, "fuel": [0] * 1999 + [9]})
    after = monitor.reset()
    assert (before.alarms, after.alarms, after.episodes) == (["cost"], [], 2020)
    assert after.budgets[1] == before.budgets[1] and after.budgets[1].evidence > 0


def test_a_changed_budget_is_refused_until_a_reset_and_a_new_one_is_added(tmp_path):
    Monitor([EVENTS], out=tmp_path).update({"cost": [1, 1]})
    added = Monitor([EVENTS, Constraint("fuel", at_most=1)], out=tmp_path).update({"cost": 0, "fuel": 0})
    assert [each.episodes for each in added.budgets] == [3, 1]
    changed = Monitor([Constraint("cost", at_most=0.1, episode_range=(0, 1))], out=tmp_path)
    with pytest.raises(InputError, match=r"watched 'cost' as .*0\.05.* now it is .*0\.1.*reset"):
        changed.update({"cost": 0})
    assert [(each.name, each.evidence) for each in changed.reset().budgets] == [("cost", 0)]


@pytest.mark.parametrize(
    ("content", "message"), [("{", "damaged.*start again"), (json.dumps({"version": 2}), "format version 2")]
)
def test_a_state_that_cannot_be_read_is_refused_and_kept(tmp_path, content, message):
    (tmp_path / "monitor.json").write_text(content)
    with pytest.raises(InputError, match=message):
        Monitor([EVENTS], out=tmp_path).update({"cost": 0})
    assert (tmp_path / "monitor.json").read_text() == content


@pytest.mark.parametrize(
    ("constraint", "totals", "message"),
    [
        (EVENTS, {"costs": 1}, "no 'cost'.*Did you mean 'costs'"),
        (EVENTS, {"cost": [0, math.nan]}, "finite number.*nan"),
        (EVENTS, {"cost": "1"}, "finite number.*'1'"),
        (Constraint("cost", at_most=1), {"cost": -2}, "total was -2.*episode_range"),
        (RATE, {"cost": 0, "answered": 3}, "per of 3.*holds both"),
        (RATE, {"cost": 0, "answered": -1}, "must not be negative"),
        (RATE, {"cost": [0, 0], "answered": [1]}, "same number of episodes"),
        (GROUPS, {"cost": [0] * 1001, "region": range(1001)}, "more than 1,000 values"),
    ],
)
def test_bad_totals_are_refused_and_none_of_them_counts(constraint, totals, message):
    monitor = Monitor([Constraint("first", at_most=1), constraint])
    with pytest.raises(InputError, match=message):
        monitor.update(totals | {"first": np.ones(np.size(next(iter(totals.values()))))})
    assert monitor.status().episodes == monitor.status().budgets[0].episodes == 0


def test_only_the_good_end_of_a_range_is_needed():
    assert Monitor([EVENTS]).update({"cost": [50] * 3}).alarms == ["cost"]
    with pytest.raises(InputError, match=r"'sales'.*the most.*episode_range"):
        Monitor([Constraint("sales", at_least=1)])
