"""Certificates on held-out rows, against known rates."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from rpgpd_torch import RPGPD, Constraint, InputError, certify
from rpgpd_torch.tasks.digits import is_wrong
from tests.data.labelled import drawn, errors, expected, hurry, read


def sign(observation):
    return "defer" if abs(observation["score"]) < 0.5 else "yes" if observation["score"] > 0 else "no"


def flipped(count, seed, rate=0.1):
    """The sign of the score is wrong at that rate, at either site."""
    table = drawn(count, seed)
    return table.assign(
        label=np.where((table.score > 0) ^ (np.random.default_rng([seed, 1]).random(count) < rate), "yes", "no")
    )


def test_each_groups_rate_is_that_of_its_held_out_rows():
    table = drawn(900)
    rows = read(table)
    held_out = table.drop(rows.training_rows().index)
    answers = held_out.apply(sign, axis=1)
    rates = (answers != held_out.label)[answers != "defer"].groupby(held_out.site).mean()
    certificate = certify(sign, rows, [errors(0.5, by="site")])
    assert {each.name: each.mean for each in certificate.constraints} == pytest.approx(
        {"wrong[a]": rates["a"], "wrong[b]": rates["b"]}
    )
    assert (certificate.verdict, certificate.guaranteed, certificate.episodes) == ("met", True, len(held_out))


def test_a_rate_just_over_its_budget_is_seldom_met():
    found = [certify(sign, read(flipped(100, seed), held_out=1), [errors(0.0999)]).constraints[0] for seed in range(12)]
    assert sum(not each.lower <= 0.1 <= each.upper for each in found) <= 1


def test_rows_of_one_unit_count_as_one_sample():
    single = flipped(150, 0).assign(customer=np.arange(150))
    copies = pd.concat([single] * 8)
    once, often = (certify(sign, read(each, unit="customer", held_out=1), [errors(0.2)]) for each in (single, copies))
    assert often.constraints[0].upper == pytest.approx(once.constraints[0].upper, abs=0.02)


def test_a_small_group_is_named_with_the_rows_that_it_needs():
    table = flipped(3000, 0, rate=0.0)
    table.loc[:40, "site"] = "Rare "
    certificate = certify(sign, read(table), [errors(0.1, by="site")])
    rare = certificate.constraints[0]
    assert [each.verdict for each in certificate.constraints] == ["undecided", "met", "met"]
    assert rare.name == "wrong[Rare]" and rare.episodes_to_decide > np.log(0.05) / np.log(0.9) > rare.group_episodes
    assert "the group 'Rare' is too small to decide" in str(certificate)


def test_a_policy_counts_by_its_probabilities_and_never_by_its_training_rows(monkeypatch):
    hurry(monkeypatch)
    table = drawn(500)
    rows, mean = read(table), Constraint("wrong", at_most=0.1, signal=is_wrong, episode_range=(0, 1))
    policy = RPGPD(rows, [mean], tau=0.5).learn().policy
    held_out = table.drop(rows.training_rows().index)
    right, answered = expected(policy, held_out.assign(chance=held_out.label == "yes"))
    again = certify(policy, read(table.sample(frac=1, random_state=0)), [mean])
    assert again.guaranteed and again.constraints[0].mean == pytest.approx((answered - right).mean())
    assert "have also trained it" in certify(policy, read(table, seed=1), [mean]).doubts[0]
    assert certify(policy, read(drawn(500, seed=1), held_out=1), [mean]).guaranteed


def test_copies_of_rows_hold_back_the_guarantee_but_common_values_do_not():
    table = drawn(150).assign(text=lambda table: "note " + table.score.astype(str))[["text", "label"]]
    copies, budget = pd.concat([table] * 4), [errors(0.5)]
    assert "by heart" in certify(lambda text: "yes", read(copies, "text", types={"text": "text"}), budget).doubts[0]
    assert certify(lambda text: "yes", read(copies, "text", types={"text": "text"}, unit=False), budget).guaranteed
    assert certify(lambda site: "yes", read(drawn(600), "site"), budget).guaranteed


def test_a_classifier_is_certified_and_compared_with():
    rows = read(drawn(2000), ["score", "hint"])
    training = rows.training_rows()
    model = LogisticRegression().fit(training[["hint", "score"]], training.label)
    gain = certify(sign, rows, [], baseline=model, reward_range=(0, 1)).improvement
    new = drawn(100_000, seed=1)
    truth = -(np.maximum(new.chance, 1 - new.chance) * (new.score.abs() < 0.5)).mean()
    assert gain.lower < truth < gain.upper < 0 and gain.method != "approximate"
    with pytest.raises(InputError, match="must predict one of"):
        certify(model.fit(training[["score"]], training.label == "yes"), rows, [])


def test_errors_that_differ_by_label_are_no_sign_of_customers():
    table = drawn(3000).assign(label=np.arange(3000) % 30)
    wrong = Constraint("wrong", at_most=0.9, signal=lambda step: step.info["label"] % 2, episode_range=(0, 1))
    assert certify(sign, read(table), [wrong]).guaranteed


def test_a_policy_that_can_keep_the_budget_only_by_never_answering_says_so():
    certificate = RPGPD(read(flipped(600, 0, rate=0.5)), [errors(0.05)]).learn().certify()
    assert certificate.verdict == "undecided" and certificate.reward < 0.01
    assert "there is no rate" in str(certificate)
