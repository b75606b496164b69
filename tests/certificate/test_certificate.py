import numpy as np
import pytest
from pytest import approx
from scipy import stats

from rpgpd_torch import RPGPD, Constraint, InputError
from rpgpd_torch.certificate.bounds import betting_upper, binomial_upper
from rpgpd_torch.certificate.trial import Outcomes, Plan, looks_up_to, run_trial
from tests.problems import Arms, two_arms


def trial(draw, constraints, looks, jump=0.0):
    def play(count):
        totals = np.column_stack([np.zeros(count), *(draw(count) for _ in constraints)])
        return Outcomes(totals, totals.min(0), totals.max(0), count)

    return run_trial(play, constraints, Plan(looks, 0.95, horizon=1), [jump] * len(constraints))


# Each is a distribution of episode totals, its mean, its range and the largest step that training saw.
TOTALS = {
    "coin": (lambda random, n: 1.0 * (random.random(n) < 0.05), 0.05, (0, 1), 1),
    "rare coin": (lambda random, n: 1.0 * (random.random(n) < 0.0005), 0.0005, (0, 1), 1),
    "rare disaster": (lambda random, n: random.random(n) + 1000 * (random.random(n) < 0.0005), 1.0, (0, 1001), 1000),
    "counts": (lambda random, n: 1.0 * random.binomial(20, 0.3, n), 6.0, (0, 20), 1),
    "skewed": (lambda random, n: random.beta(0.05, 0.95, n) - 1, -0.95, (-1, 0), 1),
}


@pytest.mark.parametrize("name", TOTALS)
@pytest.mark.parametrize("ranged", [True, False])
def test_a_policy_just_over_its_budget_is_rarely_called_met(name, ranged):
    draw, mean, span, jump = TOTALS[name]
    random = np.random.default_rng(0)
    constraint = Constraint("cost", at_most=mean - 1e-9, episode_range=span if ranged else None)
    results = [trial(lambda n: draw(random, n), [constraint], looks_up_to(4000), jump) for _ in range(200)]
    assert sum(each.verdict == "met" for each in results) <= 10
    assert sum(not each.constraints[0].lower <= mean <= each.constraints[0].upper for each in results) <= 10


@pytest.mark.parametrize("name", TOTALS)
def test_a_policy_well_inside_is_met_and_well_outside_is_violated(name):
    draw, mean, span, jump = TOTALS[name]
    random, room = np.random.default_rng(1), 0.05 * (span[1] - span[0])
    sides = [Constraint("cost", **{side: mean + room}, episode_range=span) for side in ("at_most", "at_least")]
    verdicts = [trial(lambda n: draw(random, n), [each], looks_up_to(16_000), jump).verdict for each in sides]
    assert verdicts == ["met", "violated"]


def test_the_bounds_of_many_constraints_hold_together():
    random = np.random.default_rng(2)
    constraints = [Constraint(f"c{index}", at_most=0.3, episode_range=(0, 1)) for index in range(12)]
    results = [trial(lambda n: 1.0 * (random.random(n) < 0.3), constraints, [300]) for _ in range(100)]
    assert sum(any(not one.lower <= 0.3 <= one.upper for one in each.constraints) for each in results) <= 5


def test_the_binomial_bound_is_where_the_tail_equals_the_risk():
    upper = binomial_upper(np.r_[np.ones(7), np.zeros(93)], 0.01)
    assert stats.binom.cdf(7, 100, upper) == approx(0.01)


def test_the_betting_bound_beats_hoeffding_when_the_variance_is_small():
    shares = np.random.default_rng(0).uniform(0.1, 0.2, 2000)
    assert 0 < betting_upper(shares, 0.01) - shares.mean() < np.sqrt(np.log(100) / 4000) / 5


def test_an_undecided_verdict_says_how_many_episodes_would_decide():
    constraint = Constraint("cost", at_most=0.12, episode_range=(0, 1))

    def tenth(count):
        return 1.0 * (np.arange(count) % 10 == 0)

    (finding,) = trial(tenth, [constraint], [200]).constraints
    assert (finding.verdict, finding.method, finding.share_over_budget) == ("undecided", "binomial", 0.1)
    assert trial(tenth, [constraint], [finding.episodes_to_decide]).verdict == "met"
    assert trial(tenth, [constraint], [finding.episodes_to_decide // 4]).verdict == "undecided"


def test_a_total_outside_the_stated_range_is_refused():
    with pytest.raises(InputError, match=r"total was 2, outside its episode_range"):
        trial(lambda n: np.full(n, 2.0), [Constraint("cost", at_most=1, episode_range=(0, 1))], [10])


def test_the_certificate_reports_what_training_spent_and_labels_approximate_bounds():
    spent = []

    def cost(step):
        spent.append(step.action)
        return step.action

    agent = RPGPD(Arms, [Constraint("cost", at_most=2, signal=cost)], horizon=5).learn(updates=5)
    total = sum(spent)
    certificate = agent.certify(episodes=50)
    assert (certificate.episodes, certificate.constraints[0].training_total) == (50, approx(total))
    assert "approximate bounds" in str(certificate)


def test_an_impossible_budget_is_named_with_the_exact_limit():
    certificate = RPGPD(two_arms(), [Constraint("cost", at_least=5.001)]).learn(updates=30).certify()
    assert certificate.verdict == "violated"
    assert "no policy can keep this budget: the exact limit is 5" in str(certificate)


def test_without_a_model_an_impossible_budget_is_named_with_the_best_value_seen():
    certificate = RPGPD(Arms, [Constraint("cost", at_most=-1)], horizon=3).learn(episodes=1500).certify()
    assert certificate.verdict == "violated"
    assert certificate.constraints[0].out_of_reach.best == approx(0, abs=0.01)
    assert "looks impossible to keep" in str(certificate)
