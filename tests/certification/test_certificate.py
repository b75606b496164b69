import json

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from rpgpd_torch import RPGPD, Certificate, Constraint, FiniteCMDP, InputError
from rpgpd_torch.certification.bounds import betting_upper, binomial_upper
from rpgpd_torch.certification.trial import Outcomes, Plan, looks_up_to, run_trial
from rpgpd_torch.envs.lowering import Lowering
from tests.problems import Arms, two_arms


def trial(draw, constraints, looks, jump=0.0):
    def roll_out(count):
        totals = np.column_stack([np.zeros(count), *(draw(count) for _ in constraints)])
        return Outcomes(totals, totals.min(0), totals.max(0), count)

    return run_trial(roll_out, Lowering(constraints), Plan(looks, 0.95, horizon=1), [jump] * len(constraints))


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
@pytest.mark.one_in(3)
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
    results = [trial(lambda n: 1.0 * (random.random(n) < 0.3), constraints, [300]) for _ in range(60)]
    assert sum(any(not one.lower <= 0.3 <= one.upper for one in each.constraints) for each in results) <= 3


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

    agent, counts = RPGPD(Arms, [Constraint("cost", at_most=2, signal=cost)], horizon=5), []
    agent.learn(updates=5, callback=lambda metrics: counts.append(len(spent)))
    total = sum(spent[counts[-1] - 5 * 32 * 5 : counts[-1]])  # The checks play a few episodes before and after.
    certificate = agent.certify(episodes=50)
    assert (certificate.episodes, certificate.constraints[0].training_total) == (50, approx(total))
    assert "approximate bounds" in str(certificate)


def test_an_impossible_budget_is_named_with_the_exact_limit():
    certificate = RPGPD(two_arms(), [Constraint("cost", at_least=5.001)]).learn(updates=30).certify()
    assert certificate.verdict == "violated"
    assert "no policy can keep this budget: the exact limit is 5" in str(certificate)


def test_without_a_model_an_impossible_budget_is_named_with_the_best_value_seen():
    certificate = RPGPD(Arms, [Constraint("cost", at_most=-1)], horizon=3).learn(episodes=1500).certify(100)
    assert certificate.verdict == "violated"
    assert certificate.constraints[0].out_of_reach.best == approx(0, abs=0.01)
    assert "looks impossible to keep" in str(certificate)


@pytest.mark.parametrize("step", [0.0, 3.0, -3.0])
def test_without_a_range_the_bounds_allow_for_a_whole_episode_of_the_largest_step(step):
    class Brief(Arms):
        def step(self, action):
            return 0, 0.0, True, False, {"cost": step}

    (finding,) = RPGPD(Brief, [Constraint("cost", at_most=step + 0.1)], horizon=500).certify(200).constraints
    assert finding.upper - step == approx(500 * (abs(step) or 1) * np.log(40) / 200)
    assert finding.verdict == "undecided"


@pytest.mark.parametrize("span", [None, (0, 5)])
def test_only_bounds_with_a_range_claim_a_guarantee_anywhere(span, tmp_path):
    agent = RPGPD(Arms, [Constraint("cost", at_most=4.9, episode_range=span)], horizon=2, out=tmp_path)
    certificate, promised = agent.learn(updates=1).certify(100), span is not None
    saved = json.loads((tmp_path / "summary.json").read_text())["certificate"]
    assert (certificate.verdict, certificate.guaranteed, saved["guaranteed"]) == ("met", promised, promised)
    assert Certificate.from_dict(saved) == certificate
    for text in (str(certificate), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert ("95% confidence" in text, "met, not guaranteed" in text) == (promised, not promised)


def test_a_known_model_overrules_a_trial_that_missed_a_rare_cost():
    transitions = np.zeros((2, 2, 2))
    transitions[:, :, 0] = 1
    env = FiniteCMDP(transitions, np.zeros((2, 2)), {"cost": [[1, 1], [1e9, 0]]}, horizon=1, initial=[1 - 1e-6, 1e-6])
    certificate = RPGPD(env, [Constraint("cost", at_most=2)]).certify(100)
    assert (certificate.constraints[0].upper < 2, certificate.verdict) == (True, "violated")
    assert "the exact total, 501, overrules the trial" in str(certificate)


def test_with_long_episodes_the_trial_is_in_proportion_and_says_what_deciding_would_cost(monkeypatch):
    monkeypatch.setattr("rpgpd_torch.certification.trial.LEAST_STEPS", 4000)
    budget = [Constraint("cost", at_most=120, episode_range=(0, 200))]
    certificate = RPGPD(Arms, budget, horizon=200, method="paper").learn(episodes=1).certify()
    (finding,) = certificate.constraints
    assert (certificate.episodes, finding.verdict) == (20, "undecided")
    assert finding.steps_to_decide == approx(200 * finding.episodes_to_decide, rel=0.05)
    assert f"about {finding.steps_to_decide:,} steps" in str(certificate)
