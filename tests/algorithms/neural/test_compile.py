"""A compiled minibatch step is one graph of fixed shapes, and learns what the eager one does."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close

from rpgpd_torch import RPGPD, Constraint, InputError
from scripts.pins import logged
from tests.algorithms.test_devices import BUDGET, NEURAL
from tests.data.labelled import drawn, read
from tests.marks import ON_BOTH, slow_except
from tests.models.models import save_text_model
from tests.problems import SPACES, Cues, Offers, two_arms

SMALL = {"minibatch_size": 16, "width": 8, "actor_width": 8, "device": "cpu"}
OWN = {"horizon": 5, "features": nn.Sequential(nn.Linear(2, 8), nn.Tanh())}
CASES = {name: (env, budgets, {"episodes_per_update": 40} | own) for name, (env, budgets, own) in NEURAL.items()} | {
    # The samples for a user's module grow with the replay at first, and a tenth of an epoch is a short minibatch.
    "own module": (Offers, BUDGET, OWN | {"episodes_per_update": 2, "critic_epochs": 1.1}),
    "bf16": (Offers, BUDGET, OWN | {"precision": "bf16"}),
    "image": (lambda: Cues(*SPACES["image"]), [], {"horizon": 1}),
    "logs": (logged(2, 200), [Constraint("fault", at_most=1, episode_range=(0, 2))], {}),
}


@pytest.fixture
def counter(monkeypatch):
    """Trace as a run does, but generate no code."""
    backend = CompileCounterWithBackend("eager")
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    return backend


def agent_of(name, **more):
    env, constraints, settings = CASES[name]
    return RPGPD(env, constraints, **SMALL | copy.deepcopy(settings) | more)


def assert_same_networks(found, expected, tolerance=1e-5):
    for name in ("shifted", "critic"):
        weights = (getattr(each._run.algorithm, name).state_dict() for each in (found, expected))
        assert_close(*weights, atol=tolerance, rtol=tolerance)


@pytest.mark.brisk
@pytest.mark.parametrize("name", slow_except(CASES, "mlp", "axes"))
@pytest.mark.one_in(2)
def test_the_critic_and_the_actor_are_one_graph_each_for_a_whole_run(name, counter, monkeypatch):
    if name == "bf16":  # An eager step merges equal rows, and would round other sums of gradients to three digits.
        monkeypatch.setattr("rpgpd_torch.models.feature_map.once_each", lambda function, rows: function(rows))
    compiled, eager = (agent_of(name, compile=each).learn(updates=6) for each in (True, False))
    # Features that unfreeze are another network.
    assert counter.frame_count == (4 if name == "frozen" else 2)
    assert_same_networks(compiled, eager)


@pytest.mark.slow
@pytest.mark.brisk
def test_a_resume_may_begin_to_compile_and_may_stop(counter, tmp_path):
    eager, graphs = agent_of("mlp").learn(updates=2).learn(updates=2).learn(updates=2), []
    agent_of("mlp", out=tmp_path).learn(updates=2)
    for compiled in (True, False):
        resumed = RPGPD.resume(tmp_path, Offers, BUDGET, compile=compiled).learn(updates=2)
        graphs.append(counter.frame_count)
    assert graphs == [2, 2]
    assert_same_networks(resumed, eager)


@pytest.mark.slow
@pytest.mark.brisk
def test_one_process_compiles_more_shapes_than_pytorch_allows_one_function(counter):
    for width in range(1, 6):
        agent_of("mlp", compile=True, width=width, actor_width=width).learn(updates=1)
    assert counter.frame_count == 10


class Branching(nn.Linear):
    def forward(self, rows):
        return super().forward(rows.nan_to_num() if rows.isnan().any() else rows)


class Counting(nn.Linear):
    calls = 0

    def forward(self, rows):
        self.calls += 1
        return super().forward(rows)


@pytest.mark.parametrize(
    ("module", "reason"),
    [
        (Branching(2, 8), "Data-dependent branching"),
        pytest.param(Counting(2, 8), "changes from step to step", marks=pytest.mark.slow),
        (nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8)), "new batch norm"),
    ],
)
def test_a_module_that_cannot_be_traced_is_refused(module, reason, counter):
    with pytest.raises(InputError, match=f"compile: .*{reason}.*Drop compile"):
        agent_of("mlp", features=module, compile=True).learn(updates=1)


def test_tables_and_rows_refuse_it():
    with pytest.raises(InputError, match="compile is for neural features"):
        RPGPD(two_arms(), BUDGET, compile=True)
    with pytest.raises(InputError, match="compile does not apply to rows"):
        RPGPD(read(drawn(100)), [], compile=True)


@pytest.mark.brisk
@pytest.mark.parametrize("device", ON_BOTH)
def test_generated_code_learns_what_eager_code_does(device):
    """Adam's steps of 0.005 are far above the tolerance, so a stale input or gradient of a CUDA graph would show."""
    compiled, eager = (agent_of("axes", compile=each, device=device).learn(updates=2) for each in (True, False))
    assert_same_networks(compiled, eager, tolerance=1e-3)
    assert not torch._dynamo.utils.counters["inductor"]["cudagraph_skips"]


@pytest.mark.slow
def test_a_text_model_may_be_frozen_but_not_fine_tuned(counter, tmp_path):
    save_text_model("bert", tmp_path)
    agent_of("text", pretrained=tmp_path, compile=True).learn(updates=1)
    assert counter.frame_count == 2
    with pytest.raises(InputError, match="read the values of a tensor"):
        agent_of("text", pretrained=tmp_path, trained_layers=1, compile=True).learn(updates=1)
