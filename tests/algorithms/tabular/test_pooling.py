import numpy as np
import pytest

from rpgpd_torch import FiniteCMDP
from rpgpd_torch.algorithms.tabular.counts import TransitionCounter
from rpgpd_torch.algorithms.tabular.replay import find_labels
from rpgpd_torch.algorithms.tabular.sampling import CountingSimulator
from rpgpd_torch.finite import evaluation
from tests.problems import CPU

STAGES = np.arange(12)


def labels_of(regime, changing):
    """Label a problem whose `changing` part has one version for each value of `regime`, `[stage]`."""
    moves = np.array([[[0.8, 0.2], [0.3, 0.7]]] * 2)
    rewards = np.array([[0.2, 0.8], [0.7, 0.1]])
    if changing == "moves":
        moves = np.stack([moves, 1 - moves])[regime]
    else:
        rewards = np.stack([rewards, 1 - rewards])[regime]
    model = FiniteCMDP(moves, rewards, initial=[0.5, 0.5], bernoulli=True).model([])
    counter = TransitionCounter(1, len(regime), 1, 2, 2, CPU)
    CountingSimulator(model, np.random.SeedSequence(0)).collect(evaluation.uniform_policy(model)[None], 1000, counter)
    return find_labels(counter)


def test_stages_that_behave_alike_are_all_pooled():
    assert labels_of(0 * STAGES, "moves") is None


@pytest.mark.parametrize("changing", ["moves", "rewards"])
@pytest.mark.parametrize("regime", [STAGES // 7, STAGES % 2, 1 * (STAGES == 4)])
def test_stages_share_data_exactly_when_they_behave_alike(regime, changing):
    for labels in labels_of(regime, changing)[0].T.numpy():
        assert ((labels[:, None] == labels) == (regime[:, None] == regime)).all()
