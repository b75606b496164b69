"""Device mistakes, found without a GPU; and real runs wherever there is one."""

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from rpgpd_torch import RPGPD, Constraint, load_policy
from rpgpd_torch.critic.optimism import Optimism
from rpgpd_torch.data import simulator
from rpgpd_torch.data.counts import TransitionCounts
from rpgpd_torch.runs.state import Capture, Restore
from rpgpd_torch.settings.schema import Amount
from rpgpd_torch.tasks import paper
from rpgpd_torch.training import build_network
from rpgpd_torch.training.metrics import gather_metrics
from tests.problems import CPU, SPACES, Arms, Cues, Offers, two_arms

BUDGET, META = [Constraint("cost", at_most=2)], torch.device("meta")
NEURAL = {
    "mlp": (Offers, BUDGET, {"horizon": 5}),
    "on-policy": (Offers, BUDGET, {"horizon": 5, "sampling": "on_policy", "features": "fourier", "method": "paper"}),
    "stable-bonus": (Offers, BUDGET, {"horizon": 5, "critic": "mlp"}),
    "frozen": (lambda: Cues(*SPACES["box"]), [], {"horizon": 1, "unfreeze_after": 32}),
    **{name: (lambda name=name: Cues(*SPACES[name]), [], {"horizon": 1}) for name in ("dict", "tuple", "text")},
}
TABLES = {
    "stepped": (Arms, BUDGET, {"horizon": 5}),
    "counts": (two_arms(bernoulli=True), BUDGET, {"sampling": "on_policy"}),
    "features": (paper.problem(), [Constraint("utility", at_least=2.14)], {"method": "paper", "solver": "autograd"}),
}
MAKERS = {
    *(torch.tensor, torch.as_tensor, torch.zeros, torch.ones, torch.empty, torch.full, torch.eye, torch.arange),
    *(torch.linspace, torch.rand, torch.randn, torch.randint, torch.randperm, torch.triu_indices),
}


class RequireDevice(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        assert function not in MAKERS or (kwargs or {}).get("device") is not None, f"{function} has no device"
        return function(*args, **(kwargs or {}))


def test_the_two_checks_can_fail():
    with RequireDevice(), pytest.raises(AssertionError, match="has no device"):
        torch.zeros(2)
    with FakeTensorMode(allow_non_fake_inputs=True):
        with pytest.raises(RuntimeError, match="device"):
            torch.zeros(2, device=META) + torch.zeros(2)
        with pytest.raises(RuntimeError):
            bool(torch.zeros((), device=META))


@pytest.mark.parametrize("name", [*NEURAL, *TABLES])
def test_no_update_makes_a_tensor_without_a_device(name):
    env, constraints, settings = (NEURAL | TABLES)[name]
    agent = RPGPD(env, constraints, device="cpu", **settings)
    with RequireDevice():
        assert agent.learn(updates=3).certify(10).episodes == 10


@pytest.fixture
def binomial_on_meta(monkeypatch):
    """PyTorch has no meta kernel for it. A product checks shapes and devices in the same way."""
    monkeypatch.setattr(torch, "binomial", lambda count, chance, generator: count * chance)


@pytest.fixture
def on_meta(monkeypatch, binomial_on_meta):
    """Make `device` mean the meta device, which has no generators of its own."""
    monkeypatch.setattr("rpgpd_torch.training.learner.choose_device", lambda name: META)
    for module in (build_network, simulator):
        monkeypatch.setattr(module, "torch_generator", lambda seed, device: torch.Generator())


@pytest.mark.parametrize(
    "name", [each if each in ("mlp", "stable-bonus") else pytest.param(each, marks=pytest.mark.slow) for each in NEURAL]
)
def test_a_neural_update_stays_on_its_device_and_never_reads_a_value(name, on_meta):
    """Fake tensors have no values, so any wait on the host raises. Only the choice of actions is replaced."""
    env, constraints, settings = NEURAL[name]
    learner = RPGPD(env, constraints, **settings)._run.learner
    learner.loop.collector.rule = lambda: lambda rows, stage: np.ones((len(rows), 2))
    allowance = learner.allow_more(Amount(updates=3))
    with FakeTensorMode(allow_non_fake_inputs=True):
        *_, update = learner.loop.run(allowance)
        metrics = gather_metrics(update, learner.loop, allowance, 1.0)
    assert {each.device for each in vars(metrics).values() if isinstance(each, torch.Tensor)} == {META}


def test_a_tables_stage_loops_stay_on_their_device_and_never_read_a_value(binomial_on_meta):
    """Finding new edges and the look-ahead search do read values, a few times an update and never by stage."""
    env, constraints, _ = TABLES["features"]
    loop = RPGPD(env, constraints, device="cpu").learn(updates=1)._run.learner.loop
    data, sampler = loop.replay.dataset(), loop.collector.simulator
    data = TransitionCounts(*(each if each is None else each.to(META) for each in vars(data).values()))
    for part in (sampler, loop.actor_fit.coreset, loop.actor_fit):
        vars(part).update({name: each.to(META) for name, each in vars(part).items() if isinstance(each, torch.Tensor)})
    sampler.model = sampler.model.to(META)
    loop.actor.to(META), loop.critic.to(META)
    with FakeTensorMode(allow_non_fake_inputs=True):
        log_probs = loop.actor()
        *_, signals = sampler._episodes(log_probs.exp(), 5)
        counts = simulator.multinomial_counts(log_probs[0, 0, 0], log_probs[0, 0], sampler.generator)
        estimate = loop.critic.evaluate(log_probs, log_probs, data, Optimism(data.high, data.low, data.high))
        error = loop.actor_fit.add(estimate.scalarize(data.high[:, 1:], data.high[:, 0]))
    assert {signals.device, counts.device, error.device} == {META}


def test_a_generator_saved_on_another_kind_of_device_starts_a_repeatable_stream():
    capture = Capture()
    tree = capture(torch.Generator().manual_seed(1)) | {"device": "cuda"}
    capture.tensors["0"] = capture.tensors["0"][:16]  # The size of CUDA's state.
    seeds = {Restore(capture.tensors, CPU)(torch.Generator().manual_seed(each), tree).initial_seed() for each in (1, 2)}
    assert len(seeds) == 1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", [*NEURAL, *TABLES])
def test_a_run_moves_between_cuda_and_the_cpu(name, tmp_path):
    env, constraints, settings = (NEURAL | TABLES)[name]
    agent = RPGPD(env, constraints, device="cuda", out=tmp_path, **settings).learn(updates=3)
    assert next(agent.policy.parameters()).is_cuda and agent.certify(50).episodes == 50
    for device in ("cpu", "cuda"):
        before = load_policy(tmp_path).state_dict()
        agent = RPGPD.resume(tmp_path, env, constraints, device=device)
        torch.testing.assert_close(agent.policy.state_dict(), before, check_device=False)
        assert next(agent.learn(updates=2).policy.parameters()).device.type == device
