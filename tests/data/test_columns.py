"""Values reach rules, signals and `act` as the user wrote them."""

import datetime
import json
import math
from functools import cache

import numpy as np
import onnxruntime
import pandas as pd
import pytest

from rpgpd_torch import RPGPD, Constraint, InputError, certify, load_policy, read_logs
from tests.data.tables import briefly, saved

NAMES = {"observation": "x", "action": "a", "reward": "r", "probability": 0.5}


def logs_of(source, place=None, ending=None, **names):
    table = pd.DataFrame({"x": 0, "a": [0, 1] * 20, "r": 0.0} | source)
    return read_logs(saved(table, place / f"logs.{ending}") if ending else table, **NAMES | names)


@pytest.mark.parametrize("ending", [None, "csv", "parquet"])
@pytest.mark.parametrize(
    "values",
    [
        [120210000000000001, 120210000000000002],
        ["0123", "00123"],
        ["0%", "10%"],
        ["none", "10"],
        ["aB3x", "Ab3X"],
        ["+4712345678", "+4712345679"],
        ["2024-01-01", "2024-02-01"],
        [False, True],
        [0.1, 0.3],
    ],
    ids=str,
)
@pytest.mark.one_in(2)
def test_a_value_is_the_same_in_a_rule_a_signal_and_act(values, ending, tmp_path):
    logs, seen = logs_of({"x": values * 20, "a": values * 20}, tmp_path, ending), []

    def signal(step):
        return step.action == values[1] == step.info["a"]

    certificate = certify(
        lambda row: seen.append(row["x"]) or values[1], logs, [Constraint("c", at_most=1, signal=signal)]
    )
    assert certificate.constraints[0].mean == pytest.approx(1)
    assert all(any(each == value and isinstance(each, type(value)) for value in values) for each in seen)
    policy = RPGPD(logs, []).policy
    assert {repr(policy.act({"x": values[0]}, 0)) for _ in range(40)} == set(map(repr, values))


@pytest.mark.parametrize(
    ("logged", "returned", "tested"),
    [
        (["Coupon"], "coupon", "coupon"),
        (["Coupon"], "coupon", "Coupon"),
        (["Coupon"], "Coupon", "coupon"),
        (["Coupon", "coupon"], "COUPON", "coupon"),
        ([10], "10", "10"),
        (["10"], 10, 10),
        ([np.float32(0.1)], 0.1, 0.1),
    ],
)
def test_a_signal_counts_an_action_however_it_is_spelt(logged, returned, tested):
    other = "nothing" if isinstance(logged[0], str) else type(logged[0])(0)
    logs = logs_of({"a": np.resize([*logged, *[other] * len(logged)], 40)}, held_out=1)
    signals = lambda step: step.action == tested, lambda step: step.info["a"] in [tested], lambda s: s.action != tested
    budgets = [Constraint(f"c{at}", at_most=1, signal=each) for at, each in enumerate(signals)]
    assert [each.mean for each in certify(lambda _: returned, logs, budgets).constraints] == [1, 1, 0]


@pytest.mark.parametrize(
    ("actions", "ending"), [(["-", "10"], "csv"), (["12E3", "7E10"], "csv"), (["0.1", "0.2"], None)]
)
def test_actions_that_only_look_like_numbers_stay_text(actions, ending, tmp_path):
    assert logs_of({"a": actions * 20}, tmp_path, ending).actions["a"][:2].tolist() == actions


def test_a_lookup_cannot_honour_two_spellings_and_says_so():
    logs = logs_of({"a": ["Coupon", "nothing"] * 20}, held_out=1)
    price = [Constraint("c", at_most=1, signal=lambda step: {"Coupon": 2}.get(step.action, 0))]
    assert certify(lambda _: "Coupon", logs, price).constraints[0].mean == 2
    with pytest.raises(InputError, match="'Coupon' and 'coupon' are one category"):
        certify(lambda _: "coupon", logs, price)


def test_types_settle_what_the_values_do_not(tmp_path):
    def read(values, **options):
        return logs_of({"x": np.resize(values, 40)}, tmp_path, "csv", **options).observations["x"][:2].tolist()

    assert (read(["07", "12"]), read(["07", "12"], types={"x": "number"})) == (["07", "12"], [7, 12])
    assert (read(["aB", "ab", "ab"]), read(["aB", "ab"], types={"X": "category"})) == (["ab", "ab"], ["aB", "ab"])
    assert read(["12.5%", "$ 3"], types={"x": "number"}) == [12.5, 3]
    assert read(["1,250", "3"], types={"x": "category"}) == ["1,250", "3"]
    with pytest.raises(InputError, match=r"'0%', not a plain number.*types=\{'x': 'category'\}"):
        read([f"{each}%" for each in range(40)])


@pytest.mark.parametrize("ending", [None, "csv"])
def test_whole_and_rounded_numbers_can_be_continuous_actions(ending, tmp_path):
    cents = {"x": np.zeros(1500), "a": np.arange(500, 2000), "r": np.zeros(1500)}
    with pytest.raises(InputError, match=r"1,500 whole values.*types=\{'a': 'number'\}"):
        logs_of(cents, tmp_path, ending)
    assert logs_of(cents | {"a": 1.0 * cents["a"]}, tmp_path, ending).continuous == [True]
    tenths = logs_of({"a": [0.1, 0.2] * 20}, tmp_path, ending, types={"a": "number"})
    assert 0.1 <= RPGPD(tenths, []).policy.act({"x": 0}, 0) <= 0.2 and tenths.continuous == [True]


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "null", "-"])
def test_a_rule_gets_nan_for_a_missing_number_and_none_for_a_category(gap, tmp_path):
    columns = {"x": [gap, "3"] * 20, "y": ["", "north"] * 20}
    logs = logs_of(columns, tmp_path, "csv", observation=["x", "y"], held_out=1)
    assert math.isnan(logs.observations["x"][0]) and logs.observations["x"][1] == 3
    assert logs.observations["y"][:2].tolist() == [None, "north"]


@pytest.mark.brisk
def test_a_gap_is_learnt_from_as_a_value_of_its_own():
    random = np.random.default_rng(0)
    age, sent = np.where(random.random(3000) < 0.2, np.nan, random.uniform(18, 80, 3000)), random.integers(2, size=3000)
    logs = logs_of({"x": age, "a": sent, "r": sent == np.isnan(age)})
    policy = RPGPD(logs, [], minibatch_size=64).learn(updates=15).policy
    chances = policy.probs([{"x": each} for each in (None, math.nan, pd.NA, 18, 50, 80)], 0)[:, 1]
    assert chances[:3].min() > 0.8 > 0.2 > chances[3:].max()


@pytest.fixture
@cache  # A fixture of the module's scope would be made before `few_fits`.
def policy():
    random = np.random.default_rng(0)
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(400) % 20, "D")
    columns = {"day": days, "away": days - pd.Timestamp("2024-01-01"), "age": np.resize([30, 40, 50, None], 400)}
    columns |= {"shop": np.resize(["big", "big", "small"], 400), "town": np.resize(["a", "b", "b", "b", None], 400)}
    outcomes = {"x": np.zeros(400), "a": random.integers(2, size=400), "r": random.random(400)}
    return briefly(logs_of(columns | outcomes, observation=list(columns)), []).policy


CUSTOMER = {"day": pd.Timestamp("2024-03-20"), "away": pd.Timedelta(days=70), "age": 40, "shop": "big", "town": None}


@pytest.mark.parametrize(
    "change",
    [
        {"day": "2024-03-20"},
        {"day": datetime.date(2024, 3, 20)},
        {"day": np.datetime64("2024-03-20")},
        {"day": pd.Timestamp("2024-03-20 02:00+02:00")},
        {"day": "2031-01-01"},
        {"away": datetime.timedelta(weeks=10)},
        {"away": "70 days"},
        {"age": "40"},
        {"age": "40%"},
        {"day": 20240320},
        {"shop": "unheard of"},
        {"shop": None},
        {"town": "unheard of"},
    ],
    ids=str,
)
def test_other_forms_later_days_and_new_categories_have_a_defined_action(policy, change):
    assert policy.probs([CUSTOMER | change], 0).equal(policy.probs([CUSTOMER], 0))


@pytest.mark.parametrize(
    "change", [{"day": "2024-03-10"}, {"away": "71 days"}, {"shop": "small"}, {"town": "b"}], ids=str
)
def test_each_column_is_read(policy, change):
    assert not policy.probs([CUSTOMER | change], 0).equal(policy.probs([CUSTOMER], 0))


@pytest.mark.parametrize("change", [{"day": 5}, {"day": "soon"}, {"age": "old"}, {"age": math.inf}], ids=str)
def test_a_value_of_another_kind_is_refused_with_its_column(policy, change):
    with pytest.raises(InputError, match=rf"in observation\.{next(iter(change))}"):
        policy.act(CUSTOMER | change, 0)


@pytest.mark.costly
def test_a_saved_policy_and_its_export_read_them_alike(policy, tmp_path):
    customer = CUSTOMER | {"day": "2024-03-07", "age": None, "shop": "new"}
    policy.save(tmp_path / "policy")
    assert load_policy(tmp_path / "policy").probs([customer], 0).equal(policy.probs([customer], 0))
    policy.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    facts = json.loads(session.get_modelmeta().custom_metadata_map["rpgpd"])
    inputs = {name: np.array([at]) for name, at in facts["other_categories"].items()}
    inputs["observation.day"] = np.array([pd.Timestamp("2024-03-07").timestamp()])
    inputs |= {"observation.away": np.array([70 * 86400.0]), "observation.age": np.float32([np.nan])}
    (exported,) = session.run(None, inputs | {"stage": np.array([0])})
    assert np.allclose(exported, policy.probs([customer], 0), atol=1e-5)


@pytest.mark.parametrize(
    ("texts", "gap"),
    [
        (["2024-01-02", "2024-01-03T06:00:00+06:00"], 86400),
        (["02/01/2024", "13/01/2024"], 11 * 86400),
        (["01/02/2024", "01/13/2024"], 11 * 86400),
        (["2 Jan 2024", "January 4, 2024"], 2 * 86400),
        (["2024-01", "2024-02"], 31 * 86400),
        (["0:30", "1 days 01:00:00"], 88200),
    ],
)
def test_dates_and_durations_are_read_from_text(texts, gap, tmp_path):
    logs = logs_of({"x": texts * 20}, tmp_path, "csv")
    assert np.diff(logs.table["x"].quantities[:2]) == gap and logs.observations["x"][0] == texts[0]


def test_a_date_that_could_be_read_in_two_ways_is_refused(tmp_path):
    with pytest.raises(InputError, match="'01/02/2024', and the column does not show whether the day"):
        logs_of({"x": ["01/02/2024", "03/02/2024"] * 20}, tmp_path, "csv")


def test_identifiers_are_no_input_of_a_policy_and_free_text_is():
    columns = {"x": [f"note {each}" for each in range(400)], "r": np.zeros(400)}
    columns["a"] = np.random.default_rng(0).integers(2, size=400)
    with pytest.raises(InputError, match=r"its own 'x'.*types=\{'x': 'text'\}"):
        RPGPD(logs_of(columns), [])
    agent = briefly(logs_of(columns, types={"x": "text"}), [])
    assert agent.policy.act({"x": "a new note"}, 0) in (0, 1) and agent.certify().guaranteed
