"""A batched simulator's huge batches."""

from functools import partial

import gymnasium as gym
import torch

from rpgpd_torch import RPGPD, Constraint


def test_a_huge_batch_is_thinned_to_whole_episodes_and_the_hazards_see_it_all():
    far = Constraint("far", at_most=20, signal=lambda step: abs(step.next_observation[:, 0]) > 0.3, batched=True)
    loop = RPGPD(partial(gym.make_vec, "CartPole-v1", 256), [far], width=8, actor_width=8)._run.learner.loop
    with torch.no_grad():
        loop.replay.begin_update(0)
        batch, data = loop.collector.collect(2048), loop.replay.dataset()
    assert batch.steps > 40_000 and 7000 < data.fresh == len(data.steps) < 10_000
    stages, continues = data.steps.stages, data.steps.continues
    assert (stages == 0).sum() == (continues == 0).sum() == data.episodes
    assert stages[1:].equal(((stages + 1) * continues)[:-1].long())
    hazard = loop.replay.hazards.signals["1"]
    assert hazard.events.count == batch.sums[0, 1] > 0
    assert hazard.events.count + hazard.others.count == batch.steps
