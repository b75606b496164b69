"""What a certificate assumes of logs is tested against them."""

import numpy as np
import pandas as pd
import pytest

from rpgpd_torch import Constraint, InputError, certify, read_logs
from rpgpd_torch.certification.assumptions import refuted_probabilities
from rpgpd_torch.certification.weighted import Samples, betting_lower
from scripts import faulty_logs
from scripts.faulty_logs import NAMES, judged

HARM = [Constraint("harm", at_most=0.5, episode_range=(0, 1))]
DOUBTS = {
    "logs-chance-of-treatment": "refutes the probabilities",
    "logs-targeted": "at some values of 'risk'",
    "logs-slightly-targeted": "at some values of 'risk'",
    "logs-targeted-in-pairs": "for some observations",
    "logs-no-unit": "pass unit='customer'",
    "logs-no-unit-of-3-rows": "pass unit='customer'",
    "logs-drift": "the latest episodes by 'day' differ",
    "logs-unfinished": "pass terminated=True",
}


def certified(table, budgets=HARM, **names):
    return certify(lambda _: "wait", read_logs(table, **NAMES | {"held_out": 1} | names), budgets)


# Only the classifier finds a fault that no one column shows.
@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=pytest.mark.learns) if "pairs" in each else each for each in DOUBTS]
)
def test_a_fault_voids_the_guarantee_by_its_name(name):
    certificate, _ = judged(name, 1)
    assert not certificate.guaranteed and DOUBTS[name] in " ".join(certificate.doubts)


@pytest.mark.parametrize("name", faulty_logs.SOUND)
@pytest.mark.one_in(3)
def test_sound_logs_keep_their_guarantee_and_their_bounds_hold(name):
    certificate, truth = judged(name, 1)
    assert certificate.guaranteed and certificate.constraints[0].lower <= truth <= certificate.constraints[0].upper


def test_a_slight_trend_in_the_actions_is_refuted_nearly_always_and_sound_logs_hardly_ever():
    def refuted(strength):
        tables = (faulty_logs.targeted(strength, np.random.default_rng(seed)).table for seed in range(20))
        return sum(any(refuted_probabilities(read_logs(each, **NAMES))) for each in tables)

    assert refuted(0.15) >= 17 and refuted(0.0) <= 1


def test_a_chance_of_treatment_is_refuted_though_what_set_it_is_not_observed():
    table = faulty_logs.customers(np.random.default_rng(0), lambda risk, web: np.where(risk < 0.1, 0.2, 0.8), 1000)
    assert "at some of their values" in certified(table, observation="web", probability="propensity").doubts[0]
    assert certified(table, observation="web", probability={"call": "propensity"}).guaranteed


def test_a_third_that_is_logged_as_033_gives_the_bounds_of_a_third():
    table = pd.DataFrame({"risk": 0, "web": 0, "offer": ["wait", "call", "mail"] * 400, "bought": 0})
    table["harm"] = np.arange(1200) % 50 == 0
    rounded, exact = (certified(table, probability=each).constraints[0] for each in (0.33, 1 / 3))
    assert (rounded.lower, rounded.upper) == pytest.approx((exact.lower, exact.upper))


def test_a_flat_buffer_is_refused_or_doubted():
    table = faulty_logs.customers(np.random.default_rng(0), rows=200).assign(done=np.arange(200) % 10 == 9)
    with pytest.raises(InputError, match=r"'done' says otherwise.*episode="):
        certified(table, terminated="done")
    assert "'done' says otherwise" in certified(table).doubts[0] and certified(table, terminated=True).guaranteed


def test_the_users_word_settles_what_is_ambiguous():
    table = faulty_logs.visits((20, 20), None, np.random.default_rng(0)).table[:1600]
    independent, by_customer = (certified(table, unit=each) for each in (False, "customer"))
    widths = [each.constraints[0].upper - each.constraints[0].lower for each in (independent, by_customer)]
    assert independent.guaranteed and by_customer.guaranteed and widths[1] > 2 * widths[0]
    assert "There are 80, and it assumes that none has over 20 episodes" in str(by_customer)


def test_units_that_only_share_their_returns_put_the_gain_in_doubt_and_no_budget():
    table = faulty_logs.visits((20, 20), None, np.random.default_rng(0)).table.rename(columns={"harm": "gain"})
    logs = read_logs(table, **NAMES | {"reward": "gain"})
    certificate = certify(
        lambda _: "wait", logs, [Constraint("bought", at_most=1, episode_range=(0, 1))], reward_range=(0, 1)
    )
    assert certificate.guaranteed and certificate.improvement.method == "approximate" and "unit=" in str(certificate)


def test_a_bound_on_samples_is_on_the_mean_of_their_episodes():
    """A tenth of the samples have 9 episodes of 1, and the others 1 of 0. So half of the episodes are 1."""
    bounds = []
    for seed in range(100):
        sizes = np.where(np.random.default_rng(seed).random(1000) < 0.1, 9, 1)
        bounds.append(betting_lower(1.0 * (sizes == 9).repeat(sizes), 0.05, Samples(np.arange(1000).repeat(sizes), 9)))
    assert (np.array(bounds) > 0.5).mean() <= 0.05 and np.median(bounds) > 0.4


def test_without_time_a_trend_is_a_remark_that_names_it():
    table = faulty_logs.over_time(0.05, 0.6, np.random.default_rng(0)).table[:800]
    in_order, dated, plain = map(
        certified, (table.sort_values("day").drop(columns="day"), table, table.drop(columns="day"))
    )
    assert in_order.constraints == plain.constraints and in_order.guaranteed and "time=" not in str(plain)
    assert "to the last. If that is the order of events" in str(in_order) and "changes with 'day'" in str(dated)


@pytest.mark.parametrize("clicks", [0, 5])
def test_a_return_without_events_has_an_error(clicks):
    table = faulty_logs.customers(np.random.default_rng(0), rows=400).assign(bought=False)
    table.loc[table.index[table.offer == "call"][:clicks], "bought"] = True
    certificate = certified(table, [])
    assert (certificate.reward, certificate.reward_error) == pytest.approx((0, 1 / (table.offer == "wait").sum()))
