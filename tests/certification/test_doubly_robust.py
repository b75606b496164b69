import itertools

import numpy as np
import pytest

from rpgpd_torch import Constraint, certify, read_logs
from rpgpd_torch.certification import doubly_robust
from rpgpd_torch.certification.doubly_robust import DoublyRobust
from rpgpd_torch.certification.weighted import Samples
from scripts import logs as machine
from tests.data.tables import MAILING, mailing

EVERY = {0: "p0", 1: "p1"}


@pytest.mark.parametrize("signed", [False, True])
def test_whatever_the_critic_predicts_the_bet_is_fair_and_cannot_be_lost_whole(signed, monkeypatch):
    """One observation, with every action and outcome of 0 or 1 listed. The last action is never taken."""
    behaviour, chances = np.array([0.9, 0.099, 0.001, 0.0]), np.array([0.2, 0.7, 0.5, 0.4])
    random = np.random.default_rng(0)
    taken, outcomes = np.array(list(itertools.product(range(3), (0, 1)))).T
    odds = behaviour[taken] * np.where(outcomes, chances[taken], 1 - chances[taken])
    monkeypatch.setattr(doubly_robust, "betting_lower", lambda values, *_: odds @ values)
    for _ in range(20):
        probs = random.dirichlet(np.ones(4)) - signed * random.dirichlet(np.ones(4))
        rows = [np.tile(each, (6, 1)) for each in (probs, behaviour, random.uniform(-1, 2, 4))]
        robust = DoublyRobust(
            np.ones(6), Samples(np.arange(6), 1), *rows[:2], taken, np.array([3.0]), rows[2][..., None]
        )
        worst = probs[:3] @ chances[:3] + min(probs[3], 0)
        assert robust._lower(lambda each: each, [1.0 * outcomes], 1.0, 0.05, -1.0 * signed) == pytest.approx(worst)


def three_offers(rows, seed=0):
    """Only the first offer can harm, which is rare. It is worth 1 to half of the customers."""
    random, table = np.random.default_rng(seed), mailing(rows, seed)
    first = np.where(table.channel == "web", 0.2, 0.5)
    offer = (random.random((rows, 1)) > np.c_[first, (1 + first) / 2]).sum(1)
    table = table.assign(offer=offer, p0=first, p1=(1 - first) / 2, chance=np.where(offer, (1 - first) / 2, first))
    return table.assign(bought=(offer == 0) & (table.months > 6), harm=(offer == 0) & (random.random(rows) < 0.01))


def test_every_probability_decides_a_rare_cost_and_without_it_the_certificate_asks_for_it():
    table, harm = three_offers(8000), Constraint("harm", at_most=0.04, episode_range=(0, 1))
    narrow, wide = (
        certify(lambda _: 0, read_logs(table, **MAILING | {"probability": each}), [harm], reward_range=(0, 1))
        for each in (EVERY, "chance")
    )
    assert (narrow.verdict, narrow.guaranteed, wide.verdict) == ("met", True, "undecided")
    assert narrow.constraints[0].lower < 0.01 < narrow.constraints[0].upper
    assert "Log its probability of every action" in str(wide) and "Log its" not in str(narrow)
    gains = narrow.improvement, wide.improvement
    assert gains[1].lower < gains[0].lower < 0.5 * (1 - 0.35) < gains[0].upper < gains[1].upper


def test_rates_and_groups_and_units_hold_the_truth():
    table = three_offers(4000).assign(customer=np.arange(4000) // 2)
    rate = Constraint("harm", at_most=0.3, per="bought", by="channel", episode_range=(0, 1))
    certificate = certify(lambda _: 0, read_logs(table, **MAILING | {"probability": EVERY}, unit="customer"), [rate])
    assert certificate.verdict == "met" and certificate.guaranteed
    assert all(each.lower < 0.01 / 0.5 < each.upper for each in certificate.constraints)


def test_the_critic_reads_no_held_out_outcome(monkeypatch):
    logs, fitted, usual = read_logs(mailing(), **MAILING), [], doubly_robust._inputs
    monkeypatch.setattr(doubly_robust, "_inputs", lambda *given: fitted.append(given[1]) or usual(*given))
    certify(lambda _: "coupon", logs, [])
    assert set(*fitted) == set(logs.training.rows)


@pytest.mark.parametrize("horizon", [1, 2])
def test_the_gain_is_over_a_baseline_if_there_is_one(horizon):
    table = machine.logged(machine.Row(horizon, (0.5, 0.5, 0.5), 1200), 0)
    logs = read_logs(table, **machine.NAMES, probability="chance", terminated="ended", held_out=0.8)
    gain = certify(machine.rule, logs, [], baseline=lambda _: 0, reward_range=(0, horizon)).improvement
    ours, theirs = (machine.exact(each, horizon)[0] for each in (machine.RULE, np.zeros(3)))
    assert 0 < gain.lower < ours - theirs < gain.upper and gain.method == "betting"
    assert gain.baseline_reward == pytest.approx(theirs, abs=0.06) and "the baseline" in gain.baseline
