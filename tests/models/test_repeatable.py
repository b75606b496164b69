from functools import partial

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict
from torch import nn

from rpgpd_torch import RPGPD, InputError, load_policy
from rpgpd_torch.migrations.policies import migrated_encoder
from rpgpd_torch.models.built_in import CNN
from rpgpd_torch.models.description import rebuild_encoder
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.spaces.observations import Rows
from tests.problems import Cues, Offers


class Applying(nn.Linear):
    def __init__(self, function):
        super().__init__(2, 4)
        self.function = function
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, rows):
        return self.function(self, super().forward(rows))


def remembering(module, rows):
    """As a recurrent cell that starts afresh when the size of the batch changes."""
    last = vars(module).get("last")
    module.last = (rows + 0.5 * last if last is not None and len(last) == len(rows) else rows).detach()
    return rows - rows.detach() + module.last


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda module, rows: nn.functional.dropout(rows, 0.5), "even in evaluation mode"),
        (lambda module, rows: rows + 0.01 * np.random.random(), "even in evaluation mode"),
        (lambda module, rows: rows + 1e-9 * module.calls.add_(1), "changes its buffers"),
        (remembering, "Keep no state between calls"),
        (lambda module, rows: rows - rows.mean(0), "depend on the others in its batch"),
    ],
)
@pytest.mark.parametrize("call", [lambda agent: agent.learn(updates=1), lambda agent: agent.certify(5)])
def test_features_that_are_no_function_of_the_observation_are_refused(function, message, call):
    with pytest.raises(InputError, match=message):
        call(RPGPD(Offers, [], horizon=2, features=Applying(function)))


def test_features_that_change_in_the_course_of_a_trial_are_refused():
    rows_seen = []

    def tiring(module, rows):
        rows_seen.append(len(rows))
        return rows * (1 + (sum(rows_seen) > 300))

    agent = RPGPD(Offers, [], horizon=2, features=Applying(tiring))
    with pytest.raises(InputError, match="Keep no state between calls"):
        agent.certify(200)


def test_layers_that_respect_evaluation_mode_are_accepted():
    module = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout())
    assert RPGPD(Offers, [], horizon=2, features=module).learn(updates=1).certify(5).guaranteed


@pytest.mark.parametrize("shape", [(4, 10, 12, 3), (2, 3, 10, 12)])
@pytest.mark.brisk
@pytest.mark.slow
def test_stacked_colour_frames_get_a_cnn_that_sees_every_frame(shape, tmp_path):
    cues = [np.zeros(shape, np.uint8), np.zeros(shape, np.uint8)]
    cues[0][0] = cues[1][-1] = 255
    make = partial(Cues, Box(0, 255, shape, np.uint8), cues)
    agent = RPGPD(make, [], horizon=1, feature_learning_rate=1e-3, out=tmp_path).learn(updates=20)
    assert agent.policy.network.encoder.stacks[0][0].in_channels == shape[0] * 3
    assert load_policy(tmp_path).probs(cues, 0).diagonal().min() > 0.7


def test_a_stored_cnn_of_format_1_still_reads_a_stack_as_numbers():
    rows = Rows(Dict(image=Box(0, 1, (8, 8)), stack=Box(0, 1, (2, 8, 8, 3))))
    stored = migrated_encoder({"kind": "cnn", "width": 8}, describe_space(rows.space))
    assert rebuild_encoder(stored, rows, None).positions == [0]
    assert CNN(rows, 8).positions == [0, 1]
