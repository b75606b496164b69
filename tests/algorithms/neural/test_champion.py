"""A run does not deliver a policy that is clearly worse than one it had."""

import pytest
import torch

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.algorithms.neural.schedule import Champion
from tests.problems import Offers


def delivered(earlier, last, *, is_within=True, is_stuck=False, stays_within=True):
    """Each policy is a mean return. The `earlier` one seems to earn 10, and gives way to the `last` at half time."""
    policy = torch.tensor([float(earlier)])
    champion, noise = Champion(lambda: {"policy": policy}), torch.tensor([-0.5, 0.5] * 4)
    for time in (0.41, 0.46):
        champion.see(10 + noise, time, is_within=is_within, is_stuck=False)
    policy.fill_(last)
    for time in range(50, 100):
        is_last = float(policy) == last
        champion.see(policy + noise, time / 100, is_within=stays_within and not is_last, is_stuck=is_stuck and is_last)
    return float(policy)


def test_a_champion_takes_over_only_if_it_kept_the_budgets_and_is_clearly_better_on_fresh_episodes_too():
    assert delivered(10, 5) == 10
    assert delivered(10, 9.5) == 9.5
    assert delivered(4, 5) == 5
    assert delivered(10, 5, is_within=False) == 5
    assert delivered(10, 5, stays_within=False) == 5
    assert delivered(10, 20, is_stuck=True) == 10


@pytest.mark.brisk
def test_a_run_that_collapses_delivers_the_policy_that_it_had_even_across_a_resume(tmp_path):
    budget = [Constraint("cost", at_most=4.5)]
    agent = RPGPD(Offers, budget, horizon=5, width=8, minibatch_size=32, episodes_per_update=30, out=tmp_path)

    def collapse(metrics):
        if metrics.updates == 32:
            agent._run.algorithm.shifted.anchor.bias.data[0, 0] += 1000
            metrics.stop()

    assert agent.learn(updates=40, callback=collapse).certify(100).reward > 2
    assert RPGPD.resume(tmp_path, Offers, budget).learn(callback=returns_in(seen := [])).certify(100).reward > 2
    assert min(seen) == 0


def returns_in(seen):
    return lambda metrics: seen.append(float(metrics.reward))
