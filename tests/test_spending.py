"""Budgets on single episodes."""

import itertools
import json

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from rpgpd_torch import RPGPD, Constraint, FiniteCMDP, InputError, load_policy
from rpgpd_torch.constraints import Spending
from tests.problems import Arms, Offers, two_arms


def walk(steps=(-1.0, 1.0), horizon=3):
    """Action 1 pays 1 and steps up; action 0 steps down."""
    return FiniteCMDP([[[1.0], [1.0]]], [[0.0, 1.0]], {"cost": [list(steps)]}, horizon=horizon)


@pytest.mark.parametrize("bound", [{"at_most": 0}, {"at_most": -1.5}, {"at_least": 2}, {"at_least": -1}], ids=str)
def test_an_episodes_charges_add_up_to_its_miss(bound):
    limit, lengths = Constraint("cost", probability=0.9, **bound), np.array([1, 4, 2, 6] * 10)
    signals = np.random.default_rng(0).integers(-2, 3, (lengths.sum(), 2)).astype(float)
    spending, starts = Spending([limit]), lengths.cumsum() - lengths
    charges = spending.as_misses(signals, lengths, spending.running_totals(signals, lengths)[1])
    totals = np.add.reduceat(signals[:, 1], starts)
    expected = totals > limit.budget if "at_most" in bound else totals < limit.budget
    assert np.add.reduceat(charges[:, 1], starts).tolist() == expected.tolist() and 0 < expected.mean() < 1


@pytest.mark.parametrize(("bound", "totals"), [({"at_most": 8}, range(10)), ({"at_least": 0}, range(-2, 3))], ids=str)
def test_a_table_tells_small_whole_totals_apart_and_its_cells_map_to_themselves(bound, totals):
    spending = Spending([Constraint("cost", probability=0.9, **bound)])
    cells = spending.states(np.zeros(len(totals), int), np.array(totals, float)[:, None])
    assert len(set(cells)) == len(totals) and cells.max() < spending.cells
    assert spending.nearest_cells(spending) == list(range(spending.cells))


@pytest.mark.parametrize(
    ("env", "bound", "optimum"),
    [
        # The best is to stay within, or else to give up on the episode and take everything.
        (walk(), {"at_most": 0}, 0.8 * 1 + 0.2 * 3),
        (walk((1.0, 0.0)), {"at_least": 2}, 0.8 * 1 + 0.2 * 3),
        # One try may fail with chance 1/2. A second is free after a failure, and otherwise risks the same again.
        (two_arms(cost=0.5, horizon=2, bernoulli=True), {"at_most": 0}, 0.4 * 1.5),
    ],
)
def test_the_exact_optimum_is_the_closed_form(env, bound, optimum):
    exact = RPGPD(env, [Constraint("cost", probability=0.8, **bound)]).exact()
    assert exact["optimal_reward"] == approx(optimum)


def test_exact_figures_are_those_of_every_sequence_of_actions():
    costs = np.array([[0.0, 1.0], [-0.5, 0.25], [2.0, -1.0]])
    env = FiniteCMDP([[[1.0], [1.0]]], [[0.0, 1.0]], {"cost": costs[:, None]})
    agent = RPGPD(env, [Constraint("cost", at_most=0.5, probability=0.7)]).learn(updates=3)
    missed = 0.0
    for actions in itertools.product((0, 1), repeat=3):
        totals = np.r_[0, costs[range(3), actions].cumsum()]
        chances = [agent.policy.probs([0], at, totals={"cost": [totals[at]]})[0, actions[at]] for at in range(3)]
        missed += float(np.prod(chances)) * (totals[-1] > 0.5)
    assert agent.exact()["totals"]["cost"] == approx(missed, abs=1e-6)


def test_totals_of_many_values_have_no_exact_figures_but_still_train(monkeypatch):
    monkeypatch.setattr("rpgpd_torch.finite.solution.MOST_CELLS", 100)
    agent = RPGPD(walk((np.pi, 1.0), 9), [Constraint("cost", at_most=20, probability=0.5)]).learn(updates=1)
    assert agent.exact() is None
    with pytest.raises(InputError, match="too many values"):
        agent._run.source.require_solution()


@pytest.mark.draws
@pytest.mark.costly
def test_a_table_keeps_a_budget_on_single_episodes_beside_one_on_the_mean(tmp_path):
    limits = [Constraint("cost", at_most=1, probability=0.8), Constraint("mean", at_most=2, signal="cost")]
    agent = RPGPD(Arms, limits, horizon=3, out=tmp_path, episodes_per_update=200).learn(updates=50)
    certificate = agent.certify(4000)
    finding, misses = certificate.constraints[0], round(4000 * certificate.constraints[0].share_over_budget)
    assert certificate.verdict == "met" and 1.25 < certificate.reward < 1.42  # The optimum is 1.4.
    assert (finding.method, finding.upper) == ("binomial", approx(stats.beta.isf(0.05 / 4, misses + 1, 4000 - misses)))
    edges, counts = map(np.array, finding.histogram.values())
    assert counts.sum() == 4000 and counts[edges[:-1] > 1].sum() == misses
    assert "in 80% of episodes" in str(certificate)
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 2
    assert load_policy(tmp_path).probs([0], 2, totals={"cost": [2]})[0, 1] > 0.95  # That episode is lost already.


@pytest.mark.slow
def test_a_network_stops_at_its_bound_and_an_episode_does_the_counting():
    limit = Constraint("cost", at_most=2, probability=0.9)
    policy = RPGPD(Offers, [limit], horizon=6, width=64).learn(steps=50_000).policy
    env, totals = Offers(), []
    for seed in range(100):
        observation, episode = env.reset(seed=seed)[0], policy.episode()
        for _ in range(6):
            observation, *_, info = env.step(episode.act(observation))
            episode.spend(info)
        totals.append(episode.totals["cost"])
    with_one_left, with_none = policy.probs(np.float32([[0.8, 0.5]] * 2), 4, totals={"cost": [1, 2]})[:, 1]
    assert with_one_left > 0.7 > 0.3 > with_none
    assert np.mean(totals) > 1.3 and np.mean(np.array(totals) > 2) < 0.2


def test_the_totals_that_a_policy_sees_are_those_of_its_own_episode_even_with_a_signal_that_keeps_state():
    taken, seen = [0], []

    def count(step):
        taken[0] = step.action + taken[0] * bool(step.stage)
        return taken[0]

    sampler = RPGPD(Arms, [Constraint("count", at_most=2, probability=0.5, signal=count)], horizon=3)
    sampler = sampler._run.algorithm.collector.sampler
    played = sampler.roll_out(
        lambda rows, stage, totals: seen.append(totals[0, 0]) or np.ones((len(rows), 2)), 8, keep=True
    )
    signals = played.actions.reshape(8, 3).cumsum(1)
    assert played.signals[:, 1].tolist() == signals.ravel().tolist()
    assert seen == (signals.cumsum(1) - signals).ravel().tolist()


def test_missing_totals_are_named():
    policy = RPGPD(Arms, [Constraint("cost", at_most=1, probability=0.9)], horizon=2).policy
    for totals, message in (
        (None, "'cost' is missing"),
        ({"cots": 1}, "Did you mean"),
        ({"cost": "1"}, "finite number"),
    ):
        with pytest.raises(InputError, match=message):
            policy.act(0, 0, totals=totals)
    episode = policy.episode()
    episode.act(0)
    with pytest.raises(InputError, match=r"Call spend\(\)"):
        episode.act(0)


@pytest.mark.parametrize(("share", "message"), [(1, "0.999"), (95, "between 0 and 1"), (0, "between"), ("a", "finite")])
def test_a_probability_that_cannot_be_certified_is_refused(share, message):
    with pytest.raises(InputError, match=message):
        Constraint("cost", at_most=1, probability=share)


def test_solve_gives_the_known_optimum_of_the_cliff(rpgpd):
    status, out, _ = rpgpd("solve", "cliff", "constraints.edge.probability=0.9", "tau=0", "--json")
    assert (status, json.loads(out)["optimum"]["reward"]) == (0, approx(-73.3834, abs=1e-4))


def test_a_policy_trained_on_the_mean_can_be_judged_on_single_episodes(rpgpd):
    RPGPD(Arms, [Constraint("cost", at_most=2)], horizon=4, out="run").learn(updates=2)
    (finding,) = json.loads(rpgpd("evaluate", "run", "constraints.cost.probability=0.99", "--json")[1])["constraints"]
    assert (finding["verdict"], finding["method"], finding["training_total"]) == ("violated", "binomial", None)


def test_an_episode_counts_the_stage_and_the_totals():
    policy = RPGPD(Offers, [Constraint("cost", at_most=1, probability=0.9)], horizon=3, width=8).learn(updates=2).policy
    offer, episode = np.float32([0.5, 0.5]), policy.episode()
    for stage in range(3):
        policy.seed(stage)
        expected = policy.act(offer, stage, totals={"cost": 0.75 * stage})
        policy.seed(stage)
        assert episode.act(offer) == expected
        episode.spend({"cost": np.float32(0.75), "other": None})
    assert (episode.stage, episode.totals) == (3, {"cost": 2.25})
    with pytest.raises(InputError, match="from 0 to 2"):
        episode.act(offer)
