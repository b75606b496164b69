"""Bounds on rates, against known truths and against the exact binomial bound."""

import json
import math

import numpy as np
import pytest
from scipy import stats

from rpgpd_torch import Certificate, Constraint, InputError
from rpgpd_torch.certification.rates import Risks, rate_finding, rate_interval, share_interval

RISKS = Risks(0.05, 0.05)
WRONG = Constraint("wrong", at_most=0.1, per="answered", episode_range=(0, 1))


def shares(random, count):
    per = (random.random(count) < 0.6).astype(float)
    return per * (random.random(count) < 0.1), per


def losses(random, count):
    """A rare loss of 50 for each unit of `per`, and otherwise a gain of 1."""
    per = random.integers(0, 3, count).astype(float)
    return per * np.where(random.random(count) < 0.04, -50.0, 1.0), per


@pytest.mark.parametrize("count", [15, 400])
@pytest.mark.parametrize(("draw", "span", "truth"), [(shares, (0, 1), 0.1), (losses, (-100, 2), 0.96 - 0.04 * 50)])
def test_each_end_holds_the_true_rate_as_often_as_promised(draw, span, truth, count):
    random = np.random.default_rng(0)
    found = np.array([rate_interval(*draw(random, count), span, 2, RISKS)[:2] for _ in range(150)])
    assert (found[:, 0] > truth).mean() <= 0.05
    assert (found[:, 1] < truth).mean() <= 0.05


def test_the_bounds_close_in_on_the_rate():
    lower, upper, _ = rate_interval(*shares(np.random.default_rng(1), 20_000), (0, 1), 1, RISKS)
    assert 0.085 < lower < 0.1 < upper < 0.115


def test_a_share_of_events_gets_the_exact_binomial_bounds():
    signal, per = shares(random := np.random.default_rng(2), 1000)
    exact = stats.binomtest(int(signal.sum()), int(per.sum())).proportion_ci(1 - 2 * 0.05 * 0.75)
    assert share_interval(signal, per, RISKS, random.random(1000))[:2] == pytest.approx(exact)


def test_a_share_of_probabilities_gets_narrower_bounds_than_their_draws():
    lower, upper, _ = share_interval(np.full(1000, 0.3), np.ones(1000), RISKS, np.random.default_rng(3).random(1000))
    assert lower < 0.3 < upper
    assert upper - lower < 2 * math.sqrt(0.3 * 0.7 / 1000)


def test_a_rate_of_nothing_is_undecided_and_survives_json():
    finding = rate_finding(WRONG, np.zeros(50), np.zeros(50), RISKS)
    assert finding.verdict == "undecided"
    stored = json.dumps(Certificate(0.95, 50, 0.0, 0.1, (finding,)).to_dict(), allow_nan=False)
    assert Certificate.from_dict(json.loads(stored)).constraints[0].upper == math.inf


def test_a_per_beyond_the_range_keeps_the_guarantee_of_a_ceiling_but_not_of_a_floor():
    signal, per = np.ones(200), np.full(200, 50.0)
    ceiling = rate_finding(WRONG, signal, per, RISKS)
    assert (ceiling.verdict, ceiling.method, ceiling.lower) == ("met", "betting", 0)
    floor = rate_finding(Constraint("floor", at_least=0.01, per="km", episode_range=(0, 1)), signal, per, RISKS)
    assert floor.method == "approximate"
    assert "50" in floor.cause


def test_an_undecided_rate_says_how_many_samples_would_decide():
    signal, per = np.tile([1.0] + [0.0] * 24, 2), np.ones(50)
    needed = rate_finding(WRONG, signal, per, RISKS).episodes_to_decide
    more = np.random.default_rng(0).permutation(np.tile(signal, math.ceil(needed / 50)))
    assert rate_finding(WRONG, more, np.ones(len(more)), RISKS).verdict == "met"


def test_a_rate_takes_no_probability():
    with pytest.raises(InputError, match="per takes no probability"):
        Constraint("wrong", at_most=0.1, per="answered", probability=0.9)
