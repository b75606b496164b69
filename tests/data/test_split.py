"""Order changes no certificate, and rows that have trained a policy never certify it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from rpgpd_torch import RPGPD, Constraint, certify, read_logs
from tests.data.tables import CUSTOMERS, MAILING, SENT, briefly, mailing, saved

COMPLAINTS = Constraint("complaint", at_most=0.3, episode_range=(0, 1))


def customers(count=600, seed=0, is_fine=False):
    """Unless they are fine, many are equal in all the columns that `MAILING` names."""
    random, table = np.random.default_rng(seed), mailing(count, seed)
    return table.assign(months=table.months + is_fine * random.random(count), complaint=random.random(count) < 0.2)


def trained_on(table, **names):
    return set(read_logs(table, **MAILING | names).training_rows().index)


@pytest.mark.parametrize("ending", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("is_fine", [False, True])
@pytest.mark.one_in(10)
def test_order_and_format_change_neither_the_policy_nor_its_certificate(ending, is_fine, tmp_path):
    table = customers(is_fine=is_fine).round(6)
    exported = table.sort_values(["complaint", "months"]).iloc[:, ::-1].assign(batch="june")
    logs = read_logs(table, **MAILING), read_logs(saved(exported, tmp_path / f"logs.{ending}"), **MAILING)
    first, second = (briefly(each, [SENT, COMPLAINTS]) for each in logs)
    assert first.policy.probs(CUSTOMERS, 0).equal(second.policy.probs(CUSTOMERS, 0))
    assert first.certify().constraints == second.certify().constraints


def test_the_order_of_episodes_changes_no_certificate():
    table = customers().assign(visit=np.arange(600) // 2, turn=np.arange(600) % 2)
    logs = (read_logs(each, **MAILING, episode="visit", step="turn") for each in (table, table.sort_values("months")))
    first, second = (certify(lambda _: "coupon", each, [Constraint("stamps", at_most=1)]) for each in logs)
    assert first == second


@pytest.mark.parametrize("is_fine", [False, True])
@pytest.mark.parametrize("with_ids", [False, True])
def test_no_row_changes_sides_as_the_logs_grow(is_fine, with_ids):
    table = customers(6000, is_fine=is_fine).reset_index(names="id", drop=not with_ids)
    before = trained_on(table[:4000])
    assert 0.67 < len(before) / 4000 < 0.73 and before == {each for each in trained_on(table) if each < 4000}


def test_equal_rows_fall_on_both_sides():
    assert 670 < len(trained_on(pd.concat([mailing(1)] * 1000, ignore_index=True))) < 730


def test_the_rows_of_a_unit_fall_on_one_side_and_are_fitted_or_checked_together():
    table = customers().assign(who=[f"c{each % 60}" for each in range(600)])
    logs = read_logs(table, **MAILING, unit="who")
    problem = briefly(logs)._run.source
    sides = [set(table.who[each.rows]) for each in (problem.fitted, problem.validation, logs.held_out)]
    assert sum(map(len, sides)) == 60 and all(sides)
    assert set(table.who[list(trained_on(table[::-7], unit="who"))]) == sides[0] | sides[1]


@pytest.fixture
@cache  # A fixture of the module's scope would be made before `few_fits`.
def policies():
    return {each: briefly(read_logs(customers(is_fine=each), **MAILING)).policy for each in (False, True)}


@pytest.mark.parametrize("is_fine", [False, True])
@pytest.mark.parametrize(
    ("split", "is_sound"), [({"held_out": 1}, 0), ({"seed": 1}, 0), ({"held_out": 0.2}, 1)], ids=str
)
def test_rows_that_trained_a_policy_cannot_guarantee_it(policies, is_fine, split, is_sound):
    same, new = (read_logs(customers(seed=each, is_fine=is_fine)[::-1], **MAILING, **split) for each in (0, 1))
    assert certify(policies[is_fine].deterministic(), same, [SENT]).guaranteed == is_sound
    assert certify(policies[is_fine], new, [SENT]).guaranteed


@pytest.mark.parametrize("names", [{"reward": "complaint"}, {"episode": "id"}, {"unit": "id"}], ids=str)
def test_they_are_known_again_when_other_columns_split_them(policies, names):
    logs = read_logs(customers(is_fine=True).reset_index(names="id")[100:], **MAILING | names)
    assert "have also trained it" in certify(policies[True], logs, [SENT]).doubts[0]


def test_they_are_known_again_after_an_export_that_rounds():
    table = customers(2000).join(pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 6))).add_prefix("x"))
    names = MAILING | {"observation": [f"x{each}" for each in range(6)]}
    policy = RPGPD(read_logs(table, **names), []).policy
    assert "have also trained it" in certify(policy, read_logs(table.round(2), **names), []).doubts[0]


def test_where_new_rows_look_like_old_ones_only_the_policys_own_split_judges_it(policies):
    grown = pd.concat([customers(), customers(seed=1)], ignore_index=True)
    whole, own = (certify(policies[False], read_logs(grown, **MAILING, held_out=each), [SENT]) for each in (1, 0.3))
    assert whole.guaranteed and whole.constraints == own.constraints and "its own split" in str(whole)
    assert (
        certify(policies[True], read_logs(customers(seed=1, is_fine=True), **MAILING, held_out=1), []).episodes == 600
    )


def test_the_uses_of_a_file_are_counted_across_readings(tmp_path, monkeypatch):
    path = saved(customers(50), tmp_path / "logs.csv")

    def certificate(**split):
        return certify(lambda _: "coupon", read_logs(path, **MAILING, **split), [])

    assert [certificate().attempt, certificate().attempt, certificate(seed=1).attempt] == [1, 2, 1]
    monkeypatch.setenv("XDG_STATE_HOME", str(path))
    assert "are not counted" in str(certificate())
