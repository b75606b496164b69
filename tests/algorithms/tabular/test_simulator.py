import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats

from rpgpd_torch.algorithms.tabular.counts import TransitionCounter
from rpgpd_torch.algorithms.tabular.sampling import CountingSimulator, multinomial_counts
from rpgpd_torch.envs.actors import UniformRule
from rpgpd_torch.envs.sampler import Sampler
from rpgpd_torch.finite import evaluation
from tests.problems import CPU, built_in, random_cmdp


def test_counts_and_episodes_have_the_same_distribution():
    env, constraints = random_cmdp(0, terminal=[3], bernoulli=True)
    simulator = CountingSimulator(env.model(constraints), np.random.SeedSequence(0))
    runs = 4000
    policy = torch.as_tensor(np.random.default_rng(0).dirichlet(np.ones(3), (3, 4))).mT.expand(runs, -1, -1, -1)
    samples = []
    for collect in (simulator.collect_counts, simulator.collect_episodes):
        counter = TransitionCounter(runs, 3, 2, 3, 4, CPU)
        batch = collect(policy, 20, counter)
        # Sums across stages and pairs also test how the counts depend on one another.
        columns = (
            counter.visits.flatten(1),
            counter.sums.flatten(1),
            counter.visits.sum(1),
            counter.visits.sum(2),
            batch.sums,
        )
        samples.append(torch.cat(columns, dim=1).numpy())
    assert stats.ks_2samp(*samples, method="asymp").pvalue.min() > 0.01 / samples[0].shape[1]


def test_chained_binomials_have_multinomial_moments():
    chances = np.array([0.5, 0.0, 0.3, 0.2, 0.0])
    trials = torch.full((40_000,), 50.0, dtype=torch.float64)
    counts = multinomial_counts(trials, torch.as_tensor(chances)[:, None], torch.Generator().manual_seed(0)).numpy()
    assert counts.mean(1) == approx(50 * chances, abs=0.06)
    assert np.cov(counts) == approx(50 * (np.diag(chances) - np.outer(chances, chances)), abs=0.3)


@pytest.mark.parametrize("config", [["frozen-lake", "env.id=FrozenLake-v1"], ["cliff"], ["taxi"]])
@pytest.mark.one_in(3)
def test_real_episodes_agree_with_the_model_read_from_the_table(config):
    problem = built_in(*config, "horizon=12", "action_masks=false")
    policy = evaluation.uniform_policy(problem.model)
    sampler = Sampler(problem.require_env().pool, problem.constraints, np.random.SeedSequence(0))
    totals = sampler.roll_out(UniformRule(problem.actions), 1500, keep=False).totals()
    distance = np.abs(totals.mean(0) - evaluation.totals(problem.model, policy).numpy())
    assert (distance < 4 * totals.std(0) / np.sqrt(len(totals))).all()
