"""A trial on a vector environment is a sample of the episodes that its certificate names, or it has no guarantee."""

import json
import warnings

import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv, VectorWrapper
from pytest import approx

from rpgpd_torch import RPGPD, Constraint, certify
from rpgpd_torch.certification.causes import Experience
from rpgpd_torch.certification.trial import plan_trial
from rpgpd_torch.config.schema import CertificateConfig
from rpgpd_torch.sources.checked_env import firsts_are_shorter
from scripts import false_met
from scripts.false_met import ROWS, last_seen
from scripts.stand_ins import LIMIT, MEAN, Batched, OldEnvPool, Ordinary, Physics
from tests.marks import slow_among

WITHOUT_GUARANTEE = {
    "staggered-unstated": "seems to shorten its first episodes",
    "no-last-observation": "may show the next episode",
    "isaac-lab-2-last-observation": "may show the next episode",
    "hidden-limit": "go on beyond the horizon of 3",
    "hidden-limit-batched": "go on beyond the horizon of 3",
}
SLOW = "rare-storms", "very-rare-storms", "isaac-lab-2", "maniskill-bare", "maniskill-no-reset"


def budget(signal="cost", **options):
    return [Constraint("cost", at_most=1, signal=signal, episode_range=(0, 100), **options)]


@pytest.mark.parametrize("name", slow_among(ROWS, *SLOW))
@pytest.mark.one_in(6)
def test_the_bounds_hold_the_truth_or_there_is_no_guarantee(name):
    with warnings.catch_warnings(action="error" if ROWS[name].sound else "ignore"):
        certificate = false_met.trial(name, seed=0, episodes=200)
    (finding,) = certificate.constraints
    if name in WITHOUT_GUARANTEE:
        assert WITHOUT_GUARANTEE[name] in certificate.doubts[0] and finding.mean < 0.9 * MEAN
    else:
        assert certificate.guaranteed and finding.lower <= MEAN <= finding.upper
        if copies := ROWS[name].per_sample:
            assert (certificate.subject["episodes_per_sample"], certificate.episodes) == (copies, 40 * copies)
        else:
            assert (certificate.subject["episodes_per_sample"], certificate.episodes) == (1, 200)
            assert finding.upper - finding.lower < 0.7


@pytest.mark.parametrize("probability", [None, 0.5])
def test_a_trial_under_one_weather_plays_resets_until_it_can_decide(probability):
    cost = Constraint("cost", at_most=2.5, episode_range=(0, LIMIT), probability=probability)
    certificate = RPGPD(Batched(Physics(32, storms=0.25)), [cost], horizon=LIMIT).certify()
    assert (certificate.verdict, certificate.guaranteed, certificate.constraints[0].method) == ("met", True, "betting")
    assert certificate.subject["episodes_per_sample"] == 32 and not certificate.notes


def test_a_storm_that_the_trial_never_sees_is_still_within_the_bounds():
    """In a storm every step costs, and otherwise none does."""

    class Calm(Physics):
        def reset(self, random):
            super().reset(random)
            self.risk = float(self.risk == 1)

    cost = [Constraint("cost", at_most=0.0015, episode_range=(0, 1))]
    agent = RPGPD(Batched(Calm(256, storms=0.002)), cost, horizon=1)
    certificate = agent.certify(5000, seed=0)
    (finding,) = certificate.constraints
    # Twenty resets without a storm: the bound of Clopper and Pearson, at a quarter of the risk.
    assert (certificate.episodes, finding.mean, finding.upper) == (20 * 256, 0, approx(1 - 0.0125 ** (1 / 20)))
    assert certificate.verdict == "undecided" and "independent_copies=True" in str(certificate)
    said = certify(agent.policy, Batched(Calm(256)), cost, episodes=5000, independent_copies=True)
    assert (said.verdict, said.guaranteed, said.episodes, said.notes) == ("met", True, 5000, ())


def test_a_trial_of_very_many_copies_still_has_enough_resets():
    plan = plan_trial(CertificateConfig(), Experience.unknown(1), horizon=1000, tabular=False, per_sample=4096)
    assert plan.looks == [16 * 4096, 32 * 4096] and plan.most_steps >= 1000 * plan.looks[-1]


def test_a_vector_wrapper_of_the_users_may_share_a_draw():
    class Own(VectorWrapper):
        pass

    certificate = RPGPD(Own(SyncVectorEnv([Ordinary] * 4)), budget(), horizon=LIMIT).certify(10)
    assert (certificate.subject["episodes_per_sample"], certificate.episodes) == (4, 12)


def test_independent_copies_that_are_plainly_not_void_the_guarantee():
    agent = RPGPD(Batched(Physics(gusts=True)), budget(), horizon=LIMIT, independent_copies=True)
    with pytest.warns(UserWarning, match="copies share their randomness"):
        assert not agent.certify(1000).guaranteed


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
@pytest.mark.one_in(2)
def test_only_a_signal_that_reads_a_missing_last_observation_loses_the_guarantee(signal, batched, is_blind):
    def judged(**options):
        return RPGPD(Batched(Physics(4), **options), budget(signal, batched=batched), horizon=LIMIT).certify(8)

    assert judged(final=False).guaranteed != is_blind and judged().guaranteed


@pytest.mark.parametrize("mode", ["SameStep", "NextStep"])
def test_a_signal_that_looks_into_a_simulator_needs_one_that_has_not_reset_yet(mode):
    env = Batched(Physics(1), mode)
    with warnings.catch_warnings(action="ignore"):
        agent = RPGPD(env, budget(lambda step: env.physics.seen[0] < 0.5), horizon=LIMIT)
        assert agent.certify(8).guaranteed == (mode == "NextStep")


def test_every_step_of_a_trial_is_in_an_episode_that_counts():
    agent = RPGPD(Batched(Physics(300)), budget(), horizon=LIMIT)
    assert agent.certify(700).episodes == 900 and agent.summary()["trial_steps"] == 900 * LIMIT


@pytest.mark.filterwarnings("ignore")
def test_a_pool_that_is_made_again_with_a_seed_of_training_has_no_guarantee(tmp_path):
    def pool(seed):
        made = OldEnvPool(4)
        made.config["seed"] = seed
        return made

    assert RPGPD(pool(42), budget(), width=8, out=tmp_path).learn(updates=1).certify(8).guaranteed
    # Its four copies have had the seeds 42 to 45.
    assert RPGPD.resume(tmp_path, pool(46)).learn(updates=1).certify(8).guaranteed
    for seed in (39, 49):
        assert "the pool's seed" in RPGPD.resume(tmp_path, pool(seed)).certify(8).doubts[0]


def too_short():
    return false_met.registered_too_short(Ordinary())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("horizon", "source"), [(None, "registry"), (3, "given")])
def test_a_stored_run_remembers_where_its_horizon_came_from(horizon, source, rpgpd):
    RPGPD(too_short, budget(), horizon=horizon, width=8, out="run").learn(updates=1)
    evaluated = json.loads(rpgpd("evaluate", "run", "--episodes", 20, "--json")[1])
    for found in (evaluated, RPGPD.resume("run").certify(20).to_dict()):
        assert (found["subject"]["horizon_source"], found["guaranteed"]) == (source, source == "given")
