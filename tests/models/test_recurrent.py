"""cuDNN has a backward pass only for a recurrent layer that ran in training mode. Its rule is checked on the CPU."""

import copy

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from rpgpd_torch.models.encoder import Custom
from rpgpd_torch.spaces.observations import Rows
from tests.problems import SPACES, cue_agent


class Reader(nn.Module):
    """Reads the entries of a vector in turn, with dropout in and around the recurrent layers."""

    def __init__(self, kind):
        super().__init__()
        self.embed, self.dropout = nn.Linear(1, 8), nn.Dropout(0.5)
        self.recurrent = kind(8, 8, num_layers=2, dropout=0.5, batch_first=True)

    def forward(self, values):
        return self.recurrent(self.dropout(self.embed(values[..., None])))[0][:, -1]


class NoisyLSTM(nn.LSTM):
    def forward(self, inputs):
        return super().forward(nn.functional.dropout(inputs, 0.5, self.training))


class CudnnRule(TorchFunctionMode):
    """Notes, for each recurrent kernel that a backward pass may follow, whether cuDNN would refuse it."""

    def __init__(self):
        super().__init__()
        self.refused = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function in (torch.lstm, torch.gru, torch.rnn_tanh) and result[0].requires_grad:
            *_, training, _bidirectional, _batch_first = args
            self.refused.append(torch.backends.cudnn.enabled and not training)
        return result


def test_the_rule_refuses_evaluation_mode():
    with CudnnRule() as rule:
        Reader(nn.LSTM).eval()(torch.ones(1, 2))
    assert rule.refused == [True]


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN, NoisyLSTM])
@pytest.mark.one_in(2)
def test_training_keeps_cudnns_rule(kind, frozen):
    """Gradients also pass through a frozen layer, to those before it."""
    module = Reader(kind)
    module.recurrent.requires_grad_(not frozen)
    before = module.embed.weight.clone()
    with CudnnRule() as rule:
        cue_agent("box", updates=2, features=module, device="cpu")
    assert rule.refused and not any(rule.refused)
    assert not module.embed.weight.equal(before)


@pytest.mark.parametrize("kind", [nn.LSTM, NoisyLSTM])
def test_dropout_stays_off_and_the_module_is_left_as_it_was(kind):
    module, rows = Reader(kind), torch.randn(5, 2)
    encoder = Custom(Rows(SPACES["box"][0]), module).eval()
    assert_close(encoder(rows), module(rows))
    assert_close(copy.deepcopy(encoder)(rows), module(rows))
    assert module.recurrent.dropout == 0.5 and not module.recurrent.training and torch.backends.cudnn.enabled


@pytest.mark.cuda
@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN, NoisyLSTM])
def test_a_recurrent_module_trains_on_cuda(kind):
    module = Reader(kind)
    before = module.recurrent.weight_hh_l0.clone()
    cue_agent("box", updates=2, features=module, device="cuda")
    assert not module.recurrent.weight_hh_l0.cpu().equal(before)
