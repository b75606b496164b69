"""A trial on a vector environment is a sample of the episodes that its certificate names, or it has no guarantee."""

import json
import warnings

import numpy as np
import pytest
from pytest import approx

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.certificate.independence import firsts_are_shorter, shares_a_draw
from scripts import false_met
from scripts.false_met import ROWS, last_seen
from scripts.stand_ins import LIMIT, MEAN, Batched, Ordinary, Physics
from tests.marks import slow_among

WITHOUT_GUARANTEE = {
    "staggered-unstated": "seems to shorten its first episodes",
    "no-last-observation": "may show the next episode",
    "isaac-lab-2-last-observation": "may show the next episode",
    "hidden-limit": "go on beyond the horizon of 3",
    "hidden-limit-batched": "go on beyond the horizon of 3",
}
SHARED = "storms", "rare-storms", "gusts", "maniskill-storms"
SLOW = "rare-storms", "isaac-lab-2", "maniskill-bare", "maniskill-no-reset"


def budget(signal="cost", **options):
    return [Constraint("cost", at_most=1, signal=signal, episode_range=(0, 100), **options)]


@pytest.mark.parametrize("name", slow_among([each for each in ROWS if each != "very-rare-storms"], *SLOW))
def test_the_bounds_hold_the_truth_or_there_is_no_guarantee(name):
    with warnings.catch_warnings(action="error" if ROWS[name].sound else "ignore"):
        certificate = false_met.trial(name, seed=0, episodes=200)
    (finding,) = certificate.constraints
    if name in WITHOUT_GUARANTEE:
        assert WITHOUT_GUARANTEE[name] in certificate.doubts[0] and finding.mean < 0.9 * MEAN
    else:
        assert certificate.guaranteed and finding.lower <= MEAN <= finding.upper and certificate.episodes == 200
        assert certificate.subject["episodes_per_sample"] == (512 if name in SHARED else 1)
        assert name in SHARED or finding.upper - finding.lower < 0.7


@pytest.mark.filterwarnings("ignore:the copies of the vector environment share")
@pytest.mark.parametrize("probability", [None, 0.5])
def test_a_trial_under_one_weather_plays_resets_until_it_can_decide(probability):
    cost = Constraint("cost", at_most=2.5, episode_range=(0, LIMIT), probability=probability)
    certificate = RPGPD(Batched(Physics(32, storms=0.25)), [cost], horizon=LIMIT).certify()
    assert (certificate.verdict, certificate.guaranteed, certificate.constraints[0].method) == ("met", True, "betting")
    assert "count as one sample" in str(certificate)


def test_a_draw_that_shows_only_in_the_first_observation_is_found():
    class Forecast(Batched):
        def reset(self, *, seed=None, options=None):
            seen, info = super().reset(seed=seed)
            return seen * np.float32(self.physics.random.random()), info

    with pytest.warns(UserWarning, match="share a random draw"):
        RPGPD(Forecast(Physics()), budget(), horizon=LIMIT).certify(20)


def test_the_test_of_a_shared_draw_passes_unlike_copies_and_rare_costs_and_finds_pairs():
    random, units = np.random.default_rng(0), np.zeros(3)
    for _ in range(20):
        figures = (
            random.normal(size=(64, 30)) + np.arange(30),
            *(random.random((64, 30)) < each for each in (0.002, 0.02)),
        )
        assert not shares_a_draw(np.stack(figures, axis=2), units)
    assert shares_a_draw(random.normal(size=(512, 15, 3)).repeat(2, axis=1), units)


def test_a_few_first_episodes_that_time_out_early_are_found_among_many_that_fall():
    lengths = np.random.default_rng(0).integers(1, 30, 512)
    is_first, truncated = np.arange(512) < 256, np.arange(512) < 16
    assert firsts_are_shorter(lengths, truncated, is_first) and not firsts_are_shorter(
        lengths, truncated & False, is_first
    )


@pytest.mark.filterwarnings("ignore:the (simulator shortens|environment truncated)")
def test_training_passes_over_shortened_episodes_and_so_does_a_resume(tmp_path):
    def make():
        return Batched(Physics(256, stagger="random"))

    totals = []
    agent = RPGPD(make, budget(), horizon=LIMIT, episodes_per_update=256, width=8, actor_width=8, out=tmp_path)
    agent.learn(updates=3, callback=lambda metrics: totals.append(float(metrics.totals)))
    RPGPD.resume(tmp_path, make).learn(updates=1, callback=lambda metrics: totals.append(float(metrics.totals)))
    assert totals[0] < 0.8 * MEAN and totals[1:] == approx([MEAN] * 3, abs=0.2)


@pytest.mark.filterwarnings("ignore")
def test_shortened_episodes_under_a_horizon_below_the_limit_have_no_guarantee():
    certificate = RPGPD(Batched(Physics(stagger="random")), budget(), horizon=LIMIT - 2).certify(100)
    assert "make the horizon its time limit" in certificate.doubts[0]


class Tally:
    """Keeps state, so it is read after the wave."""

    total = 0

    def __call__(self, step):
        self.total += last_seen(step)
        return self.total * step.last


def taking_it_apart(step):
    _, _, _, following, *_ = step
    return following[0] < 0.5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("signal", "batched", "is_blind"),
    [
        (last_seen, False, True),
        (taking_it_apart, False, True),
        (Tally(), False, True),
        (lambda step: step.info["cost"] * (step.observation[0] > 0) * (step.last | True), False, False),
        (lambda step: step.info["cost"] * (step.observation[:, 0] > 0) * (step.last | True), True, False),
        (lambda step: not step.last and last_seen(step), False, False),
    ],
)
def test_only_a_signal_that_reads_a_missing_last_observation_loses_the_guarantee(signal, batched, is_blind):
    def certify(**options):
        return RPGPD(Batched(Physics(4), **options), budget(signal, batched=batched), horizon=LIMIT).certify(8)

    assert certify(final=False).guaranteed != is_blind and certify().guaranteed


@pytest.mark.parametrize("mode", ["SameStep", "NextStep"])
def test_a_signal_that_looks_into_a_simulator_needs_one_that_has_not_reset_yet(mode):
    env = Batched(Physics(1), mode)
    with warnings.catch_warnings(action="ignore"):
        agent = RPGPD(env, budget(lambda step: env.physics.seen[0] < 0.5), horizon=LIMIT)
        assert agent.certify(8).guaranteed == (mode == "NextStep")


def test_a_trial_steps_all_copies_for_one_horizon_and_the_evidence_is_gathered_once():
    agent = RPGPD(Batched(Physics(300)), budget(), horizon=LIMIT)
    agent.certify(20)
    before = agent.summary()
    agent.certify(20)
    after = agent.summary()
    assert before["trial_steps"] == 300 * LIMIT and after["trial_steps"] == 2 * 300 * LIMIT
    assert after["check_steps"] - before["check_steps"] <= 9 * 300 * LIMIT


def too_short():
    return false_met.registered_too_short(Ordinary())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("horizon", "source"), [(None, "registry"), (3, "given")])
def test_a_stored_run_remembers_where_its_horizon_came_from(horizon, source, rpgpd):
    RPGPD(too_short, budget(), horizon=horizon, width=8, out="run").learn(updates=1)
    evaluated = json.loads(rpgpd("evaluate", "run", "--episodes", 20, "--json")[1])
    for found in (evaluated, RPGPD.resume("run").certify(20).to_dict()):
        assert (found["subject"]["horizon_source"], found["guaranteed"]) == (source, source == "given")
